"""The one result type."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.problem.penalty import Alpha
from squicx.protocol.sparse import row_indices, scaled
from squicx.protocol.types import Array

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


class LogDeterminant(NamedTuple):
    value: float
    is_estimate: bool = False


class EdgeList(NamedTuple):
    """Each edge once, with row < col, the strongest first."""

    rows: Array
    cols: Array
    partial_correlation: Array
    precision: Array

    @classmethod
    def of(cls, precision: sp.csr_array) -> "EdgeList":
        rows, cols, values = row_indices(precision), precision.indices, precision.data
        is_edge = (rows < cols) & (values != 0)
        rows, cols, values = rows[is_edge], cols[is_edge], values[is_edge]
        scale = precision.diagonal() ** -0.5
        partial = -values * (scale[rows] * scale[cols])
        return cls(rows, cols, partial, values).take(np.argsort(-np.abs(partial), kind="stable"))

    def take(self, which: Array | slice) -> "EdgeList":
        return EdgeList(*(column[which] for column in self))

    def degrees(self, size: int) -> Array:
        return np.bincount(self.rows, minlength=size) + np.bincount(self.cols, minlength=size)

    def strengths(self, size: int) -> Array:
        """Each variable's sum of absolute partial correlations."""
        weights = np.abs(self.partial_correlation)
        return np.bincount(self.rows, weights, size) + np.bincount(self.cols, weights, size)

    def columns(self, names: list[str]) -> dict[str, Array]:
        labels = np.array(names, dtype=object)
        return {
            "source": labels[self.rows],
            "target": labels[self.cols],
            "partial_correlation": self.partial_correlation,
            "precision": self.precision,
        }


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """A sparse precision matrix, and the evidence that it is optimal.

    Attributes:
        precision: The estimate, symmetric and in the data's own units.
        names: The variables' names.
        alpha: The penalty, as it was given.
        status: "converged", or what ended the run: "max_iter", "max_seconds", "max_memory",
            "interrupted" or "stalled".
        kkt: The largest violation of the optimality conditions by `precision`.
        certificate: "exact" if `kkt` covers every entry, "sampled" if it covers the columns
            that look worst and some random ones.
        history: For each iteration, a dict of `iteration`, `objective`, `kkt`, `step` and the
            entries per row `nnz_precision`, `nnz_factor` and `nnz_covariance`. What a solver
            does not compute is NaN.
        timings: Seconds by phase, and their `total`.
        solver: The solver that was asked for.
        ran: How many variables each method solved in the end.
        notes: Sentences on what was done to the data, and on fallbacks.
        omega: CONCORD's minimiser. None for the graphical lasso.
        ranks: The number of MPI processes.
    """

    precision: sp.csr_array
    names: list[str]
    n_samples: int | None
    alpha: Alpha
    method: str
    solver: str
    backend: str
    tol: float
    standardize: bool
    penalize_diagonal: bool
    status: str
    kkt: float
    certificate: str
    n_iter: int
    history: list[dict[str, float]]
    timings: dict[str, float]
    ran: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    omega: sp.csr_array | None = None
    ridge: float = 0.0
    correlation: str = "pearson"
    missing: str = "raise"
    ranks: int = 1
    # Both are costly at large p, so the solver hands over how to get them. They must pickle.
    _invert: Callable[[sp.csr_array], sp.csr_array]
    _log_determinant: Callable[[sp.csr_array], LogDeterminant] | None
    # The objective is this, less the log determinant of `precision` if there is a way to get it.
    _objective_offset: float

    @property
    def converged(self) -> bool:
        """Whether a minimum exists and `kkt <= tol`."""
        return self.status == "converged"

    @cached_property
    def covariance(self) -> sp.csr_array:
        """The inverse of `precision`. Small entries are dropped only at large p."""
        return self._invert(self.precision)

    @property
    def objective(self) -> float:
        """The value that was minimised; that of the standardised problem if `standardize`."""
        return self._objective_offset - self._logdet.value

    @property
    def objective_is_estimate(self) -> bool:
        """Whether the log determinant was too costly to factorise and had to be estimated."""
        return self._logdet.is_estimate

    @property
    def n_edges(self) -> int:
        """The number of pairs of variables with a nonzero entry in `precision`."""
        nonzero = np.count_nonzero(self.precision.data)
        return int(nonzero - np.count_nonzero(self.precision.diagonal())) // 2

    def partial_correlations(self) -> sp.csr_array:
        """Each pair's correlation given all other variables, with ones on the diagonal."""
        matrix = -scaled(self.precision, self.precision.diagonal() ** -0.5)
        matrix.data[row_indices(matrix) == matrix.indices] = 1
        return matrix

    def edges(self) -> "pd.DataFrame":
        """`source`, `target`, `partial_correlation` and `precision`, the strongest edge first."""
        import pandas as pd

        return pd.DataFrame(EdgeList.of(self.precision).columns(self.names))

    def to_networkx(self) -> "nx.Graph":
        """The graph of all variables, by name.

        Edges have `partial_correlation`, its absolute value `weight`, and `precision`.
        """
        import networkx as nx

        columns = EdgeList.of(self.precision).columns(self.names).values()
        graph = nx.Graph()
        graph.add_nodes_from(self.names)
        graph.add_edges_from(
            (source, target, {"weight": abs(r), "partial_correlation": r, "precision": entry})
            for source, target, r, entry in zip(*(c.tolist() for c in columns), strict=True)
        )
        return graph

    def save(self, folder: str | os.PathLike[str], *, exports: bool = True) -> None:
        """Write the same files as the command line does. `squicx.load` reads them back.

        `exports=False` leaves out edges.csv, graph.graphml and report.html.
        """
        from squicx.io.results import write_results

        write_results(self, folder, exports=exports)

    def __repr__(self) -> str:
        from squicx.report.words import fit_text

        return fit_text(self)

    def _repr_html_(self) -> str:
        from squicx.report.page import notebook_html

        return notebook_html(self)

    @cached_property
    def _logdet(self) -> LogDeterminant:
        if self._log_determinant is None:
            return LogDeterminant(0.0)
        return self._log_determinant(self.precision)
