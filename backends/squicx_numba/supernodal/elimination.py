"""The left-looking supernodal factorisation (Ng and Peyton 1993)."""

import math

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.blas import (
    GEMM,
    LOWER,
    NOT_UNIT,
    PLAIN,
    POTRF,
    RIGHT,
    SYRK,
    TRANSPOSED,
    TRMM,
    TRTRI,
    fortran,
)
from squicx_numba.compiler import leaf
from squicx_numba.supernodal import schedule
from squicx_numba.supernodal.layout import Links, Tree, count_under, is_run, shape_of

# What a job does to its rows, as bits. Only a job with the square top can do the pivot.
_UPDATE, _PIVOT, _DIVIDE = 1, 2, 4
# Rows of a product that is scattered or gathered. With the widest supernode, it stays in the cache.
BAND = 256
# Up to this many multiplications for each scattered entry, plain loops beat BLAS.
NARROW = 2
_TRIANGLE_FROM = 48


def stages(tree: Tree, links: Links) -> list[schedule.Stage]:
    """Jobs are (supernode, first row, last row, bits)."""
    heights, widths = np.diff(tree.row_starts), np.diff(tree.starts)
    products = (links.high - links.low) * np.diff(links.place_starts)
    updates = np.bincount(links.target, products * (2.0 * widths[links.source] + 20), len(widths))
    work = updates + heights * widths**2 + 3e4
    levels, grain = schedule.levels(tree.parent, work)
    found = []
    for groups in levels:
        first, second = [], []
        for group in groups:
            s = group[0]
            if work[s] <= grain or len(groups) > 8:
                zeros = np.zeros_like(group)
                everything = zeros + (_UPDATE | _PIVOT | _DIVIDE)
                first.append(np.column_stack([group, zeros, heights[group], everything]))
                continue
            first.append(np.array([[s, 0, widths[s], _UPDATE | _PIVOT]]))
            for rows in schedule.cuts(widths[s], heights[s], work[s] / grain, least=96):
                first.append(np.array([[s, *rows, _UPDATE]]))
                second.append(np.array([[s, *rows, _DIVIDE]]))
        found += [first, second]
    return schedule.joined(found)


@leaf
def assemble(places: Array, given: Array, L: Array) -> None:
    for at in range(len(L)):
        L[at] = 0
    for e in range(len(places)):
        L[np.uint64(places[e])] = given[e]


@leaf
def eliminate(
    jobs: Array,
    tree: Tree,
    links: Links,
    L: Array,
    pivots: Array,
    logs: Array,
    tiny: float,
    blas: Array,
    scratch: Array,
) -> bool:
    """False at a pivot that is not positive. `logs[s]` is a supernode's log determinant."""
    for job in range(len(jobs)):
        s, top, bottom, bits = jobs[job, 0], jobs[job, 1], jobs[job, 2], jobs[job, 3]
        height, width = shape_of(tree, s)
        if bits & _UPDATE:
            for e in links.incoming[links.in_starts[s] : links.in_starts[s + 1]]:
                _update(e, top, bottom, tree, links, L, blas, scratch)
        at, pivot = tree.value_starts[s], tree.pivot_starts[s]
        if bits & _PIVOT:
            logs[s] = _pivot(L[at:], height, width, pivots[pivot:], tiny, blas)
            if not abs(logs[s]) < np.inf:
                return False
        top = max(top, width)
        if bits & _DIVIDE and bottom > top:
            fortran(
                blas[TRMM],
                (RIGHT, LOWER, TRANSPOSED, NOT_UNIT, bottom - top, width, 1.0, (pivots, pivot),
                 width, (L, at + top), height),
            )  # fmt: skip
            for j in range(width):
                flush(L[at + j * height + top : at + j * height + bottom], tiny)
    return True


@leaf
def flush(values: Array, tiny: float) -> None:
    """Fill dies away exponentially, and products that underflow are many times slower."""
    zero = values.dtype.type(0)
    for i in range(len(values)):
        values[i] = zero if abs(values[i]) < tiny else values[i]


@leaf
def _pivot(
    block: Array, height: int, width: int, inverse: Array, tiny: float, blas: Array
) -> float:
    if width == 1:
        block[0] = np.sqrt(block[0])
        inverse[0] = 1 / block[0]
        return 2 * math.log(np.float64(block[0]))
    if fortran(blas[POTRF], (LOWER, width, (block, 0), height, 0)):
        return np.nan
    total = 0.0
    for j in range(width):
        column, copy = block[j * height :], inverse[j * width : (j + 1) * width]
        total += 2 * math.log(np.float64(column[j]))
        for i in range(width):
            copy[i] = column[i] if i == j or (i > j and abs(column[i]) >= tiny) else 0
    fortran(blas[TRTRI], (LOWER, NOT_UNIT, width, (inverse, 0), width, 0))
    flush(inverse[: width * width], tiny)
    return total


@leaf
def _update(
    e: int, top: int, bottom: int, tree: Tree, links: Links, L: Array, blas: Array, scratch: Array
) -> None:
    """Subtract the part of `B B'` that falls in these rows of the target, B being the source."""
    places = links.places[links.place_starts[e] : links.place_starts[e + 1]]
    height, depth = shape_of(tree, links.source[e])
    stride, _ = shape_of(tree, np.int64(links.target[e]))
    columns, at = links.high[e] - links.low[e], tree.value_starts[links.source[e]] + links.low[e]
    target = L[tree.value_starts[links.target[e]] :]
    start = count_under(places, top) if top else 0
    stop = count_under(places, bottom) if bottom < stride else len(places)
    if depth <= NARROW:
        for t in range(depth):
            source = L[at + t * height :]
            for j in range(columns):
                into, weight = target[places[j] * stride :], source[j]
                for i in range(np.uint64(max(start, j)), np.uint64(stop)):
                    into[places[i]] -= weight * source[i]
        return
    while start < stop:
        is_triangle = start == 0 and columns >= _TRIANGLE_FROM
        count = columns if is_triangle else stop - start
        if is_direct := is_run(places, 0, columns) and is_run(places, start, start + count):
            out, corner = target, places[0] * stride + places[start]
        else:
            out, corner, count = scratch, 0, min(count, BAND)
        kept, step = (1.0, stride) if is_direct else (0.0, count)
        if is_triangle:
            fortran(
                blas[SYRK],
                (LOWER, PLAIN, count, depth, -1.0, (L, at), height, kept, (out, corner), step),
            )
        else:
            fortran(
                blas[GEMM],
                (PLAIN, TRANSPOSED, count, columns, depth, -1.0, (L, at + start), height, (L, at),
                 height, kept, (out, corner), step),
            )  # fmt: skip
        if not is_direct:
            rows = places[start:]
            for j in range(columns):
                into, product = target[places[j] * stride :], scratch[j * count :]
                for i in range(np.uint64(max(j - start, 0)), np.uint64(count)):
                    into[rows[i]] += product[i]
        start += count
