"""How kernels are compiled: without the GIL, cached on disk, and announced the first time."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numba.extending

from squicx_numba.disk_cache import KernelCache

# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}

# Untyped, since callers leave out the typing context that an intrinsic is defined with.
intrinsic: Callable[[Any], Any] = numba.extending.intrinsic


@cache
def _announce() -> None:
    print("squicx: compiling kernels; later runs load them from disk.", file=sys.stderr, flush=True)


def kernel(function: Callable[..., Any], **extra: bool) -> Any:
    """Compile `function` on first use."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", **extra}
    compiled: Any = numba.njit(**options)(function)  # type: ignore[call-overload]
    if compiler := getattr(compiled, "_compiler", None):
        with suppress(RuntimeError):  # No source file to name the cache for.
            compiled._cache = KernelCache(function)
        compile_afresh = compiler.compile

        def announce_and_compile(*signature: Any) -> Any:
            _announce()
            return compile_afresh(*signature)

        compiler.compile = announce_and_compile
    return compiled


def leaf(function: Callable[..., Any]) -> Any:
    """A kernel that neither makes nor returns arrays, and so needs no reference counting."""
    return kernel(function, _nrt=False)
