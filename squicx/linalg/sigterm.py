"""Keeps the program's own answer to SIGTERM while METIS runs."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from squicx.linalg.loops import compiled
from squicx.protocol.types import Array

_SIGTERM, _PAUSE_MICROSECONDS = int(signal.SIGTERM), 20
_HAS_BEGUN, _IS_OVER = 0, 1


@contextmanager
def own_sigterm() -> Iterator[None]:
    """METIS takes SIGTERM for its own errors, so a scheduler's would crash the process.

    It also holds the GIL. So a compiled loop on another thread puts the handler back.
    """
    address = ctypes.c_size_t
    handler = ctypes.CFUNCTYPE(address, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))(_SIGTERM)
    install = ctypes.CFUNCTYPE(address, ctypes.c_int, address)(("PyOS_setsig", ctypes.pythonapi))
    pause = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint)(("usleep", ctypes.CDLL(None)))
    state = np.zeros(2, np.int64)
    watch = partial(compiled(_watch), install, np.uint64(handler), pause)
    watch(np.ones(2, np.int64))  # Loads it here, where an error can be seen.
    with ExitStack() as stack:
        with suppress(RuntimeError):  # No thread is to be had.
            (watcher := threading.Thread(target=watch, args=(state,))).start()
            stack.callback(watcher.join)
            stack.callback(state.fill, 1)
            while not state[_HAS_BEGUN]:
                pause(_PAUSE_MICROSECONDS)
        yield


def _watch(install: Any, handler: int, pause: Any, state: Array) -> None:
    state[_HAS_BEGUN] = 1
    while not state[_IS_OVER] and install(_SIGTERM, handler) == handler:
        pause(_PAUSE_MICROSECONDS)
