"""Where a supernodal factor keeps its numbers, and which supernode updates which."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.protocol.supernodal import Analysis
from squicx.protocol.types import Array
from squicx_numba.compiler import leaf

# Wider supernodes are cut, so that threads can share them and their pivots stay in the cache.
WIDEST = 256
# What a supernode's calls and one scattered addition cost, in operations of BLAS.
_CALL_COST, _SCATTER_COST = 30_000, 16


class Tree(NamedTuple):
    """Supernodes in postorder. Supernode s is the columns `starts[s]:starts[s + 1]`.

    Its rows are `rows[row_starts[s]:row_starts[s + 1]]`, ascending, so its own come first. Its
    block is stored by columns from `value_starts[s]`, and the inverse of the block's square top
    from `pivot_starts[s]` in another array.
    """

    starts: Array
    owner: Array
    parent: Array
    row_starts: Array
    rows: Array
    value_starts: Array
    pivot_starts: Array


class Links(NamedTuple):
    """Link e: the rows `low[e]:high[e]` of supernode `source[e]` are columns of `target[e]`.

    `places[place_starts[e]:]` says where the source's rows from `low[e]` down lie among the
    target's. The links from s are `out_starts[s]:out_starts[s + 1]`, and those into s are
    `incoming[in_starts[s]:in_starts[s + 1]]`.
    """

    source: Array
    target: Array
    low: Array
    high: Array
    place_starts: Array
    places: Array
    out_starts: Array
    in_starts: Array
    incoming: Array


def build_tree(pattern: sp.csr_array, analysis: Analysis) -> tuple[Tree, Array]:
    """The tree, and the order of its columns, which has the same fill as that of the analysis."""
    size = len(analysis.order)
    top = np.arange(size + 1, dtype=np.int32)
    _amalgamate(analysis.parent, analysis.counts, top, np.ones(size + 1, np.int64))
    order = analysis.order[np.argsort(top[:size], kind="stable")]
    tops, sizes = np.unique(top[:size], return_counts=True)
    pieces = -(-sizes // WIDEST)
    firsts, group = offsets(pieces), np.repeat(np.arange(len(tops)), pieces)
    within = np.arange(firsts[-1]) - firsts[group]
    starts = np.append(offsets(sizes)[group] + within * sizes[group] // pieces[group], size)
    parent = np.arange(1, firsts[-1] + 1)
    parent[firsts[1:] - 1] = firsts[np.searchsorted(tops, top[analysis.parent[tops]])]
    widths = np.diff(starts)
    owner = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    owner_of_variable = np.empty(size, np.int32)
    owner_of_variable[order] = owner

    graph = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
    walk = (*graph, order, owner_of_variable, parent)
    heights = np.zeros(len(widths), np.int64)
    _list_rows(*walk, np.full(len(widths), -1), heights, np.empty(0, np.uint32))
    row_starts = offsets(heights)
    rows = np.empty(row_starts[-1], np.uint32)
    _list_rows(*walk, np.full(len(widths), -1), row_starts[:-1].copy(), rows)
    blocks = offsets(heights * widths), offsets(widths**2)
    return Tree(starts, owner, parent, row_starts, rows, *blocks), order


def build_links(tree: Tree) -> Links:
    count, heights = len(tree.parent), np.diff(tree.row_starts)
    owners = tree.owner[tree.rows]
    is_first = np.diff(owners, prepend=-1) != 0
    is_first[tree.row_starts[:-1]] = True
    runs = np.append(np.flatnonzero(is_first), len(owners))
    source, target = np.searchsorted(tree.row_starts, runs[:-1], "right") - 1, owners[runs[:-1]]
    low, high = runs[:-1] - tree.row_starts[source], runs[1:] - tree.row_starts[source]
    is_link = low > 0
    source, target, low, high = (part[is_link] for part in (source, target, low, high))
    place_starts = offsets(heights[source] - low)
    links = Links(
        *(source, target, low, high, place_starts, np.empty(place_starts[-1], np.uint32)),
        offsets(np.bincount(source, minlength=count)),
        offsets(np.bincount(target, minlength=count)),
        np.argsort(target, kind="stable"),
    )
    _place_rows(tree, links, np.empty(len(tree.owner), np.uint32))
    return links


def offsets(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


@leaf
def _cost(width: int, below: int) -> float:
    flops = width * (below * (below + width) + width * width / 3)
    return _CALL_COST + flops + _SCATTER_COST * below * (below + width) / 2


@leaf
def _amalgamate(parent: Array, counts: Array, top: Array, width: Array) -> None:
    """Join columns with the same rows, then any supernode to its parent if that saves time.

    `top[j]` ends as the last column of j's supernode.
    """
    size = len(parent)
    for j in range(size):
        above = parent[j]
        if above < size and width[above] == 1 and counts[j] == counts[above] + 1:
            top[j] = above
            width[above] += width[j]
    for j in range(size - 1, -1, -1):
        top[j] = top[top[j]]
    for j in range(size):
        above = top[parent[j]]
        if top[j] == j and above < size:
            apart = _cost(width[j], counts[j] - 1) + _cost(width[above], counts[above] - 1)
            if _cost(width[j] + width[above], counts[above] - 1) < apart:
                top[j] = above
                width[above] += width[j]
    for j in range(size - 1, -1, -1):
        top[j] = top[top[j]]


@leaf
def _list_rows(
    indptr: Array,
    indices: Array,
    order: Array,
    owner: Array,
    parent: Array,
    last_row: Array,
    ends: Array,
    rows: Array,
) -> None:
    """A row belongs to every supernode on the way from its entries up to its diagonal.

    Without room in `rows`, they are only counted.
    """
    for row in range(len(order)):
        variable = order[row]
        for e in range(indptr[variable] - 1, indptr[variable + 1]):
            s = owner[variable if e < indptr[variable] else indices[e]]
            while s <= owner[variable] and last_row[s] != row:
                if len(rows):
                    rows[ends[s]] = row
                ends[s] += 1
                last_row[s] = row
                s = parent[s]


@leaf
def _place_rows(tree: Tree, links: Links, place: Array) -> None:
    for s in range(len(tree.parent)):
        for at in range(tree.row_starts[s], tree.row_starts[s + 1]):
            place[tree.rows[at]] = at - tree.row_starts[s]
        for e in links.incoming[links.in_starts[s] : links.in_starts[s + 1]]:
            rows = tree.rows[tree.row_starts[links.source[e]] + links.low[e] :]
            places = links.places[links.place_starts[e] : links.place_starts[e + 1]]
            for i in range(len(places)):
                places[i] = place[rows[i]]


@leaf
def shape_of(tree: Tree, s: int) -> tuple[int, int]:
    """The height and width of a supernode's block."""
    return tree.row_starts[s + 1] - tree.row_starts[s], tree.starts[s + 1] - tree.starts[s]


@leaf
def count_under(ascending: Array, bound: int) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ascending[middle] < bound else (low, middle)
    return low


@leaf
def is_run(places: Array, start: int, stop: int) -> bool:
    """Whether these ascending places have no gap."""
    return np.int64(places[stop - 1]) - np.int64(places[start]) == stop - 1 - start


@leaf
def locate(tree: Tree, rank: Array, rows: Array, cols: Array, places: Array) -> None:
    for e in range(len(places)):
        row, col = max(rank[rows[e]], rank[cols[e]]), min(rank[rows[e]], rank[cols[e]])
        s = np.int64(tree.owner[col])
        own = tree.rows[tree.row_starts[s] : tree.row_starts[s + 1]]
        at = row - tree.starts[s] if row < tree.starts[s + 1] else count_under(own, np.int64(row))
        is_stored = at < len(own) and own[at] == row
        column = tree.value_starts[s] + (col - tree.starts[s]) * len(own)
        places[e] = column + at if is_stored else -1
