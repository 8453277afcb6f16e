"""Closeness and betweenness, from shortest paths on which an edge is 1 / |weight| long."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spsolve_triangular

from squicx.fit import EdgeList
from squicx.protocol.sparse import mirrored, row_indices, submatrix
from squicx.protocol.types import Array
from squicx.runtime.run import spans

# Small components are searched together, about so many nodes at a time.
_PACK = 64
# A node costs a search as much time as this many edges.
_NODE_COST = 4
# Fewer starts than this give estimates of betweenness that are mostly noise.
_FEWEST_STARTS = 100
# An estimate must save at least this factor of the work, to be worth its error.
_WORTH_EXACT = 2
_BLOCK_ENTRIES = 2**20
# Two paths are equally long if they differ by no more than this share, which is rounding.
_TIE = 1e-12


class PathCentralities(NamedTuple):
    """`starts` is how many nodes of a component the paths were followed from, if not all."""

    closeness: Array
    betweenness: Array
    starts: int | None


def path_centralities(edges: EdgeList, size: int, budget: float) -> PathCentralities | None:
    """Exact if that visits about `budget` edges or fewer, else from random starts, or else None.

    As in qgraph's `centrality_auto`, each pair counts once, and closeness is NaN outside the
    largest component.
    """
    closeness, betweenness = np.full(size, np.nan), np.zeros(size)
    if not len(edges.rows):
        return PathCentralities(closeness, betweenness, None)
    if len(edges.rows) * _PACK > budget:
        return None
    lengths = mirrored(edges.rows, edges.cols, 1 / np.abs(edges.partial_correlation), size)
    labels = connected_components(lengths, connection="strong")[1]
    packs, degrees = list(_packs(labels)), np.diff(lengths.indptr)
    sizes = np.array([len(pack) for pack in packs])
    costs = np.array([degrees[pack].sum() / 2 + _NODE_COST * len(pack) for pack in packs])
    starts = int(sizes.max())
    is_exact = sizes @ costs <= _WORTH_EXACT * budget
    while not is_exact and np.minimum(sizes, starts) @ costs > budget:
        starts = int(0.9 * starts)
        if starts < _FEWEST_STARTS:
            return None
    for number, pack in enumerate(packs):
        distances, betweenness[pack] = _search(submatrix(lengths, pack), starts)
        if number == 0:
            closeness[pack] = 1 / distances
    return PathCentralities(closeness, betweenness, starts if starts < sizes.max() else None)


def _packs(labels: Array) -> Iterator[Array]:
    """The largest component, and then the others in which a node can lie between two."""
    sizes = np.bincount(labels)
    largest = labels[sizes[labels].argmax()]
    yield np.flatnonzero(labels == largest)
    rest = np.flatnonzero((sizes[labels] > 2) & (labels != largest))
    rest = rest[np.lexsort((labels[rest], -sizes[labels[rest]]))]
    first = 0
    for end in (np.flatnonzero(np.diff(labels[rest], append=-1)) + 1).tolist():
        if end - first > _PACK / 2 or end == len(rest):
            yield np.sort(rest[first:end])
            first = end


def _search(lengths: sp.csr_array, n_starts: int) -> tuple[Array, Array]:
    """Each node's sum of distances and its betweenness, scaled up from at most so many starts.

    That estimate is the one of Brandes and Pich (2007).
    """
    size = lengths.shape[0]
    starts = np.random.default_rng(0).permutation(size)[:n_starts]
    sums, shares = np.zeros(size), np.zeros(size)
    for first, last in spans(len(starts), max(_BLOCK_ENTRIES // lengths.nnz, 1)):
        distances = dijkstra(lengths, indices=starts[first:last])
        sums += distances.sum(axis=0)
        shares += _dependencies(lengths, distances).sum(axis=0)
    other_starts = np.full(size, len(starts))
    other_starts[starts] -= 1
    scale = (size - 1) / other_starts
    return sums * scale, shares * scale / 2


def _dependencies(lengths: sp.csr_array, distances: Array) -> Array:
    """For each start and node, the share of the paths to all others that pass through it.

    These are the two recursions of Brandes (2001). With the nodes in order of distance, each is
    a triangular system, and those of all starts are solved as one.
    """
    n_starts, size = distances.shape
    tails, heads = row_indices(lengths), lengths.indices
    by_node = np.ascontiguousarray(distances.T)
    is_tight = by_node[tails] + lengths.data[:, None] <= (by_node * (1 + _TIE))[heads]
    edge, start = np.divmod(np.flatnonzero(is_tight), n_starts)
    tails, heads = tails[edge], heads[edge]
    leads_away = distances[start, tails] < distances[start, heads]
    place = np.empty(distances.shape, np.int32)
    places = np.arange(distances.size).reshape(distances.shape)
    np.put_along_axis(place, distances.argsort(axis=1), places, axis=1)
    pairs = place[start, heads][leads_away], place[start, tails][leads_away]
    system = sp.eye_array(distances.size, format="csc") - sp.csc_array(
        (np.ones(len(pairs[0])), pairs), shape=(distances.size, distances.size)
    )
    n_paths = spsolve_triangular(system, 1.0 * (places.ravel() % size == 0), unit_diagonal=True)
    each = np.divide(1, n_paths, out=np.zeros(len(n_paths)), where=n_paths > 0)
    onward = spsolve_triangular(system.T, each, lower=False, unit_diagonal=True)
    shares = n_paths * (onward - each)
    shares[::size] = 0
    return shares[place]
