"""The part of a fit's graph that is drawn, with its communities and positions."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse as sp

from squicx.fit import EdgeList
from squicx.graph.communities import communities, is_quick
from squicx.graph.communities import group_labels as group_labels
from squicx.protocol.sparse import mirrored
from squicx.protocol.types import Array
from squicx.report.colours import CATEGORIES, UNGROUPED
from squicx.report.layout import positions, spacing
from squicx.report.words import counted

MAX_NODES = 600
_EDGES_PER_NODE = 8
# In a graph of up to this many variables, those without an edge are drawn too.
_SMALL = 100


@dataclass(frozen=True, eq=False)
class Network:
    """Node k is the variable `variables[k]`, and hubs come first. `edges` join nodes.

    Communities are numbered from the largest. A node without an edge has -1. A picture of a part
    may skip numbers.
    """

    variables: Array
    edges: EdgeList
    community: Array
    points: Array
    degrees: Array
    caption: str

    @cached_property
    def sizes(self) -> Array:
        """Each node's radius, as a share of the picture's height."""
        sizes = self._boldness * (0.4 + 0.6 * np.sqrt(self.degrees / self.degrees.max(initial=1)))
        if len(sizes) < 2:
            return sizes
        return sizes * min(0.2 * spacing(self.points) / np.median(sizes), 1)

    @property
    def _boldness(self) -> float:
        return min(0.3 / np.sqrt(max(len(self.variables), 1)), 0.028)

    def community_colours(self) -> list[str]:
        return [CATEGORIES[k % len(CATEGORIES)] if k >= 0 else UNGROUPED for k in self.community]

    def _edge_weights(self) -> Array:
        """How boldly to draw each edge, from 0 to 1."""
        weights = np.abs(self.edges.partial_correlation)
        return np.minimum(weights / np.quantile(weights, 0.98), 1) if weights.size else weights

    def edge_widths(self) -> Array:
        """In points, for a picture that is six inches high."""
        return 0.25 + 100 * self._boldness * (0.15 + self._edge_weights())

    def edge_opacities(self) -> Array:
        """The more edges there are, the more the weak ones fade."""
        faintest = np.clip(20 * max(len(self.edges.rows), 1) ** -0.65, 0.06, 0.4)
        return faintest + (0.8 - faintest) * self._edge_weights() ** 1.5


def hubs(edges: EdgeList, size: int) -> Array:
    """All variables, by their number of edges and then by the strength of those."""
    return np.lexsort((-edges.strengths(size), -edges.degrees(size)))


def drawn_network(edges: EdgeList, size: int, max_nodes: int = MAX_NODES) -> Network:
    degrees, ranking = edges.degrees(size), hubs(edges, size)
    n_linked = int(np.count_nonzero(degrees))
    variables = ranking if size <= min(_SMALL, max_nodes) else ranking[:n_linked]
    if n_linked > max_nodes:
        variables = variables[np.isin(variables, _around_hubs(edges, ranking, max_nodes))]
    inside = renumbered(edges, variables, size)
    drawn = _strongest(inside, len(variables), _EDGES_PER_NODE * max(max_nodes, MAX_NODES))
    # The whole graph's, as in the table of nodes, unless that has none.
    community = (
        communities(edges, size)[variables]
        if is_quick(edges)
        else communities(drawn, len(variables))
    )
    caption = _caption(size, n_linked, len(variables), len(edges.rows), len(drawn.rows))
    points = positions(drawn, community)
    return Network(variables, drawn, community, points, degrees[variables], caption)


def renumbered(edges: EdgeList, variables: Array, size: int) -> EdgeList:
    """The edges among `variables`, with their ends as places in that array."""
    place = np.full(size, -1, np.int32)
    place[variables] = np.arange(len(variables))
    edges = edges._replace(rows=place[edges.rows], cols=place[edges.cols])
    return edges.take((edges.rows >= 0) & (edges.cols >= 0))


def _around_hubs(edges: EdgeList, ranking: Array, max_nodes: int) -> list[int]:
    """Neighbourhoods of hubs. The strongest edges alone would be scattered pairs."""
    lengths = mirrored(edges.rows, edges.cols, 1 / np.abs(edges.partial_correlation), len(ranking))
    chosen: set[int] = set()
    for hub in map(int, ranking):
        room = min(max(max_nodes // 10, 10), max_nodes - len(chosen))
        if room == 0:
            break
        chosen.update(list(islice(_nearest(lengths, hub, chosen), room)))
    return list(chosen)


def _nearest(lengths: sp.csr_array, start: int, taken: set[int]) -> Iterator[int]:
    """Dijkstra's order from `start`, over the variables that are not yet taken."""
    frontier, reached = [(0.0, start)], set(taken)
    while frontier:
        distance, variable = heapq.heappop(frontier)
        if variable not in reached:
            reached.add(variable)
            yield variable
            row = slice(*lengths.indptr[variable : variable + 2])
            for length, other in zip(lengths.data[row], lengths.indices[row], strict=True):
                heapq.heappush(frontier, (distance + length, int(other)))


def _strongest(edges: EdgeList, size: int, limit: int) -> EdgeList:
    """At most `limit` edges, among them each node's strongest."""
    order = np.arange(len(edges.rows))
    first = np.full(size, len(order))
    for ends in (edges.rows, edges.cols):
        np.minimum.at(first, ends, order)
    return edges.take(np.sort(np.argsort(~np.isin(order, first), kind="stable")[:limit]))


def _caption(size: int, n_linked: int, n_nodes: int, n_edges: int, n_drawn: int) -> str:
    variables, edges = counted(size, "variable"), counted(n_edges, "edge")
    if n_edges == 0:
        return "There are no edges to draw."
    if n_nodes < n_linked:
        return (
            f"This is a part of the network: {n_nodes:,} of {variables} and {n_drawn:,} of "
            f"{edges}, taken from the largest hubs and the variables most tightly linked to them."
        )
    shown = "every edge" if n_drawn == n_edges else f"the strongest {n_drawn:,} of {edges}"
    if n_nodes == size:
        return f"The picture shows all {variables} and {shown}."
    alone = counted(size - n_nodes, "variable")
    return f"The picture shows {shown}, and leaves out {alone} with none."


def group_colours(labels: Sequence[str]) -> dict[str, str]:
    """Colours for the largest groups. The others are left to `UNGROUPED`."""
    largest = Counter(filter(None, labels)).most_common(len(CATEGORIES))
    return {label: colour for (label, _), colour in zip(largest, CATEGORIES, strict=False)}
