"""Chosen entries in a panel of W's columns, by substitution with the factor.

Going down the tree, only the ancestors of a supernode are needed, so they lie on a stack and a
panel is never held whole. A subtree is left out if it has no wanted entry and provably no large
one. Its rows r separate it from the panel's column j, so for each i in it

    W[i, j] ** 2 <= W[i, i] * W[j, r] inv(W[r, r]) W[r, j] <= W[i, i] * |T| * |W[r, j]| ** 2.
"""

from typing import NamedTuple

import numpy as np

from squicx.protocol.types import Array
from squicx_numba.blas import GEMM, LOWER, NOT_UNIT, PLAIN, RIGHT, TRANSPOSED, TRMM, fortran
from squicx_numba.compiler import kernel, leaf
from squicx_numba.supernodal.elimination import BAND, NARROW, flush
from squicx_numba.supernodal.layout import WIDEST, Tree, shape_of
from squicx_numba.vectors import copy_into, with_room


class Stack(NamedTuple):
    """Each row's place on the stack, and the first supernode in each supernode's subtree."""

    depth: int
    place: Array
    first_below: Array

    @classmethod
    def of(cls, tree: Tree) -> "Stack":
        depth, first_below = np.zeros(len(tree.starts), np.int64), np.arange(len(tree.starts))
        _measure(tree, depth, first_below)
        place = np.arange(len(tree.owner)) + (depth - tree.starts)[tree.owner]
        return cls(int(place.max()) + 1, place, first_below)


class Search(NamedTuple):
    """A `Wanted` with the factor's `order`, its inverse `rank`, and `floor` in that order."""

    indptr: Array
    indices: Array
    order: Array
    rank: Array
    floor: Array
    least_floor: float
    reach: float


@leaf
def _measure(tree: Tree, depth: Array, first_below: Array) -> None:
    count = len(tree.parent)
    for s in range(count):
        above = tree.parent[s]
        first_below[above] = min(first_below[above], first_below[s])
    for s in range(count - 1, -1, -1):
        above = tree.parent[s]
        if above < count:
            depth[s] = depth[above] + tree.starts[above + 1] - tree.starts[above]


@kernel
def scan(
    first: int,
    last: int,
    tree: Tree,
    stack: Stack,
    search: Search,
    L: Array,
    pivots: Array,
    tiny: float,
    blas: Array,
    scratch: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The wanted places and their values, then the rows, columns and values of large entries."""
    span, depth = last - first, stack.depth
    band, X, Y = scratch[: BAND * span], scratch[BAND * span :], scratch[(BAND + depth) * span :]
    slot = np.full(len(tree.starts), -1, np.int64)
    _forward(first, last, tree, L, pivots, tiny, blas, slot, Y, band)
    places, column, row_of, following, head, is_needed = _wanted(first, last, tree, search)
    row_head = np.empty(WIDEST, np.int64)
    values, peaks = np.full(len(places), 0.0), np.empty(depth)
    rows, cols, large = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
    per_floor = np.empty(span, L.dtype)
    for j in range(span):
        per_floor[j] = 1 / max(search.floor[first + j], 1e-15)
    # Later trees have no path to the panel, so W is zero there.
    found, s = 0, np.int64(tree.owner[last - 1])
    while tree.parent[s] < len(tree.parent):
        s = tree.parent[s]
    while s >= tree.owner[first]:
        _, width = shape_of(tree, s)
        below = tree.rows[tree.row_starts[s] + width : tree.row_starts[s + 1]]
        if slot[s] < 0 and not is_needed[s]:
            squares = 0.0
            for row in below:
                squares += peaks[stack.place[row]] ** 2
            if search.reach * squares <= search.least_floor**2:
                s = stack.first_below[s] - 1
                continue
        _backward(s, span, tree, stack, L, pivots, tiny, blas, slot[s], X, Y, band)
        _split_list(head[s], row_of, following, row_head[:width])
        for i in range(tree.starts[s], tree.starts[s + 1]):
            line = X[stack.place[i] * span : (stack.place[i] + 1) * span]
            peaks[stack.place[i]] = peak = _largest(line, per_floor)
            is_large = i > first and peak >= search.floor[i]
            if is_large:
                copy_into(band, line, span)
            e = row_head[i - tree.starts[s]]
            while e >= 0:
                values[e], band[column[e]], e = line[column[e]], 0, following[e]
            if is_large:
                rows, cols = with_room(rows, found, span), with_room(cols, found, span)
                large = with_room(large, found, span)
                for j in range(min(span, i - first)):
                    if abs(band[j]) > search.floor[i] * search.floor[first + j]:
                        rows[found], cols[found] = search.order[i], search.order[first + j]
                        large[found], found = band[j], found + 1
        s -= 1
    return places, values, rows[:found], cols[:found], large[:found]


@kernel
def fill(
    first: int,
    last: int,
    tree: Tree,
    stack: Stack,
    order: Array,
    L: Array,
    pivots: Array,
    tiny: float,
    blas: Array,
    scratch: Array,
    W: Array,
) -> None:
    """Write the panel and its mirror image to W, whose columns are left in the factor's order."""
    span, depth = last - first, stack.depth
    band, X, Y = scratch[: BAND * span], scratch[BAND * span :], scratch[(BAND + depth) * span :]
    slot = np.full(len(tree.starts), -1, np.int64)
    _forward(first, last, tree, L, pivots, tiny, blas, slot, Y, band)
    for s in range(len(tree.parent) - 1, tree.owner[first] - 1, -1):
        _backward(s, span, tree, stack, L, pivots, tiny, blas, slot[s], X, Y, band)
        top, bottom = max(tree.starts[s], first), tree.starts[s + 1]
        lines = X[stack.place[top] * span :]
        for i in range(top, bottom):
            copy_into(W[order[i], first:], lines[(i - top) * span :], min(span, i + 1 - first))
        for j in range(span):
            into = W[order[first + j], top:]
            for i in range(np.uint64(max(first + j - top, 0)), np.uint64(bottom - top)):
                into[i] = lines[i * np.uint64(span) + np.uint64(j)]


@kernel
def permute_columns(first: int, last: int, rank: Array, W: Array) -> None:
    given = np.empty(len(W), W.dtype)
    for row in range(first, last):
        copy_into(given, W[row], len(W))
        for j in range(len(W)):
            W[row, j] = given[np.uint32(rank[j])]


@leaf
def _largest(line: Array, weights: Array) -> float:
    # The bits of a float's size order like the size, and an integer maximum vectorises.
    largest = np.int32(0)
    for j in range(len(line)):
        largest = max(largest, np.float32(abs(line[j]) * weights[j]).view(np.int32))
    return 1.000001 * np.int32(largest).view(np.float32)  # Rounding must not hide an entry.


@kernel
def _wanted(first: int, last: int, tree: Tree, search: Search) -> tuple[Array, ...]:
    """The panel's wanted entries as a linked list for each supernode, and those above them."""
    most = 0
    for variable in search.order[first:last]:
        most += search.indptr[variable + 1] - search.indptr[variable]
    places, column = np.empty(most, np.int64), np.empty(most, np.int64)
    row_of, following = np.empty(most, np.int64), np.empty(most, np.int64)
    head, is_needed = (
        np.full(len(tree.starts), -1, np.int64),
        np.full(len(tree.starts), 0, np.int64),
    )
    count, is_needed[-1] = 0, 1
    for j in range(first, last):
        for e in range(search.indptr[search.order[j]], search.indptr[search.order[j] + 1]):
            i = search.rank[search.indices[e]]
            if i >= j:
                s = np.int64(tree.owner[i])
                places[count], column[count], row_of[count] = e, j - first, i - tree.starts[s]
                following[count], head[s], count = head[s], count, count + 1
                while not is_needed[s]:
                    is_needed[s], s = 1, tree.parent[s]
    return places[:count], column, row_of, following, head, is_needed


@leaf
def _split_list(e: int, row_of: Array, following: Array, row_head: Array) -> None:
    """Relink a supernode's list, which starts at `e`, as one list for each of its rows."""
    for row in range(len(row_head)):
        row_head[row] = -1
    while e >= 0:
        after = following[e]
        following[e], row_head[row_of[e]] = row_head[row_of[e]], e
        e = after


@leaf
def _forward(
    first: int,
    last: int,
    tree: Tree,
    L: Array,
    pivots: Array,
    tiny: float,
    blas: Array,
    slot: Array,
    Y: Array,
    band: Array,
) -> None:
    """Solve `L Y = I` on the panel. Only its ancestors have rows in Y, from `slot[s]` on."""
    span, used, s = last - first, 0, np.int64(tree.owner[first])
    while s < len(tree.parent):
        slot[s], used = used, used + tree.starts[s + 1] - tree.starts[s]
        s = s + 1 if s < tree.owner[last - 1] else tree.parent[s]
    for at in range(used * span):
        Y[at] = 0
    for j in range(span):
        Y[(first + j - tree.starts[tree.owner[first]]) * span + j] = 1
    s = np.int64(tree.owner[first])
    while s < len(tree.parent):
        (height, width), own = shape_of(tree, s), Y[slot[s] * span :]
        fortran(
            blas[TRMM],
            (RIGHT, LOWER, TRANSPOSED, NOT_UNIT, span, width, 1.0, (pivots, tree.pivot_starts[s]),
             width, (own, 0), span),
        )  # fmt: skip
        flush(own[: width * span], tiny)
        for top in range(width, height, BAND):
            count = min(BAND, height - top)
            fortran(
                blas[GEMM],
                (PLAIN, TRANSPOSED, span, count, width, 1.0, (own, 0), span,
                 (L, tree.value_starts[s] + top), height, 0.0, (band, 0), span),
            )  # fmt: skip
            for i in range(count):
                row = tree.rows[tree.row_starts[s] + top + i]
                above = tree.owner[row]
                into, product = (
                    Y[(slot[above] + row - tree.starts[above]) * span :],
                    band[i * span :],
                )
                for j in range(span):
                    into[j] -= product[j]
        s = s + 1 if s < tree.owner[last - 1] else tree.parent[s]


@leaf
def _backward(
    s: int,
    span: int,
    tree: Tree,
    stack: Stack,
    L: Array,
    pivots: Array,
    tiny: float,
    blas: Array,
    slot: int,
    X: Array,
    Y: Array,
    band: Array,
) -> None:
    """The rows of supernode s in the solution of `L' X = Y`."""
    (height, width), at = shape_of(tree, s), tree.value_starts[s]
    own = X[stack.place[tree.starts[s]] * span :][: width * span]
    rows, given = tree.rows[tree.row_starts[s] :], Y[max(slot, 0) * span :]
    for k in range(len(own)):
        own[k] = given[k] if slot >= 0 else 0
    if width <= NARROW:
        for t in range(width):
            into = own[t * span :]
            for i in range(width, height):
                weight, line = L[at + t * height + i], X[stack.place[rows[i]] * span :]
                for j in range(span):
                    into[j] -= weight * line[j]
    else:
        for top in range(width, height, BAND):
            count = min(BAND, height - top)
            for i in range(count):
                copy_into(band[i * span :], X[stack.place[rows[top + i]] * span :], span)
            fortran(
                blas[GEMM],
                (PLAIN, PLAIN, span, width, count, -1.0, (band, 0), span, (L, at + top), height,
                 1.0, (own, 0), span),
            )  # fmt: skip
    fortran(
        blas[TRMM],
        (RIGHT, LOWER, PLAIN, NOT_UNIT, span, width, 1.0, (pivots, tree.pivot_starts[s]), width,
         (own, 0), span),
    )  # fmt: skip
    flush(own, tiny)
