"""Small loops that several kernels share."""

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.compiler import kernel, leaf


@leaf
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(first.size):
        total += first[k] * second[k]
    return total


@leaf
def copy_into(target: Array, source: Array, count: int) -> None:
    # Slice assignment takes seconds to compile, and checks for overlap at run time.
    for k in range(count):
        target[k] = source[k]


@kernel
def with_room(values: Array, used: int, extra: int) -> Array:
    """`values`, or a longer copy of its first `used` entries if `extra` more do not fit."""
    if used + extra <= values.size:
        return values
    longer = np.empty(2 * used + extra, values.dtype)
    copy_into(longer, values, used)
    return longer
