"""The covariance estimator with hidden factors."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from squicx.errors import InputError
from squicx.estimators.base import (
    SparseCovariance,
    interruptible_run,
    spec_of,
    warn_unless_converged,
)
from squicx.selection.criteria.auto import Auto
from squicx.selection.select import choose


@dataclass(eq=False, repr=False)
class LatentGraphicalLasso(SparseCovariance):
    """A sparse network under a few hidden factors. See `squicx.latent`.

    `alpha=None` chooses the penalty, and without `mu` and `rank` the factors are counted too.

    Attributes:
        location_, covariance_, precision_, n_iter_: As in scikit-learn. They describe the
            variables themselves, so `precision_` is T - L, and is dense.
        sparse_precision_: T, whose nonzero entries are the network, as an array.
        low_rank_: The p x r array whose product with its transpose is L.
        alpha_, mu_, rank_: The penalties and the number of factors, whether given or found.
        fit_: The `squicx.Fit`.
    """

    alpha: Any = None
    _: KW_ONLY
    mu: float | None = None
    rank: int | None = None
    covariance: str | None = None
    penalize_diagonal: bool = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the rows of `X`, or the matrix `X` if `covariance="precomputed"`."""
        if self.covariance is not None and (
            str(self.covariance) != "precomputed" or self.alpha is None
        ):
            raise InputError('covariance must be None, or "precomputed" together with an alpha.')
        spec = spec_of(self, "latent", mu=self.mu, rank=self.rank)
        samples, complaints = self._read(X), list[str]()
        with interruptible_run(spec) as run:
            session = self._session(samples, spec, run)
            if self.alpha is None:
                choice, complaints = choose(session, Auto())
                fit = choice.fit
            else:
                fit = session.fit(self.alpha)
        self._keep(fit, session)
        self.sparse_precision_, self.low_rank_ = fit.precision.toarray(), fit.low_rank
        self.alpha_, self.mu_, self.rank_ = fit.alpha, fit.mu, fit.rank
        warn_unless_converged(fit, complaints)
        return self
