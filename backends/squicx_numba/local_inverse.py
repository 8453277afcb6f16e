"""An inverse whose entries die away along the graph, a column at a time and with no factor.

A column's residual is pushed to its neighbours wherever it exceeds `drop` (Andersen, Chung and
Lang 2006), so the work depends on how far the column reaches, and not on the size.
"""

import numpy as np
import scipy.sparse as sp

from squicx.protocol.joint import LocalInverse
from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans
from squicx_numba.compiler import leaf
from squicx_numba.meter import Meter, map_metered, must_stop

_COLUMNS_PER_TASK = 512
# A residual this large shows that the matrix is not definite.
_DIVERGED = 1e6


def local_inverse(
    T: sp.csr_array, wanted: sp.csr_array, drop: float, run: Run
) -> LocalInverse | None:
    size, diagonal = T.shape[0], T.diagonal()
    matrix, tasks = _arrays(T), spans(size, _COLUMNS_PER_TASK)

    def columns(task: tuple[int, int]) -> sp.csr_array | None:
        (first, last), meter = task, Meter(run)
        work, marks = np.zeros((2, size)), np.zeros((3, size), np.int32)
        lists, reached = (
            (np.zeros(last - first + 1, np.int64), np.empty(0, np.int32), np.empty(0)),
            first,
        )
        while first <= reached < last:
            more = size + len(lists[1])
            lists = lists[0], np.pad(lists[1], (0, more)), np.pad(lists[2], (0, more))
            reached = _push(
                first, reached, last, matrix, diagonal, drop, work, marks, lists, meter.state
            )
            meter.raise_if_stopped()
        return sp.csr_array(lists[::-1], shape=(last - first, size)) if reached == last else None

    parts = run.map(columns, tasks)
    if any(part is None for part in parts):
        return None
    W = sp.vstack(parts, format="csr")
    values, norms = np.empty(wanted.nnz), np.empty((3, size))
    inverse, pattern = _arrays(W), _arrays(wanted)[:2]

    def correct(first: int, last: int, meter: Array) -> None:
        _correct(first, last, matrix, inverse, pattern, np.zeros((2, size)), values, norms, meter)

    map_metered(correct, tasks, run)
    column_sum, residual_sum, squares = norms.max(axis=1)
    largest = column_sum / (1 - residual_sum) if residual_sum < 1 else np.inf
    return LocalInverse(W, values, float(np.sqrt(squares)), float(largest))


def _arrays(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


@leaf
def _push(
    first: int,
    resume: int,
    last: int,
    matrix: tuple[Array, ...],
    diagonal: Array,
    drop: float,
    work: Array,
    marks: Array,
    lists: tuple[Array, ...],
    meter: Array,
) -> int:
    """Returns the column that it reached before `lists` filled up, or -1 if one diverged."""
    (indptr, indices, data), (ends, places, values) = matrix, lists
    size, x, residual, queue, is_queued = diagonal.size, work[0], work[1], marks[0], marks[1]
    for j in range(resume, last):
        start = count = ends[j - first]
        if start + size > places.size:
            return j
        residual[j], queue[0], head, waiting = 1.0, j, 0, 1
        while waiting:
            i, head, waiting = queue[head], (head + 1) * (head + 1 < size), waiting - 1
            step = residual[i] / diagonal[i]
            if not abs(step) < _DIVERGED or must_stop(meter, 8 * (indptr[i + 1] - indptr[i])):
                return -1
            if marks[2, i] != j + 1:
                marks[2, i], places[count] = j + 1, i
                count += 1
            x[i] += step
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                k = np.uint32(indices[e])
                residual[k] -= step * data[e]
                if abs(residual[k]) > drop and not is_queued[k]:
                    tail = head + waiting
                    queue[tail - size * (tail >= size)], is_queued[k] = k, 1
                    waiting += 1
            is_queued[i] = 0
        for m in range(start, count):
            i = places[m]
            values[m], x[i] = x[i], 0.0
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                residual[np.uint32(indices[e])] = 0
        ends[j - first + 1] = count
    return last


@leaf
def _correct(
    first: int,
    last: int,
    matrix: tuple[Array, ...],
    inverse: tuple[Array, ...],
    pattern: tuple[Array, ...],
    work: Array,
    found: Array,
    norms: Array,
    meter: Array,
) -> None:
    """Adding column i times column j's residual leaves (i, j) an error of second order."""
    (indptr, indices, data), (ends, places, values) = matrix, inverse
    x, residual = work[0], work[1]
    for j in range(first, last):
        residual[j], column_sum, residual_sum, squares = 1.0, 0.0, 0.0, 0.0
        for m in range(ends[j], ends[j + 1]):
            i = places[m]
            x[i], column_sum = values[m], column_sum + abs(values[m])
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                residual[np.uint32(indices[e])] -= values[m] * data[e]
        for wanted in range(pattern[0][j], pattern[0][j + 1]):
            i = pattern[1][wanted]
            total = x[i]
            for m in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
                total += values[m] * residual[np.uint32(places[m])]
            found[wanted] = total
        for m in range(ends[j], ends[j + 1]):
            i = places[m]
            x[i] = 0
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                k = np.uint32(indices[e])
                residual_sum, squares = residual_sum + abs(residual[k]), squares + residual[k] ** 2
                residual[k] = 0
        norms[0, j], norms[1, j], norms[2, j] = column_sum, residual_sum, squares
        if must_stop(meter, 64 * (ends[j + 1] - ends[j])):
            return
