"""The Louvain method (Blondel et al. 2008). networkx has it, but is slow to import."""

import numpy as np
import scipy.sparse as sp

from squicx.fit import EdgeList
from squicx.protocol.sparse import mirrored
from squicx.protocol.types import Array


def communities(edges: EdgeList, size: int) -> Array:
    """Each node's community, numbered from the largest. A node without an edge has -1."""
    community = np.full(size, -1)
    linked = np.flatnonzero(edges.degrees(size))
    if not linked.size:
        return community
    graph = mirrored(edges.rows, edges.cols, np.abs(edges.partial_correlation), size)
    graph, labels = graph[linked][:, linked], np.arange(len(linked))
    while (joined := _local_moves(graph)).max() + 1 < len(joined):
        members = sp.csr_array((np.ones(len(joined)), (np.arange(len(joined)), joined)))
        graph, labels = sp.csr_array(members.T @ graph @ members), joined[labels]
    community[linked] = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
    return community


def _local_moves(graph: sp.csr_array) -> Array:
    """From single nodes, move each to the community where modularity gains most, until none do."""
    graph = graph / graph.sum()
    rows = graph.tolil()
    strengths = graph.sum(axis=1).tolist()
    labels, totals = list(range(len(strengths))), strengths.copy()
    order = np.random.default_rng(0).permutation(len(labels)).tolist()
    has_moved = True
    while has_moved:
        has_moved = False
        for node in order:
            own, strength = labels[node], strengths[node]
            # The head start keeps rounding errors from moving a node to and fro.
            links = {own: 1e-12}
            for other, weight in zip(rows.rows[node], rows.data[node], strict=True):
                if other != node:
                    links[labels[other]] = links.get(labels[other], 0.0) + weight
            totals[own] -= strength
            _, best = max((link - strength * totals[k], k) for k, link in links.items())
            totals[best] += strength
            labels[node] = best
            has_moved |= best != own
    return np.unique(labels, return_inverse=True)[1]
