"""The table of a fit's nodes, in the conventions of qgraph and networktools."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.fit import EdgeList, Fit
from squicx.graph.communities import communities, group_labels, is_quick
from squicx.graph.paths import path_centralities
from squicx.linalg.inverse_logdet import variance_inflation
from squicx.protocol.types import Array

if TYPE_CHECKING:
    import pandas as pd

# Each of these is about half a second of work, so that saving a fit stays quick.
_PATH_BUDGET = 8e6
_INVERSE_BUDGET = 2e10
_REMEDY = "fit.nodes(exact=True) takes the time to compute everything."


@dataclass
class NodeTable:
    """Columns with a value for each variable. One that is `left_out` holds NaN."""

    columns: dict[str, Array]
    estimated: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def measures(self) -> dict[str, Array]:
        """The columns that were computed."""
        absent = ("name", *self.left_out)
        return {name: values for name, values in self.columns.items() if name not in absent}

    @property
    def caveats(self) -> dict[str, list[str]]:
        return {"estimated": self.estimated, "left_out": self.left_out, "notes": self.notes}


def node_frame(fit: Fit, groups: Any, exact: bool) -> "pd.DataFrame":
    import pandas as pd

    arguments.flag("exact", exact)
    labels = group_labels(groups, fit.names, "communities")
    table = node_table(fit, EdgeList.of(fit.precision), labels, exact=exact)
    frame = pd.DataFrame(table.columns)
    frame.attrs = table.caveats
    return frame


def node_table(
    fit: Fit, edges: EdgeList, labels: Sequence[str] | None = None, *, exact: bool = False
) -> NodeTable:
    """`labels` stand in for the communities that would be found."""
    size = len(fit.names)
    table = NodeTable(
        {
            "name": np.array(fit.names, dtype=object),
            "degree": edges.degrees(size),
            "strength": strengths(edges, size),
            "expected_influence": expected_influences(edges, size),
        }
    )

    def add(names: tuple[str, ...], columns: Sequence[Array] | None) -> None:
        if columns is None:
            table.left_out += names
            columns = [np.full(size, np.nan) for _ in names]
        table.columns |= zip(names, columns, strict=True)

    paths = path_centralities(edges, size, math.inf if exact else _PATH_BUDGET)
    add(("closeness", "betweenness"), paths and (paths.closeness, paths.betweenness))
    shares = predictabilities(fit.precision, math.inf if exact else _INVERSE_BUDGET)
    add(("predictability",), None if shares is None else [shares])
    community = None if labels is None else np.array(labels, dtype=object)
    if community is None and (exact or is_quick(edges)):
        community = communities(edges, size) + 1
    add(
        ("community", "bridge_strength"),
        None if community is None else (community, bridge_strengths(edges, community)),
    )

    if paths and paths.starts:
        table.estimated += ["closeness", "betweenness"]
        table.notes.append(
            f"Closeness and betweenness are estimated from the paths that start at {paths.starts:,}"
            f" random variables of each large component. {_REMEDY}"
        )
    if table.left_out:
        names = ", ".join(table.left_out).replace("_", " ")
        table.notes.append(f"Left out, because the network is large: {names}. {_REMEDY}")
    if paths and len(edges.rows) and (apart := np.isnan(paths.closeness).sum()):
        table.notes.append(
            "The network is not connected. Closeness is measured within its largest component, "
            f"which leaves {apart:,} of {size:,} variables without one."
        )
    if shares is not None and (undefined := np.isnan(shares).sum()):
        table.notes.append(
            f"{undefined:,} of {size:,} variables have no predictability, because the estimate is "
            "not positive definite on their component."
        )
    return table


def strengths(edges: EdgeList, size: int) -> Array:
    return _sums(edges, np.abs(edges.partial_correlation), size)


def expected_influences(edges: EdgeList, size: int) -> Array:
    return _sums(edges, edges.partial_correlation, size)


def bridge_strengths(edges: EdgeList, community: Array) -> Array:
    """Each variable's strength over its edges to other communities than its own."""
    return strengths(edges.take(community[edges.rows] != community[edges.cols]), len(community))


def predictabilities(precision: sp.csr_array, budget: float = math.inf) -> Array | None:
    """The share of each variable's variance that its neighbours explain, by the graph alone.

    It never asks for `fit.covariance`, which a method may make of more than the graph.
    """
    inflation = variance_inflation(precision, budget)
    return None if inflation is None else np.maximum(1 - 1 / inflation, 0)


def _sums(edges: EdgeList, weights: Array, size: int) -> Array:
    sums = np.bincount(edges.rows, weights, size) + np.bincount(edges.cols, weights, size)
    return sums.astype(float, copy=False)  # Without any edge, numpy gives whole numbers.
