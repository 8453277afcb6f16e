"""Symmetric matrices that are lists of pairs: the product `A B A`, and each row's largest."""

from typing import NamedTuple

import numpy as np

from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_numba.blocks import tasks
from squicx_numba.compiler import leaf
from squicx_numba.simd import LANES, add_lanes, combine_lanes


class _Rows(NamedTuple):
    """Both triangles by rows, unsorted. `pair` is where each entry stands in the list."""

    starts: Array
    columns: Array
    pair: Array


class PairSandwich:
    """Works on LANES columns at a time, which share most of their neighbours."""

    def __init__(self, rows: Array, cols: Array, outer: Array, size: int) -> None:
        starts, most = np.zeros(size + 2, np.int64), 2 * len(rows)
        columns, pair = np.empty(most, np.uint32), np.empty(most, np.uint32)
        _by_rows(rows.astype(np.uint32), cols.astype(np.uint32), starts, columns, pair)
        self._rows = _Rows(starts[:-1], columns[: starts[-1]], pair[: starts[-1]])
        self._outer = outer.astype(np.float32).take(self._rows.pair)
        self._work_before = np.append(starts[:size:LANES], starts[-1])

    def __call__(self, inner: Array, run: Run) -> Array:
        size, out = len(self._rows.starts) - 1, np.empty(len(inner), np.float32)
        values = self._outer, inner.astype(np.float32, copy=False).take(self._rows.pair)

        def work(blocks: tuple[int, int]) -> None:
            run.check()
            lanes, marks = (
                np.zeros((2, size, LANES), np.float32),
                np.zeros((4, size + 1), np.uint32),
            )
            _sandwich(*blocks, self._rows, *values, lanes[0], lanes[1], marks, out)

        run.map(work, tasks(self._work_before, run))
        return out


def largest_of_rows(rows: Array, cols: Array, values: Array, quota: int) -> Array:
    is_chosen = np.zeros(len(values) + 1, bool)
    if len(values):
        shape = int(max(rows.max(), cols.max())) + 1, quota
        best, which = np.full(shape, -np.inf), np.full(shape, -1)
        for ends in (rows, cols):
            _keep_largest(ends.astype(np.uint32), values.astype(float), best, which)
        is_chosen[which] = True
    return is_chosen[:-1]


@leaf
def _keep_largest(ends: Array, values: Array, best: Array, which: Array) -> None:
    """Each row of `best` descends."""
    last = best.shape[1] - 1
    for e in range(len(values)):
        row, at = ends[e], last
        if values[e] > best[row, last]:
            while at > 0 and values[e] > best[row, at - 1]:
                best[row, at], which[row, at] = best[row, at - 1], which[row, at - 1]
                at -= 1
            best[row, at], which[row, at] = values[e], e


@leaf
def _by_rows(rows: Array, cols: Array, starts: Array, columns: Array, pair: Array) -> None:
    counts, ends = starts[2:], starts[1:]
    for e in range(len(rows)):
        counts[rows[e]] += 1
        counts[cols[e]] += rows[e] != cols[e]
    for i in range(1, len(starts)):
        starts[i] += starts[i - 1]
    for e in range(len(rows)):
        i, j = rows[e], cols[e]
        at = np.uint64(ends[i])
        columns[at], pair[at], ends[i] = j, e, ends[i] + 1
        if i != j:
            at = np.uint64(ends[j])
            columns[at], pair[at], ends[j] = i, e, ends[j] + 1


@leaf
def _sandwich(
    first: int,
    last: int,
    rows: _Rows,
    outer: Array,
    inner: Array,
    A: Array,
    U: Array,
    marks: Array,
    out: Array,
) -> None:
    """For each block of columns J: `A = outer[:, J]`, `U = inner @ A`, and then `A = outer @ U`."""
    starts, columns, pair = rows
    near, far, near_mark, far_mark = marks[0], marks[1], marks[2], marks[3]
    for block in range(first, last):
        left, right = block * LANES, min((block + 1) * LANES, len(A))
        near_count, far_count, mark = np.uint64(0), np.uint64(0), np.uint32(block + 1)
        for j in range(left, right):
            for e in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                k = columns[e]
                A[k, j - left], near[near_count] = outer[e], k
                near_count += np.uint64(near_mark[k] != mark)
                near_mark[k] = mark
        for k in near[:near_count]:
            for e in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                m = columns[e]
                add_lanes(U[m], A, k, 0, inner[e])
                far[far_count] = m
                far_count += np.uint64(far_mark[m] != mark)
                far_mark[m] = mark
        for i in near[:near_count]:
            if i < right:
                span = starts[i], starts[i + 1]
                combine_lanes(A, np.int64(i) * LANES, U, 0, columns, outer, span)
        for j in range(left, right):
            for e in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                if columns[e] <= j:
                    out[pair[e]] = A[columns[e], j - left]
        for k in near[:near_count]:
            for lane in range(LANES):
                A[k, lane] = 0
        for m in far[:far_count]:
            for lane in range(LANES):
                U[m, lane] = 0
