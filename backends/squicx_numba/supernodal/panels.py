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
from squicx_numba.lasso import padded
from squicx_numba.simd import LANES, largest_product
from squicx_numba.supernodal.elimination import BAND, NARROW, flush
from squicx_numba.supernodal.layout import WIDEST, Tree, shape_of
from squicx_numba.vectors import copy_into, with_room

# Rounding must not hide an entry.
_ROUNDED_UP = 1.000001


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


class _Room(NamedTuple):
    """Rows of `span` numbers: a `band` for products, the stack X, and the forward solution Y.

    A supernode has rows in Y from its `slot` on, if that is not negative.
    """

    span: int
    band: Array
    X: Array
    Y: Array
    slot: Array


class _Lists(NamedTuple):
    """The wanted entries of a panel, linked by supernode from `head` or by row from `row_head`."""

    places: Array
    column: Array
    row: Array
    following: Array
    head: Array
    row_head: Array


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
    span = padded(last - first)
    room = _room(span, tree, stack, scratch)
    _forward(first, last, tree, L, pivots, tiny, blas, room)
    lists, is_needed = _wanted(first, last, tree, search)
    values, peaks = np.full(len(lists.places), 0.0), np.empty(stack.depth)
    per_floor = np.full(span, 0, L.dtype)
    for j in range(last - first):
        per_floor[j] = 1 / max(search.floor[first + j], 1e-15)
    rows, cols, large = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
    # Later trees have no path to the panel, so W is zero there.
    found, s = 0, np.int64(tree.owner[last - 1])
    while tree.parent[s] < len(tree.parent):
        s = tree.parent[s]
    while s >= tree.owner[first]:
        rows, cols = with_room(rows, found, WIDEST * span), with_room(cols, found, WIDEST * span)
        large = with_room(large, found, WIDEST * span)
        s, found = _descend(
            s, first, tree, stack, search, L, pivots, tiny, blas, room, lists, is_needed,
            per_floor, peaks, values, (rows, cols, large), found,
        )  # fmt: skip
    return lists.places, values, rows[:found].copy(), cols[:found].copy(), large[:found].copy()


@leaf
def _descend(
    s: int,
    first: int,
    tree: Tree,
    stack: Stack,
    search: Search,
    L: Array,
    pivots: Array,
    tiny: float,
    blas: Array,
    room: _Room,
    lists: _Lists,
    is_needed: Array,
    per_floor: Array,
    peaks: Array,
    values: Array,
    out: tuple[Array, Array, Array],
    found: int,
) -> tuple[int, int]:
    """Go down from supernode s while `out` has room. Returns the next, and the count in `out`.

    `peaks` holds each stacked row's largest entry, over the floor of that entry's column.
    """
    (rows, cols, large), span, band = out, room.span, room.band
    while s >= tree.owner[first] and found + WIDEST * span <= len(large):
        _, width = shape_of(tree, s)
        if room.slot[s] < 0 and not is_needed[s]:
            squares = 0.0
            for row in tree.rows[tree.row_starts[s] + width : tree.row_starts[s + 1]]:
                squares += peaks[stack.place[row]] ** 2
            if search.reach * squares <= search.least_floor**2:
                s = stack.first_below[s] - 1
                continue
        _backward(s, tree, stack, L, pivots, tiny, blas, room)
        _split_list(lists.head[s], lists, lists.row_head[:width])
        for i in range(tree.starts[s], tree.starts[s + 1]):
            line = room.X[stack.place[i] * span : (stack.place[i] + 1) * span]
            peaks[stack.place[i]] = peak = _ROUNDED_UP * largest_product(line, per_floor)
            is_large = i > first and peak >= search.floor[i]
            if is_large:
                copy_into(band, line, span)
            e = lists.row_head[i - tree.starts[s]]
            while e >= 0:
                values[e], band[lists.column[e]], e = line[lists.column[e]], 0, lists.following[e]
            floors, variables, floor = search.floor[first:], search.order[first:], search.floor[i]
            for j in range(min(span, i - first) if is_large else 0):
                if abs(band[j]) > floor * floors[j]:
                    rows[found], cols[found], large[found] = search.order[i], variables[j], band[j]
                    found += 1
        s -= 1
    return s, found


@kernel
def _room(span: int, tree: Tree, stack: Stack, scratch: Array) -> _Room:
    X, Y = scratch[BAND * span :], scratch[(BAND + stack.depth) * span :]
    return _Room(span, scratch[: BAND * span], X, Y, np.full(len(tree.starts), -1, np.int64))


def scratch_size(columns: int, stack: Stack) -> int:
    span = -(-columns // LANES) * LANES
    return (BAND + 2 * stack.depth + span + WIDEST) * span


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
    span = last - first
    room = _room(span, tree, stack, scratch)
    _forward(first, last, tree, L, pivots, tiny, blas, room)
    for s in range(len(tree.parent) - 1, tree.owner[first] - 1, -1):
        _backward(s, tree, stack, L, pivots, tiny, blas, room)
        top, bottom = max(tree.starts[s], first), tree.starts[s + 1]
        lines = room.X[stack.place[top] * span :]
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


@kernel
def _wanted(first: int, last: int, tree: Tree, search: Search) -> tuple[_Lists, Array]:
    """With the supernodes on the way to them."""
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
    row_head = np.empty(WIDEST, np.int64)
    return _Lists(places[:count], column, row_of, following, head, row_head), is_needed


@leaf
def _split_list(e: int, lists: _Lists, row_head: Array) -> None:
    """Relink a supernode's list, which starts at `e`, as one list for each of its rows."""
    for row in range(len(row_head)):
        row_head[row] = -1
    while e >= 0:
        after = lists.following[e]
        lists.following[e], row_head[lists.row[e]] = row_head[lists.row[e]], e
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
    room: _Room,
) -> None:
    """Solve `L Y = I` on the panel. Only its ancestors have rows in Y."""
    span, band, _, Y, slot = room
    used, s = 0, np.int64(tree.owner[first])
    while s < len(tree.parent):
        slot[s], used = used, used + tree.starts[s + 1] - tree.starts[s]
        s = s + 1 if s < tree.owner[last - 1] else tree.parent[s]
    for at in range(used * span):
        Y[at] = 0
    for j in range(last - first):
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
    tree: Tree,
    stack: Stack,
    L: Array,
    pivots: Array,
    tiny: float,
    blas: Array,
    room: _Room,
) -> None:
    """The rows of supernode s in the solution of `L' X = Y`."""
    (height, width), at = shape_of(tree, s), tree.value_starts[s]
    span, band, X, Y, slot = room.span, room.band, room.X, room.Y, room.slot[s]
    own = X[stack.place[tree.starts[s]] * span :][: width * span]
    rows, given = tree.rows[tree.row_starts[s] :], Y[max(slot, 0) * span :]
    if slot >= 0:
        copy_into(own, given, len(own))
    else:
        for k in range(len(own)):
            own[k] = 0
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
