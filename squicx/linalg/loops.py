"""Plain loops that numba compiles where it is installed, and where that pays."""

from collections.abc import Callable
from functools import cache
from typing import Any

# Shorter loops take less time in Python than their machine code takes to load.
COMPILE_FROM = 5_000


def fast(loop: Callable[..., Any], length: int) -> Callable[..., Any]:
    return compiled(loop) if length >= COMPILE_FROM else loop


@cache
def compiled(loop: Callable[..., Any]) -> Any:
    try:
        import numba
    except ImportError:
        return loop
    try:
        return numba.njit(cache=True, nogil=True)(loop)
    except RuntimeError:  # No writable folder for the cache.
        return numba.njit(nogil=True)(loop)
