"""From a graph to parcels, and how good they are. A vertex in no parcel has `NO_PARCEL`."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, dijkstra

from squicx.protocol.types import Array
from squicx_experiments.cases.scans import NO_PARCEL

_TILE_CELLS = 2**22


def strongest_correlations(series: Array, edges: int) -> sp.csr_array:
    """The graph of the largest absolute correlations, found a strip at a time."""
    centred = series - series.mean(axis=0)
    unit = (centred / np.linalg.norm(centred, axis=0)).T.astype(np.float32, order="C")
    size = len(unit)
    places, values, floor = np.empty(0, np.int64), np.empty(0), 0.0
    step = max(_TILE_CELLS // size, 1)
    for start in range(0, size, step):
        strip = np.triu(np.abs(unit[start : start + step] @ unit[start:].T), 1)
        rows, cols = np.nonzero(strip > floor)
        places = np.append(places, (rows + start) * size + cols + start)
        values = np.append(values, strip[rows, cols])
        if len(values) > edges:
            kept = np.argpartition(-values, edges)[:edges]
            places, values, floor = places[kept], values[kept], values[kept].min(initial=1.0)
    upper = sp.csr_array((values, np.divmod(places, size)), shape=(size, size))
    return upper + upper.T


def louvain(graph: sp.csr_array, resolution: float, seed: int) -> Array:
    labels = np.full(graph.shape[0], NO_PARCEL)
    if graph.nnz:
        upper, network = sp.triu(graph, 1, format="coo"), nx.Graph()
        columns = upper.row.tolist(), upper.col.tolist(), upper.data.tolist()
        network.add_weighted_edges_from(zip(*columns, strict=True))
        found = nx.community.louvain_communities(network, resolution=resolution, seed=seed)
        for parcel, members in enumerate(found):
            labels[list(members)] = parcel
    return labels


def smoothed_degree(graph: sp.csr_array, mesh: sp.csr_array, rounds: int) -> Array:
    degree = (graph != 0).sum(axis=1).astype(float)
    for _ in range(rounds):
        degree = (degree + mesh @ degree) / (1 + mesh.sum(axis=1))
    return degree


def persistence(height: Array, mesh: sp.csr_array, count: int) -> Array:
    """The basins of the `count` most persistent peaks of a function on the mesh.

    A peak's persistence is its height above the pass that first joins it to a higher one. A lesser
    peak's basin goes to the parcel across that pass. Each piece of the mesh keeps a peak.
    """
    peak = np.full(len(height), NO_PARCEL)
    hills = nx.utils.UnionFind()
    tops: dict[int, int] = {}
    rank = np.argsort(np.argsort(-height, kind="stable"))
    passes = []
    for vertex in np.argsort(rank).tolist():
        around = mesh.indices[mesh.indptr[vertex] : mesh.indptr[vertex + 1]]
        above = sorted(around[rank[around] < rank[vertex]].tolist(), key=rank.__getitem__)
        peak[vertex] = own = int(peak[above[0]]) if above else vertex
        tops.setdefault(hills[own], own)
        for other in peak[above].tolist():
            if hills[own] != hills[other]:
                high, low = sorted((tops[hills[own]], tops[hills[other]]), key=rank.__getitem__)
                passes.append((height[low] - height[vertex], own, other))
                hills.union(own, other)
                tops[hills[own]] = high
    parcels = nx.utils.UnionFind()
    for _, own, other in sorted(passes)[: max(len(np.unique(peak)) - count, 0)]:
        parcels.union(own, other)
    return np.unique([parcels[each] for each in peak.tolist()], return_inverse=True)[1]


def at_random(mesh: sp.csr_array, count: int, rng: np.random.Generator) -> Array:
    """Parcels that know the mesh but no data: each vertex joins the nearest random seed."""
    if not count:
        return np.full(mesh.shape[0], NO_PARCEL)
    seeds = rng.choice(mesh.shape[0], count, replace=False)
    nearest = dijkstra(mesh, indices=seeds, min_only=True, return_predecessors=True)[2]
    return np.maximum(nearest, NO_PARCEL)


def count(labels: Array) -> int:
    return len(np.unique(labels[labels != NO_PARCEL]))


def matched_jaccard(first: Array, second: Array) -> float:
    """The mean Jaccard index of parcels that are matched one to one, weighted by their size.

    Unmatched parcels, and vertices without a parcel, count as zero.
    """
    (names_a, a), (names_b, b) = (np.unique(x, return_inverse=True) for x in (first, second))
    shared = sp.coo_array((np.ones(len(a)), (a, b))).toarray()
    sizes = shared.sum(axis=1)[:, None] + shared.sum(axis=0)
    worth = shared / (sizes - shared) * sizes / (2 * len(a))
    worth = worth[names_a != NO_PARCEL][:, names_b != NO_PARCEL]
    return float(worth[linear_sum_assignment(worth, maximize=True)].sum())


def contiguity(labels: Array, mesh: sp.csr_array) -> float:
    """The share of the vertices that lie in the largest connected piece of their parcel."""
    rows, cols = mesh.nonzero()
    inside = labels[rows] == labels[cols]
    links = sp.csr_array((inside[inside], (rows[inside], cols[inside])), shape=mesh.shape)
    pieces = connected_components(links, directed=False)[1]
    parcels = np.unique(labels[labels != NO_PARCEL])
    return sum(int(np.bincount(pieces[labels == each]).max()) for each in parcels) / len(labels)
