"""The JAX settings that hold while kernels run."""

import os
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from squicx.runtime.paths import user_path
from squicx_jax.linalg import plain_arithmetic
from squicx_jax.memory import exhaustion_stops
from squicx_jax.placement import Device

Scope = Callable[[], AbstractContextManager[None]]

_FOLDER = "jax_compilation_cache_dir"
_ZSTD_MARK = b"\x28\xb5\x2f\xfd"


def is_accelerated() -> bool:
    """Whether the present scope's device wants large steps, and not those that suit a cache."""
    return jax.config.values["jax_default_device"].platform != "cpu"


@contextmanager
def kernel_settings(device: Device, folder: str | Path | None) -> Iterator[None]:
    """What the kernels assume, on this thread only, whatever the caller has configured."""
    with ExitStack() as stack:
        for setting in (
            exhaustion_stops(device),
            jax.enable_x64(True),
            jax.default_device(device),
            plain_arithmetic(),
            jax.transfer_guard("allow"),
            # A NaN is how a Cholesky factor says that its matrix is not definite.
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            stack.enter_context(setting)
        shared = os.environ.get("SQUICX_WORKER_CACHE")  # By the workers of a sweep.
        if shared and folder is None and not _disk_cache.callers_folder():
            folder = shared
        if folder is not None:
            stack.enter_context(_disk_cache.at(str(user_path(folder))))
        yield


@cache
def _remove_damaged(folder: str) -> None:
    """JAX never replaces an entry, so one that a kill cut short would be compiled in every run.

    It packs entries with zlib, unless zstd is installed. Those are left for JAX to judge.
    """
    with suppress(OSError):
        for entry in Path(folder).glob("jit_*-cache"):
            try:
                if not (packed := entry.read_bytes()).startswith(_ZSTD_MARK):
                    zlib.decompress(packed)
            except zlib.error:
                entry.unlink(missing_ok=True)


class _DiskCache:
    """JAX has one cache for the process, so the first user sets it and the last one restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._callers: dict[str, Any] = {}

    def callers_folder(self) -> str | None:
        with self._lock:
            return (self._callers if self._users else jax.config.values)[_FOLDER]

    @contextmanager
    def at(self, folder: str) -> Iterator[None]:
        ours = {
            _FOLDER: folder,
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            "jax_raise_persistent_cache_errors": False,
        }
        with self._lock:
            if self._users == 0:
                _remove_damaged(folder)
                self._callers = {name: getattr(jax.config, name) for name in ours}
                self._apply(ours)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._apply(self._callers)

    @staticmethod
    def _apply(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


_disk_cache = _DiskCache()
