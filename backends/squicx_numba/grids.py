"""Sparse-grid evaluation, a block of points at a time."""

import numpy as np

from squicx.protocol.grids import GridLayout
from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans
from squicx_numba.compiler import kernel

_BLOCK = 64
# Multiply-adds that are worth a task of their own.
_TASK_WORK = 2**21
# With fewer outputs than this, the innermost loop runs over the points instead.
_WIDE = 4
# Subspaces that are added in one pass over the outputs. `_accumulate` is written out for it.
_GROUP = 4


def evaluate_grid(layout: GridLayout, surpluses: Array, points: Array, run: Run) -> Array:
    values = np.zeros((len(points), surpluses.shape[1]))
    work = _BLOCK * (1 + len(layout.starts)) * (4 + surpluses.shape[1])

    def evaluate(span: tuple[int, int]) -> None:
        rows = slice(*span)
        _evaluate(*layout, surpluses, points[rows], values[rows])

    run.map(evaluate, spans(len(points), _BLOCK * (1 + _TASK_WORK // work)))
    return values


@kernel
def _evaluate(
    coordinates: Array,
    anchors: Array,
    below: Array,
    above: Array,
    divisions: Array,
    is_ramp: Array,
    factors: Array,
    starts: Array,
    counts: Array,
    is_full: Array,
    cells: Array,
    surpluses: Array,
    points: Array,
    values: Array,
) -> None:
    outputs, block = surpluses.shape[1], min(_BLOCK, len(points))
    heights = np.empty((len(coordinates), block))
    places = np.empty((len(coordinates), block), np.int64)
    weights, rows = np.empty((_GROUP, block)), np.empty((_GROUP, block), np.int64)
    column, narrow = np.empty(block), np.empty((min(outputs, _WIDE), block))
    for first in range(0, len(points), _BLOCK):
        size = min(_BLOCK, len(points) - first)
        for f in range(len(coordinates)):
            if f == 0 or coordinates[f] != coordinates[f - 1]:
                for b in range(size):
                    column[b] = points[first + b, coordinates[f]] - anchors[f]
            _basis(column, size, below[f], above[f], divisions[f], is_ramp[f], heights, places, f)
        narrow[:] = 0.0
        for group in range(0, len(starts), _GROUP):
            for member in range(_GROUP):
                s, weight, row = group + member, weights[member], rows[member]
                if s >= len(starts):
                    for b in range(size):
                        weight[b], row[b] = 0.0, 0
                    continue
                _multiply(factors, s, divisions, heights, places, size, weight, row)
                if is_full[s]:
                    for b in range(size):
                        row[b] += starts[s]
                else:
                    _search(cells, starts[s], counts[s], size, weight, row)
                if outputs < _WIDE:
                    for k in range(outputs):
                        for b in range(size):
                            narrow[k, b] += weight[b] * surpluses[np.uint64(row[b]), k]
            if outputs >= _WIDE:
                _accumulate(surpluses, weights, rows, first, size, values)
        if outputs < _WIDE:
            for b in range(size):
                for k in range(outputs):
                    values[first + b, k] = narrow[k, b]


@kernel
def _basis(
    offsets: Array,
    size: int,
    below: float,
    above: float,
    divisions: int,
    is_ramp: bool,
    heights: Array,
    places: Array,
    factor: int,
) -> None:
    """One factor's cell, and its basis function there, at each offset from the anchor."""
    for b in range(size):
        is_above = below == 0 or (above > 0 and offsets[b] >= 0)
        position = offsets[b] * (above if is_above else -below) * divisions
        cell = int(min(position, divisions - 1.0)) if position > 0 else 0  # Also for NaN.
        across = position - cell
        heights[factor, b] = across if is_ramp else 1 - abs(2 * across - 1)
        places[factor, b] = cell + divisions if is_above else cell


@kernel
def _multiply(
    factors: Array,
    subspace: int,
    divisions: Array,
    heights: Array,
    places: Array,
    size: int,
    weights: Array,
    cells: Array,
) -> None:
    """A subspace's cell, and its basis function there, at each point."""
    for b in range(size):
        weights[b], cells[b] = 1.0, 0
    for slot in range(factors.shape[1]):
        f = factors[subspace, slot]
        if f < 0:
            break
        radix = 2 * divisions[f]
        for b in range(size):
            weights[b] *= heights[f, b]
            cells[b] = cells[b] * radix + places[f, b]


@kernel
def _search(cells: Array, start: int, count: int, size: int, weights: Array, rows: Array) -> None:
    """Turn cells into rows by bisection. A cell without a grid point gets weight 0."""
    for b in range(size):
        row, left = start, count
        while left > 1:
            half = left >> 1
            row += half * (cells[np.uint64(row + half)] <= rows[b])
            left -= half
        weights[b] *= cells[np.uint64(row)] == rows[b]
        rows[b] = row


@kernel
def _accumulate(
    surpluses: Array, weights: Array, rows: Array, first: int, size: int, values: Array
) -> None:
    for b in range(size):
        w0, w1, w2, w3 = weights[0, b], weights[1, b], weights[2, b], weights[3, b]
        if w0 == 0 and w1 == 0 and w2 == 0 and w3 == 0:
            continue
        point, r0, r1 = np.uint64(first + b), np.uint64(rows[0, b]), np.uint64(rows[1, b])
        r2, r3 = np.uint64(rows[2, b]), np.uint64(rows[3, b])
        for k in range(surpluses.shape[1]):
            pair = w0 * surpluses[r0, k] + w1 * surpluses[r1, k]
            values[point, k] += pair + w2 * surpluses[r2, k] + w3 * surpluses[r3, k]
