"""The latent-variable graphical lasso (Chandrasekaran, Parrilo and Willsky 2012)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.backend import find_backend, missing_calls
from squicx.errors import InputError
from squicx.fit import Fit, LogDeterminant
from squicx.linalg import dense
from squicx.methods.base import Engine, FitTable, Method
from squicx.methods.latent.engine import LatentEngine
from squicx.methods.latent.loadings import loadings
from squicx.problem.correlations.base import Prepared
from squicx.problem.options import Options
from squicx.problem.samples import counted
from squicx.protocol.columns import ColumnKernels
from squicx.protocol.sparse import scaled
from squicx.protocol.types import Array
from squicx.runtime.run import Run

_SHOWN_FACTORS = 8


@dataclass(frozen=True)
class Latent(Method):
    """Minimises `-logdet (T - L) + tr S (T - L) + sum_ij alpha_ij |T_ij| + mu tr L`.

    It is a `method=` of `squicx.path`, `select` and `bootstrap`, with `squicx.latent`'s settings.

    Attributes:
        mu: The penalty on the positive semidefinite L.
        rank: The number of hidden factors, in place of `mu`.
    """

    name: ClassVar[str] = "latent"
    title = "the latent graphical lasso"
    has_log_determinant = True
    why_no_tests = (
        "Edge tests do not allow for hidden factors. Leave out fdr, or give the factors as "
        "covariates of a plain fit."
    )
    # A dense graph can stand in for the factors, so the two settle slowly.
    cheap_degree = 5.0
    mu: float | None = None
    rank: int | None = None

    def __post_init__(self) -> None:
        if self.mu is not None and self.rank is not None:
            raise InputError("mu and rank both set the number of hidden factors. Give only one.")
        if self.mu is not None:
            object.__setattr__(self, "mu", arguments.number("mu", self.mu, 0))
        if self.rank is not None:
            object.__setattr__(self, "rank", arguments.whole_number("rank", self.rank, 0))

    def check(self, options: Options) -> None:
        super().check(options)
        if lacking := missing_calls(find_backend(options.backend), (ColumnKernels,)):
            raise InputError(f"A latent fit needs {', '.join(lacking)}, which this backend lacks.")

    def engine(self, data: Prepared, options: Options, run: Run) -> Engine:
        if self.rank is not None and self.rank > (most := _largest_rank(data)):
            p, n = len(data.names), data.n_samples
            cause = counted(p, "variable") if most == p - 1 else f"{n:,} samples"
            raise InputError(
                f"rank={self.rank} is impossible: with {cause} there can be at most "
                f"{counted(most, 'hidden factor')}. Use a smaller rank."
            )
        return LatentEngine(self, data, options, run)

    def variants(self, engine: Any) -> list[Iterator[Self]]:
        """Without mu or a rank: the counted rank and larger ones, smaller ones, and none."""
        if self.mu is not None or self.rank is not None:
            return []
        counted, most = engine.rank, _largest_rank(engine.data)
        walks = range(counted, most + 1), range(counted - 1, 0, -1), range(min(counted, 1))
        return [(replace(self, rank=rank) for rank in walk) for walk in walks]

    def entry_levels(self, correlations: Array, left: Array, right: Array) -> Array:
        return np.abs(correlations) * left * right

    def n_parameters(self, fit: Fit) -> float:
        """The edges, and the loadings but for their rotation."""
        rank = fit.rank or 0
        return fit.n_edges + len(fit.names) * rank - rank * (rank - 1) // 2

    def covariance(self, fit: Fit) -> sp.csr_array:
        unit, scale = _with_unit_diagonal(fit)
        return scaled(sp.csr_array(dense.inverse(unit)), scale)

    def log_determinant(self, fit: Fit) -> LogDeterminant:
        unit, scale = _with_unit_diagonal(fit)
        return LogDeterminant(dense.log_determinant(unit) - 2 * float(np.log(scale).sum()))

    def loadings(self, fit: Fit) -> dict[str, Array]:
        return loadings(fit)

    def tables(self, fit: Fit) -> list[FitTable]:
        if not fit.rank:
            return []
        columns = loadings(fit)
        order = np.argsort(-columns["explained"], kind="stable")
        sentence = (
            f"The network is what remains with {counted(fit.rank, 'hidden factor')} held fixed. "
            f"Together the factors explain {columns['explained'].mean():.0%} of a variable's "
            "variance, on average. Each loading is a variable's correlation with a factor, and "
            "the variables that they explain best come first. Any rotation of the factors fits "
            "equally well, so one need not stand for a single cause. All are in loadings.csv."
        )
        hidden = {f"factor_{k + 1}" for k in range(_SHOWN_FACTORS, fit.rank)}
        shown = {
            "Variable" if name == "name" else name.replace("_", " ").capitalize(): column[order]
            for name, column in columns.items()
            if name not in hidden
        }
        return [FitTable("Hidden factors", sentence, shown, unshaded=("Explained",))]


def _largest_rank(data: Prepared) -> int:
    """S must keep a direction beyond the factors', whose eigenvalue gives mu."""
    p, n = len(data.names), data.n_samples
    return p - 1 if n is None else min(p - 1, n - 2)


def _with_unit_diagonal(fit: Fit) -> tuple[Array, Array]:
    """T - L on the scale where T has a unit diagonal, and what brings it there."""
    assert fit.low_rank is not None
    scale = fit.precision.diagonal() ** -0.5
    low_rank = fit.low_rank * scale[:, None]
    return scaled(fit.precision, scale).toarray() - low_rank @ low_rank.T, scale
