"""The result of comparing two networks."""

import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from squicx.fit import EdgeList, Fit
from squicx.protocol.types import Array

if TYPE_CHECKING:
    import pandas as pd

# A permutation that gives the groups back must count as a tie, whatever the order of its sums.
_TIE = 1e-9

# Each edge's key `row * p + col`, and its partial correlation.
Graph = tuple[Array, Array]


def graph_of(fit: Fit) -> Graph:
    edges = EdgeList.of(fit.precision)
    return edges.rows.astype(np.int64) * len(fit.names) + edges.cols, edges.partial_correlation


def side_by_side(first: Graph, second: Graph) -> tuple[Array, Array]:
    """The sorted keys of the edges of either graph, and a row of weights for each graph."""
    keys = np.union1d(first[0], second[0])
    weights = np.zeros((2, len(keys)))
    for row, (own, values) in zip(weights, (first, second), strict=True):
        row[np.searchsorted(keys, own)] = values
    return keys, weights


def statistics(weights: Array) -> tuple[float, float]:
    """The difference in global strength, and the largest difference in an edge."""
    strengths = np.abs(weights).sum(axis=1)
    largest = np.abs(weights[0] - weights[1]).max(initial=0)
    return float(abs(strengths[0] - strengths[1])), float(largest)


def reaches(permuted: Array, observed: Array | float) -> Array:
    return permuted >= observed - _TIE


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """Two networks, and how often shuffled groups differ as much.

    A p-value is (1 + the permutations that differ at least as much) / (1 + permutations), and NaN
    if a limit came before any.

    Attributes:
        first, second: The groups' fits.
        groups: Their names.
        paired: Whether rows were swapped within pairs only.
        estimation: A sentence on how every network got its penalty.
        permuted: A row for each permutation: its `strength_difference` and `max_edge_difference`.
        edge_counts: For each edge of either fit, in the variables' order, how many permutations
            differ as much there. `edges()` is the way to read them.
        status: "finished", or what cut the run short: "max_seconds" or "interrupted".
        notes: Sentences on what was done to the data, and on how to read the result.
        warnings: Sentences on why the p-values may mislead, and on work that fell short.
    """

    first: Fit
    second: Fit
    groups: tuple[str, str]
    paired: bool
    estimation: str
    permuted: Array
    edge_counts: Array
    status: str = "finished"
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def permutations(self) -> int:
        """How many were made."""
        return len(self.permuted)

    @property
    def global_strengths(self) -> tuple[float, float]:
        """Each network's sum of absolute partial correlations, with each edge once."""
        first, second = np.abs(self._table[1]).sum(axis=1).tolist()
        return first, second

    @property
    def strength_difference(self) -> float:
        """The absolute difference of the `global_strengths`."""
        return statistics(self._table[1])[0]

    @property
    def strength_p_value(self) -> float:
        """For the hypothesis that the groups are alike, judged by `strength_difference`."""
        return float(self._p_values(reaches(self.permuted[:, 0], self.strength_difference).sum()))

    @property
    def max_edge_difference(self) -> float:
        """The largest absolute difference in a partial correlation."""
        return statistics(self._table[1])[1]

    @property
    def structure_p_value(self) -> float:
        """For the same hypothesis, judged by `max_edge_difference`."""
        return float(self._p_values(reaches(self.permuted[:, 1], self.max_edge_difference).sum()))

    def edges(self) -> "pd.DataFrame":
        """A row for each edge of either network, the smallest p-value first.

        `source` and `target`; its partial correlation in the `first` and the `second`, and their
        `difference`, first minus second; its `p_value`; the `q_value` of Benjamini and Hochberg;
        and the `familywise_p_value`, which holds it against each permutation's largest difference.
        Both corrections are over all pairs of variables, since the data chose the edges.
        """
        import pandas as pd

        (keys, weights), names = self._table, np.array(self.first.names, dtype=object)
        difference, p_values = weights[0] - weights[1], self._p_values(self.edge_counts)
        smaller = np.searchsorted(np.sort(self.permuted[:, 1]), np.abs(difference) - _TIE)
        source, target = names[np.array(np.divmod(keys, len(names)))]
        frame = pd.DataFrame({"source": source, "target": target})
        frame["first"], frame["second"], frame["difference"] = *weights, difference
        frame["p_value"], frame["q_value"] = p_values, _q_values(p_values, math.comb(len(names), 2))
        frame["familywise_p_value"] = self._p_values(self.permutations - smaller)
        return frame.iloc[np.lexsort((-np.abs(difference), p_values))].reset_index(drop=True)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the same files as the command line does. `squicx.load` reads them back."""
        from squicx.io.comparison import write_comparison

        write_comparison(self, folder)

    def __repr__(self) -> str:
        from squicx.report.comparison import comparison_text

        return comparison_text(self)

    @property
    def _table(self) -> tuple[Array, Array]:
        return side_by_side(graph_of(self.first), graph_of(self.second))

    def _p_values(self, counts: Any) -> Any:
        return (1 + counts) / (1 + self.permutations if self.permutations else math.nan)


def _q_values(p_values: Array, tests: int) -> Array:
    """The pairs without an edge in either network are tests too, each with a p-value of 1."""
    from scipy.stats import false_discovery_control

    if not len(p_values) or np.isnan(p_values).any():
        return p_values
    return np.minimum(false_discovery_control(p_values) * tests / len(p_values), 1)
