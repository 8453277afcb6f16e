"""Which devices a process takes, when MPI ranks or workers run beside it."""

import multiprocessing
import os
import threading
from functools import cache
from typing import Any

import jax

from squicx.errors import InputError

Device = Any

# A process's number on its machine: from a sweep, Open MPI, MPICH and Intel MPI, MVAPICH, or Cray.
_NUMBERS = (
    "SQUICX_WORKER",
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "PALS_LOCAL_RANKID",
)
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_starting = threading.Lock()


def find_devices(request: str) -> list[Device]:
    """The devices of "auto", of a platform such as "gpu", or of one such as "gpu:1".

    Of several, a rank or a worker takes one, in turn.
    """
    _start_jax()
    platform, colon, number = request.partition(":")
    try:
        devices = jax.local_devices(backend=None if platform == "auto" else platform)
    except RuntimeError:
        devices = []
    if colon:
        devices = devices[int(number) : int(number) + 1] if number.isdecimal() else []
    if not platform or not devices:
        present = ", ".join(f"{each.platform}:{k}" for k, each in enumerate(jax.local_devices()))
        raise InputError(
            f"JAX has no device {request!r} on this machine. It has: {present}. Choose one of "
            'those or "auto", or for an NVIDIA GPU: pip install "squicx[cuda]"'
        )
    if len(devices) > 1 and (own := _own_number()) is not None:
        return [devices[own % len(devices)]]
    return devices


def _own_number() -> int | None:
    env = os.environ
    # Slurm numbers the one task of a plain job too, which should keep all its devices.
    has_tasks = env.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    for name in (*_NUMBERS, "SLURM_LOCALID") if has_tasks else _NUMBERS:
        if env.get(name, "").isdecimal():
            return int(env[name])
    # joblib and multiprocessing name their processes as in "LokyProcess-3", counting from 1.
    count = multiprocessing.current_process().name.rpartition("-")[2]
    return int(count) - 1 if count.isdecimal() else None


@cache
def _start_jax() -> None:
    """JAX would take three quarters of each GPU as it starts, and leave none for other processes.

    Any process may start workers later, so none takes memory ahead unless the user asked for that.
    """
    with _starting:
        is_ours = _PREALLOCATE not in os.environ
        os.environ.setdefault(_PREALLOCATE, "false")
        try:
            jax.local_devices()
        except RuntimeError as error:
            raise InputError(f"JAX cannot start: {error}") from error
        finally:
            if is_ours and _own_number() is None:
                del os.environ[_PREALLOCATE]
