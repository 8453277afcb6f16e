"""Symmetric matrices that are lists of pairs: the product `A B A`, and each row's largest."""

from typing import NamedTuple

import numpy as np

from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_numba.blocks import tasks
from squicx_numba.compiler import leaf
from squicx_numba.simd import LANES, aligned, clear_lanes, combine_lanes, spread_lanes


class _Rows(NamedTuple):
    """Both triangles by rows, unsorted. `pair` is where each entry stands in the list."""

    starts: Array
    columns: Array
    pair: Array


class PairSandwich:
    """Works on LANES columns at a time, which share most of their neighbours."""

    def __init__(self, rows: Array, cols: Array, outer: Array, numbers: Array) -> None:
        size, most = len(numbers), 2 * len(rows)
        starts, (columns, pair) = np.zeros(size + 2, np.int64), np.empty((2, most), np.uint32)
        ends = (np.asarray(end, np.int32).view(np.uint32) for end in (numbers, rows, cols))
        _by_rows(*ends, starts, columns, pair)
        self._rows = _Rows(starts[:-1], columns[: starts[-1]], pair[: starts[-1]])
        self._outer = self._spread(outer)
        self._work_before = np.append(starts[:size:LANES], starts[-1])

    def __call__(self, inner: Array, run: Run) -> Array:
        size, out = len(self._rows.starts) - 1, np.empty(len(inner), np.float32)
        values = self._outer, self._spread(inner)

        def work(blocks: tuple[int, int]) -> None:
            run.check()
            A, U = aligned((2, size, LANES), np.float32, np.zeros)
            _sandwich(*blocks, self._rows, *values, A, U, *np.zeros((2, size + 1), np.uint32), out)

        run.map(work, tasks(self._work_before, run))
        return out

    def _spread(self, values: Array) -> Array:
        both = np.empty(len(self._rows.pair), np.float32)
        _take(values.astype(np.float32, copy=False), self._rows.pair, both)
        return both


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
def _take(values: Array, places: Array, out: Array) -> None:
    for e in range(len(out)):
        out[e] = values[places[e]]


@leaf
def _by_rows(
    numbers: Array, rows: Array, cols: Array, starts: Array, columns: Array, pair: Array
) -> None:
    counts, ends = starts[2:], starts[1:]
    for e in range(len(rows)):
        counts[numbers[rows[e]]] += 1
        counts[numbers[cols[e]]] += rows[e] != cols[e]
    for i in range(1, len(starts)):
        starts[i] += starts[i - 1]
    for e in range(len(rows)):
        i, j = numbers[rows[e]], numbers[cols[e]]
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
    near: Array,
    seen_in: Array,
    out: Array,
) -> None:
    """For each block of columns J: `A = outer[:, J]`, `U = inner @ A`, and then `A = outer @ U`."""
    starts, columns, pair = rows
    for block in range(first, last):
        left, right = block * LANES, min((block + 1) * LANES, len(A))
        count, mark, written = np.uint64(0), np.uint32(block + 1), 0
        for j in range(left, right):
            for e in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                k = columns[e]
                A[k, np.uint64(j - left)], near[count] = outer[e], k
                count += np.uint64(seen_in[k] != mark)
                seen_in[k] = mark
        for k in near[:count]:
            spread_lanes(U, A, k, columns, inner, (starts[k], starts[k + 1]))
            written += starts[k + 1] - starts[k]
        for i in near[:count]:
            if i < right:
                span = starts[i], starts[i + 1]
                combine_lanes(A, np.int64(i) * LANES, U, 0, columns, outer, span)
        for j in range(left, right):
            for e in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                if columns[e] <= j:
                    out[pair[e]] = A[columns[e], np.uint64(j - left)]
        for k in near[:count]:
            clear_lanes(A, k)
            for m in columns[starts[k] : starts[k + 1] if written < len(U) else 0]:
                clear_lanes(U, m)
        for m in range(0 if written < len(U) else len(U)):
            clear_lanes(U, m)
