"""Padding to a few shapes, so that a solve or a path compiles a bounded number of times."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.protocol.types import WORK_PER_CHECK, Array

_ALIGNMENT = 64


def bucket(size: int, smallest: int, growth: int = 2) -> int:
    """The first of `smallest`, `smallest * growth`, ... that holds `size`."""
    while smallest < size:
        smallest *= growth
    return smallest


def fine_bucket(size: int, smallest: int) -> int:
    """Like `bucket` with four steps to each doubling, for sides where padding is costly."""
    step = max(smallest, bucket(size, smallest) // 8)
    return max(1, -(-size // step)) * step


def padded(values: Array, shape: tuple[int, ...], fill: float = 0, dtype: Any = None) -> Array:
    """`values` in the corner of a new array, aligned so that a CPU device need not copy it."""
    dtype = np.dtype(dtype or values.dtype)
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    result = memory[offset : offset + size].view(dtype).reshape(shape)
    if fill != 0:
        result[...] = fill
    result[tuple(map(slice, values.shape))] = values
    return result


def row_places(indptr: Array, rows: Array, width: int) -> tuple[Array, Array]:
    """Where the first `width` entries of some CSR rows are stored, and which of them exist."""
    places = indptr[rows, None] + np.arange(width)
    exists = places < indptr[rows + 1, None]
    return np.where(exists, places, 0), exists


def segments(matrix: sp.csr_array, width: int) -> tuple[Array, Array, Array]:
    """Rows cut into zero-padded pieces of `width` entries: each one's row, columns and values."""
    counts = np.diff(matrix.indptr)
    pieces = -(-counts // width)
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), pieces)
    shifts = (np.cumsum(pieces) - pieces) * width - matrix.indptr[:-1]
    places = np.arange(matrix.nnz) + np.repeat(shifts, counts)
    cols, values = np.zeros(len(rows) * width, np.int32), np.zeros(len(rows) * width)
    cols[places], values[places] = matrix.indices, matrix.data
    return rows, cols.reshape(-1, width), values.reshape(-1, width)


def steps_per_call(work: float) -> int:
    """How many steps of so many multiplications may lie between two checks of the run."""
    # Calls to the device are dear, and its steps are mostly products of whole matrices.
    return max(1, int(8 * WORK_PER_CHECK / work))
