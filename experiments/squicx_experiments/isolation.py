"""One measurement in its own process, under time and memory limits."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from squicx.errors import InputError
from squicx.runtime.memory import available_memory, parse_size
from squicx_experiments.stopwatch import CLOCK, forget_peak, own_peak, stop_clock, timed
from squicx_experiments.stopwatch import start_clock as start_clock

_KEEPER = (sys.executable, "-P", str(Path(__file__).with_name("keeper.py")))
_SECONDS_TO_PREPARE = 900.0
_SECONDS_BETWEEN_LOOKS = 0.1
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def measure(
    work: Callable[..., Mapping[str, Any] | None],
    *args: Any,
    prepare: Callable[[], Any] | None = None,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
    ranks: int = 1,
    env: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Call `work(*args)` in a new process, and give a row: `status`, `seconds` and `peak_gb`.

    The dict that `work` returns is added, and its keys win. With `prepare`, the call is
    `work(prepare(), *args)`, and preparing (loading data, warming kernels) is neither timed nor
    under the time limit. Once it has loaded a backend, the kernels that `work` still loads count
    as `compile_seconds`, not as `seconds`. Functions must be module-level, or partials of such.
    With `ranks`, every rank of an mpiexec job makes the call, and the row is rank 0's.

    `status` is "ok", "max_seconds", "max_memory", "refused" or "failed"; `detail` says more.
    """
    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        call, answer = Path(folder, "call"), Path(folder, "answer")
        call.write_bytes(pickle.dumps((work, args, prepare, ranks)))
        command = [*_launcher(ranks), sys.executable, "-m", __name__, str(call), str(answer)]
        env = {"PYTHONPATH": os.pathsep.join(sys.path), **(env or {})}
        row = watch(
            command, max_seconds=max_seconds, max_memory=max_memory, threads=threads, env=env
        )
        if row["status"] == "ok" and answer.exists():
            row |= pickle.loads(answer.read_bytes())
    return row


def watch(
    command: Sequence[str],
    *,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
    env: Mapping[str, str] | None = None,
    is_finished: Callable[[], bool] = bool,
) -> dict[str, Any]:
    """Run any program under the limits, and give `status`, `seconds` and `peak_gb`.

    The clock runs while the file that the variable SQUICX_CLOCK names exists, so the program
    creates that file when it is ready. `max_memory`, by default most of what is free, holds for
    all of its processes together; `peak_gb` is that of the largest. The program is ended as soon
    as `is_finished()` holds. Its processes do not outlive this call, nor this process.
    """
    memory = memory_limit(max_memory)
    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        clock, log = Path(folder, "clock"), Path(folder, "log")
        with log.open("wb") as output:
            process = psutil.Popen(
                [*_KEEPER, *command],
                env=_environment(threads) | dict(env or {}) | {CLOCK: str(clock)},
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            row = _follow(process, clock, max_seconds, memory, is_finished)
        finally:
            _end(process)
        if row["status"] == "failed":
            lines = log.read_text(errors="replace").strip().splitlines()
            lines = [line for line in lines if line != "Execution halted"]
            row["detail"] = lines[-1][:300] if lines else f"exit status {process.returncode}"
    return row


def memory_limit(max_memory: float | str | None) -> float:
    return 0.9 * available_memory() if max_memory is None else parse_size(max_memory)


def _environment(threads: int | None) -> dict[str, str]:
    # A child that inherited these would take itself for a rank of this MPI job.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "PMIX_", "OMPI_COMM"))}
    return env if threads is None else env | dict.fromkeys(_THREAD_VARIABLES, str(threads))


def _launcher(ranks: int) -> list[str]:
    if ranks == 1:
        return []
    if program := find_mpiexec():
        return [program, "-n", str(ranks)]
    raise InputError('Several ranks need mpiexec. In the squicx folder, run: pip install ".[mpi]"')


def find_mpiexec() -> str | None:
    """The one beside this Python comes first, since it matches that Python's mpi4py."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def _follow(
    process: psutil.Popen,
    clock: Path,
    max_seconds: float | None,
    max_memory: float,
    is_finished: Callable[[], bool],
) -> dict[str, Any]:
    launched, seconds, peak = time.time(), 0.0, 0.0

    def row(status: str, **more: Any) -> dict[str, Any]:
        return {"status": status, "seconds": seconds, "peak_gb": peak / 1e9, **more}

    while process.poll() is None:
        if is_finished():
            return row("ok")
        sizes = _resident_sizes(process)
        peak = max([peak, *sizes])
        with suppress(FileNotFoundError):
            seconds = time.time() - clock.stat().st_mtime
        if sum(sizes) > max_memory:
            return row("max_memory", detail=f"stopped past {max_memory / 1e9:.3g} GB")
        if max_seconds is not None and seconds > max_seconds:
            return row("max_seconds", detail=f"stopped past {max_seconds:.3g} s")
        if not seconds and time.time() - launched > max(_SECONDS_TO_PREPARE, max_seconds or 0):
            return row("max_seconds", detail="stopped while it was still preparing")
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    return row("ok" if process.returncode == 0 else "failed")


def _resident_sizes(keeper: psutil.Process) -> list[float]:
    sizes = []
    with suppress(psutil.Error):
        for member in keeper.children(recursive=True):
            with suppress(psutil.Error):
                sizes.append(float(member.memory_info().rss))
    return sizes


def _end(keeper: psutil.Popen) -> None:
    keeper.communicate(b".")  # Closing alone would not do if a fork of this process held the pipe.
    if sys.platform != "win32":
        # For a keeper that was itself killed, and for systems where it cannot adopt orphans.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(keeper.pid, signal.SIGKILL)


def _serve(call: Path, answer: Path) -> None:
    work, args, prepare, ranks = pickle.loads(call.read_bytes())
    comm = None
    if ranks > 1:
        from mpi4py.MPI import COMM_WORLD as comm  # type: ignore[assignment]
    try:
        args = args if prepare is None else (prepare(), *args)
        if comm is not None:
            comm.barrier()
        forget_peak()  # That which preparing reached.
        timing = timed(partial(work, *args), retries=0)
        row = {**timing.row(), **own_peak(), **(timing.result or {})}
        stop_clock()
    except InputError as error:
        row = {"status": "refused", "detail": str(error)}
    except MemoryError:
        row = {"status": "max_memory", "detail": "an allocation failed"}
    if comm is None or comm.rank == 0:
        answer.write_bytes(pickle.dumps(row))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), Path(sys.argv[2]))
