"""Communities: a user's own, or by the Louvain method (Blondel et al. 2008).

networkx has that method, but is slow to import.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.fit import EdgeList
from squicx.protocol.sparse import mirrored
from squicx.protocol.types import Array

# So many edges take about half a second.
_QUICK_UP_TO = 50_000


def is_quick(edges: EdgeList) -> bool:
    """Whether the communities of a whole graph are found unasked."""
    return len(edges.rows) <= _QUICK_UP_TO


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


def group_labels(groups: Any, names: Sequence[str], argument: str = "groups") -> list[str] | None:
    """One label for each variable, from a sequence in their order or a mapping by name."""
    if groups is None:
        return None
    if hasattr(groups, "items"):
        by_name: Mapping[str, Any] = {str(name): label for name, label in groups.items()}
        if not by_name.keys().isdisjoint(names):
            return [str(by_name.get(name, "")) for name in names]
    if (
        isinstance(groups, str | Mapping)
        or not hasattr(groups, "__len__")
        or len(groups) != len(names)
    ):
        raise InputError(
            f"{argument} must give a label to each of the {len(names):,} variables, in their "
            f"order or by name ({', '.join(names[:3])}, ...)."
        )
    return [str(label) for label in groups]
