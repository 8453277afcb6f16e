"""What the pattern alone says about a Cholesky factor: its tree, column counts and supernodes."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from squicx.linalg.loops import fast
from squicx.protocol.newton import WIDEST_SUPERNODE
from squicx.protocol.sparse import submatrix
from squicx.protocol.supernodal import Analysis
from squicx.protocol.types import Array

# Blocks this narrow cost more in overhead than in the zeros that padding them adds.
_NARROW_SUPERNODE = 8


def full_analysis(size: int) -> Analysis:
    columns = np.arange(size, dtype=np.int32)
    return Analysis(columns, np.arange(size, 0, -1), columns + 1)


def analyse(pattern: sp.csr_array, ordering: Callable[[sp.csr_array], Array]) -> Analysis:
    """Order a symmetric pattern and count its fill, in memory that is linear in the pattern."""
    size = pattern.shape[0]
    # Minimum degree takes quadratic time on hubs, and would put them last anyway.
    is_hub = np.diff(pattern.indptr) > max(16, 10 * np.sqrt(size))
    order = np.flatnonzero(~is_hub)
    if len(order):
        order = order[ordering(submatrix(pattern, order))]
    return analyse_in_order(pattern, np.concatenate([order, np.flatnonzero(is_hub)]))


def analyse_in_order(pattern: sp.csr_array, order: Array) -> Analysis:
    order, size = order.astype(np.int32), len(order)
    graph = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
    parent = fast(_elimination_tree, pattern.nnz)(*graph, order, _inverse(order))
    place = fast(_postorder_places, pattern.nnz)(parent)
    by_place = _inverse(place)
    order, parent = order[by_place], np.append(place, np.int32(size))[parent[by_place]]
    counts = fast(_column_counts, pattern.nnz)(*graph, order, _inverse(order), parent)
    return Analysis(order, counts, parent)


def supernodes(lower: sp.csc_array) -> Array:
    """Where each run of columns with nearly the same pattern starts, and then the size."""
    counts = np.diff(lower.indptr).astype(np.int64)
    parent = lower.indices[lower.indptr[:-1] + (counts > 1)].astype(np.int32)
    return fast(_supernode_starts, len(counts))(parent, counts)


def _inverse(permutation: Array) -> Array:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _elimination_tree(indptr: Array, indices: Array, order: Array, rank: Array) -> Array:
    """Each column's parent (Liu 1990). The parent of a root is the size."""
    size = len(order)
    parent = np.full(size, size, np.int32)
    ancestor = np.full(size, size, np.int32)
    for row in range(size):
        for k in range(indptr[order[row]], indptr[order[row] + 1]):
            node = rank[indices[k]]
            while node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above == size:
                    parent[node] = row
                node = above
    return parent


def _postorder_places(parent: Array) -> Array:
    """New numbers under which each subtree is a range that ends at its root."""
    size = len(parent)
    subtree = np.full(size + 1, 1, np.int32)
    for node in range(size):
        subtree[parent[node]] += subtree[node]
    place = np.full(size, 0, np.int32)
    last_unused = np.full(size + 1, size - 1, np.int32)
    for node in range(size - 1, -1, -1):
        place[node] = last_unused[parent[node]]
        last_unused[parent[node]] -= subtree[node]
        last_unused[node] = place[node] - 1
    return place


def _column_counts(
    indptr: Array, indices: Array, order: Array, rank: Array, parent: Array
) -> Array:
    """The counts of a postordered tree, without visiting the fill (Gilbert, Ng and Peyton 1994).

    A row of the factor is the union of the paths from its entries up to its diagonal. Put +1 on
    each entry and -1 where consecutive paths meet: sums over subtrees then count each row once.
    """
    size = len(order)
    counts = np.full(size + 1, 0, np.int64)
    previous = np.full(size, -1, np.int32)
    joined = np.full(size, -1, np.int32)
    for column in range(size):
        counts[column] += previous[column] < 0
        counts[parent[column]] -= 1
        for k in range(indptr[order[column]], indptr[order[column] + 1]):
            row = rank[indices[k]]
            if row <= column:
                continue
            counts[column] += 1
            node, previous[row] = previous[row], column
            if node >= 0:
                meeting = node
                while joined[meeting] >= 0:
                    meeting = joined[meeting]
                counts[meeting] -= 1
                while node != meeting:
                    joined[node], node = meeting, joined[node]
        joined[column] = parent[column]
        counts[parent[column]] += counts[column]
    return counts[:size]


def _supernode_starts(parent: Array, counts: Array) -> Array:
    size = len(counts)
    starts = np.full(size + 1, 0, np.int32)
    found, entries = 0, counts[0]
    for column in range(1, size):
        width = column - starts[found] + 1
        entries += counts[column]
        padded = width * counts[column] + width * (width - 1) // 2
        is_alike = width <= _NARROW_SUPERNODE or 0.8 * padded <= entries
        if not (parent[column - 1] == column and is_alike and width <= WIDEST_SUPERNODE):
            found, entries = found + 1, counts[column]
            starts[found] = column
    starts[found + 1] = size
    return starts[: found + 2]
