"""The one result type."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import scipy.sparse as sp

from squicx.problem.penalty import Alpha


class LogDeterminant(NamedTuple):
    value: float
    is_estimate: bool = False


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

    @cached_property
    def _logdet(self) -> LogDeterminant:
        if self._log_determinant is None:
            return LogDeterminant(0.0)
        return self._log_determinant(self.precision)
