"""The one result type."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx import registry
from squicx.errors import InputError
from squicx.problem.options import Settings, plain
from squicx.problem.penalty import Alpha
from squicx.problem.regression import Centre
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

    def values_of(self, by_pair: dict[str, sp.csr_array]) -> dict[str, Array]:
        """Each matrix's entries at these edges."""
        return {
            name: matrix[self.rows, self.cols] if len(self.rows) else np.empty(0)
            for name, matrix in by_pair.items()
        }

    def columns(self, names: list[str]) -> dict[str, Array]:
        labels = np.array(names, dtype=object)
        return {
            "source": labels[self.rows],
            "target": labels[self.cols],
            "partial_correlation": self.partial_correlation,
            "precision": self.precision,
        }


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Settings):
    """A sparse precision matrix, and the evidence that it is optimal.

    It also has the options that shaped it, such as `tol` and `standardize`. Its `solver`,
    `backend` and `correlation` are the names of those that were asked for.

    Attributes:
        precision: The estimate, symmetric and in the data's own units.
        names, n_samples: The variables' names, and the number of samples if it is known.
        alpha: The penalty, as it was given.
        method: The method's name, such as "glasso".
        method_object: The method, with its own settings. Provisional.
        omega, ridge: CONCORD's minimiser and ridge. None and 0 for the graphical lasso.
        low_rank: A latent fit's p x r array, whose product with its transpose is L. Then
            `precision` is the sparse part T, and the variables' own precision matrix is T - L.
        mu: A latent fit's penalty on L, whether given or implied by its rank.
        custom: For a solver or correlation that was given as an object, how it is written.
        status: "converged", or what ended the run: "max_iter", "max_seconds", "max_memory",
            "interrupted" or "stalled".
        kkt: The largest violation of the optimality conditions by `precision`.
        certificate: "exact" if `kkt` covers every entry, "sampled" if it covers the columns
            that look worst and some random ones.
        asked_certificate: The option `certificate`, as it was given.
        n_iter: The number of iterations.
        history: For each iteration, a dict of `iteration`, `objective`, `kkt`, `step` and the
            entries per row `nnz_precision`, `nnz_factor` and `nnz_covariance`. What a solver
            does not compute is NaN.
        timings: Seconds by phase, and their `total`.
        ran: How many variables each algorithm solved in the end.
        notes: Sentences on what was done to the data, and on fallbacks.
        warnings: Sentences on why the edges may not be real, such as a few rows that make them.
        shortfalls: Sentences on what fell short in the search, tests, refit or bootstrap that it
            came from, such as a time limit. `converged` is about this one fit alone.
        reason: Sentences on how its penalty was chosen. Empty if that was given.
        centre: The samples' mean and their regression on any covariates, which `score` takes off
            new rows. Provisional.
        matrices: The method's other matrices, by name.
        edge_columns: Further columns of `edges()`, each a sparse matrix of a value by pair.
        ranks: The number of MPI processes.
    """

    precision: sp.csr_array
    names: list[str]
    n_samples: int | None
    alpha: Alpha
    method_object: Any
    status: str
    kkt: float
    certificate: str
    n_iter: int
    history: list[dict[str, float]]
    timings: dict[str, float]
    ran: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    shortfalls: tuple[str, ...] = ()
    reason: str = ""
    centre: Centre | None = None
    matrices: dict[str, sp.csr_array] = field(default_factory=dict)
    edge_columns: dict[str, sp.csr_array] = field(default_factory=dict)
    ranks: int = 1
    asked_certificate: str = "auto"
    custom: dict[str, str] = field(default_factory=dict)
    method: str = ""
    ridge: float = 0.0
    omega: sp.csr_array | None = None
    low_rank: Array | None = None
    mu: float | None = None
    # The objective but for any log determinant, which is costly at large p and often not wanted.
    _objective_offset: float

    def __post_init__(self) -> None:
        self.method = self.method or self.method_object.name
        self.ridge = self.ridge or float(getattr(self.method_object, "ridge", 0))
        if self.omega is not None:
            self.matrices = self.matrices | {"omega": self.omega}
        self.omega = self.matrices.get("omega")

    @property
    def settings(self) -> dict[str, Any]:
        """The method, its own settings and the options, as plain values."""
        own = asdict(self.method_object) | {"ridge": self.ridge}
        own = {name: v.tolist() if hasattr(v, "tolist") else v for name, v in own.items()}
        # One that was left for the fit to find is among its outcomes.
        own = {name: v for name, v in own.items() if v is not None or name not in self.factor_facts}
        return {"method": self.method_object.name, **plain(self), **own}

    @property
    def rank(self) -> int | None:
        """The number of hidden factors. None unless it is a latent fit."""
        return None if self.low_rank is None else self.low_rank.shape[1]

    @property
    def factor_facts(self) -> dict[str, Any]:
        """A latent fit's `rank` and `mu`, as summary.json has them."""
        return {} if self.low_rank is None else {"rank": self.rank, "mu": self.mu}

    @property
    def marginal_precision(self) -> sp.csr_array:
        """The variables' own precision matrix: `precision`, less any low-rank part."""
        if self.low_rank is None or not self.rank:
            return self.precision
        return sp.csr_array(self.precision.toarray() - self.low_rank @ self.low_rank.T)

    @property
    def covariates(self) -> list[str]:
        """The names of those that were removed first."""
        return self.centre.coding.names if self.centre and self.centre.coding else []

    @property
    def converged(self) -> bool:
        """Whether a minimum exists and `kkt <= tol`."""
        return self.status == "converged"

    @cached_property
    def covariance(self) -> sp.csr_array:
        """The inverse of `marginal_precision`. Small entries are dropped only at large p."""
        return self.method_object.covariance(self)

    @property
    def log_determinant(self) -> float:
        """That of `marginal_precision`, or minus infinity if it is not positive definite."""
        return self._logdet.value

    @property
    def objective(self) -> float:
        """The value that was minimised; that of the standardised problem if `standardize`."""
        has_logdet = self.method_object.has_log_determinant
        return self._objective_offset - (self.log_determinant if has_logdet else 0.0)

    @property
    def objective_is_estimate(self) -> bool:
        """Whether the log determinant was too costly to factorise and had to be estimated."""
        return self.method_object.has_log_determinant and self._logdet.is_estimate

    @property
    def n_edges(self) -> int:
        """The number of pairs of variables with a nonzero entry in `precision`."""
        nonzero = np.count_nonzero(self.precision.data)
        return int(nonzero - np.count_nonzero(self.precision.diagonal())) // 2

    def pairs(self) -> tuple[Array, Array]:
        """The two variables of each edge by index, with row < col, in the variables' order."""
        rows, cols = row_indices(self.precision), self.precision.indices.astype(np.int32)
        is_edge = (rows < cols) & (self.precision.data != 0)
        return rows[is_edge], cols[is_edge]

    def partial_correlations(self) -> sp.csr_array:
        """Each pair's correlation given all other variables, with ones on the diagonal."""
        matrix = -scaled(self.precision, self.precision.diagonal() ** -0.5)
        matrix.data[row_indices(matrix) == matrix.indices] = 1
        return matrix

    def edges(self) -> "pd.DataFrame":
        """`source`, `target`, `partial_correlation` and `precision`, the strongest edge first."""
        import pandas as pd

        edges = EdgeList.of(self.precision)
        return pd.DataFrame(edges.columns(self.names) | edges.values_of(self.edge_columns))

    def nodes(self, communities: Any = None, *, exact: bool = False) -> "pd.DataFrame":
        """A row for each variable, in their order, with its centralities.

        The columns are `name`, `degree`, `strength`, `expected_influence`, `closeness`,
        `betweenness`, `predictability`, `community` and `bridge_strength`. Closeness is NaN
        outside the largest component. Communities are numbered from 1, the largest first, and a
        variable without an edge has 0.

        Args:
            communities: Your own: a label for each variable, in their order or by name.
            exact: Compute every column exactly, however long that takes. Otherwise a large
                graph's costly columns are estimated or NaN, and `attrs` names them under
                `estimated` and `left_out`. nodes.csv turns to that sooner.
        """
        from squicx.graph.nodes import node_frame

        return node_frame(self, communities, exact)

    def loadings(self) -> "pd.DataFrame":
        """A latent fit's `name`, `factor_1` and so on, and `explained`, for each variable.

        A loading is a variable's correlation with a hidden factor, and `explained` is the share
        of its variance that all the factors account for.
        """
        import pandas as pd

        if self.low_rank is None:
            raise InputError("Only a fit with hidden factors has loadings. Use squicx.latent.")
        return pd.DataFrame(self.method_object.loadings(self))

    def score(self, data: Any, covariates: Any = None) -> float:
        """The mean Gaussian log-likelihood of new rows. Higher is better.

        They are centred on the mean that the fit saw, or on their own if it has none. Ranks and
        log-ratios are taken within the new rows. A fit that removed covariates needs theirs too,
        as columns of `data` or as `covariates`.
        """
        from squicx.selection.held_out import score

        return score(self, data, covariates)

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

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        exports: bool = True,
        bootstrap: "pd.DataFrame | None" = None,
        data_name: str | None = None,
    ) -> None:
        """Write the same files as the command line does. `squicx.load` reads them back.

        `exports=False` leaves out edges.csv, nodes.csv, graph.graphml and report.html.
        `bootstrap` is a table from `squicx.bootstrap`, whose columns and warnings are then saved
        too. `data_name` is what the report calls the data.
        """
        from squicx.io.results import save

        save(self, folder, exports, bootstrap, data_name)

    def __repr__(self) -> str:
        from squicx.report.words import fit_text

        return fit_text(self)

    def _repr_html_(self) -> str:
        from squicx.report.page import notebook_html

        return notebook_html(self)

    @cached_property
    def _logdet(self) -> LogDeterminant:
        return self.method_object.log_determinant(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "method_object" not in state:  # A pickle of the first release.
            method = registry.build("method", state["method"], state)
            matrices = {} if state["omega"] is None else {"omega": state["omega"]}
            gone = {"_invert", "_log_determinant", "_logdet"}
            state = {name: value for name, value in state.items() if name not in gone}
            state |= {
                "method_object": method,
                "matrices": matrices,
                "edge_columns": {},
                "custom": {},
                "warnings": [],
            }
        vars(self).update(state)


def pairs_in(table: "pd.DataFrame", names: list[str]) -> tuple[Array, Array]:
    """A table's `source` and `target` by index."""
    import pandas as pd

    rows, cols = (pd.Index(names).get_indexer(table[end]) for end in ("source", "target"))
    return rows.astype(np.int32), cols.astype(np.int32)


def with_columns(fit: Fit, table: "pd.DataFrame", names: Iterable[str]) -> Fit:
    """The fit with these columns of a table of pairs among those of its edges."""
    pairs = pairs_in(table, fit.names)
    columns = {
        name: sp.csr_array((table[name].to_numpy(), pairs), shape=fit.precision.shape)
        for name in names
    }
    return replace(fit, edge_columns=fit.edge_columns | columns)


def with_bootstrap(fit: Fit, table: "pd.DataFrame") -> Fit:
    """The fit with the columns of a table from `squicx.bootstrap`, and with all that it said."""
    columns = ("frequency", "lower", "upper")
    if not {"source", "target", *columns} <= {*getattr(table, "columns", ())}:
        raise InputError("bootstrap must be the table that squicx.bootstrap returns.")
    rows, cols = pairs_in(table, fit.names)
    if (rows < 0).any() or (rows >= cols).any():
        raise InputError("The bootstrap is of other variables than the fit's, or in another order.")

    def joined(name: str) -> list[str]:
        return [*dict.fromkeys([*getattr(fit, name), *table.attrs.get(name, ())])]

    return replace(
        with_columns(fit, table, columns),
        notes=joined("notes"),
        warnings=joined("warnings"),
        shortfalls=(*joined("shortfalls"),),
    )
