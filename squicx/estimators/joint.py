"""The joint graphical lasso, with the groups as `y`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from squicx.errors import InputError
from squicx.estimators.base import Solving, named_samples, spec_of, warn_unless_converged
from squicx.grouped.api import fit_groups
from squicx.grouped.score import JointCriterion
from squicx.problem.groups import as_groups
from squicx.protocol.types import Array


@dataclass(eq=False, repr=False)
class JointGraphicalLasso(Solving, BaseEstimator):
    """A network for each value of `y`. The arguments are those of `squicx.joint`.

    Attributes:
        groups_: The values of `y`, sorted, which is their order under the penalty "ordered".
        location_, covariance_, precision_: As in scikit-learn, but stacked by group.
        alpha_, beta_: The penalties, which are chosen where they were None.
        fit_: The `squicx.JointFit`.
    """

    alpha: Any = 0.01
    beta: float | None = 0.01
    _: KW_ONLY
    penalty: str = "group"
    weights: str = "equal"
    fuse_diagonal: bool = False
    penalize_diagonal: bool = False
    standardize: bool = False
    verbose: bool = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the rows of `X`, each in its group `y`."""
        X, y = validate_data(self, X, y, ensure_min_features=2, ensure_min_samples=2)
        own = {
            name: getattr(self, name) for name in ("beta", "penalty", "weights", "fuse_diagonal")
        }
        spec, samples = spec_of(self, "joint", **own), named_samples(self, X)
        self.groups_ = np.unique(y)
        rows = {group: np.flatnonzero(y == group) for group in self.groups_.tolist()}
        groups = as_groups({group: samples.take(own) for group, own in rows.items()})
        fit, complaints = fit_groups(
            groups, spec.method, spec.options, self.alpha, JointCriterion()
        )
        if "interrupted" in (fit.status, fit.choice and fit.choice.status):
            raise KeyboardInterrupt
        self.fit_, self.alpha_, self.beta_, self.n_iter_ = (
            fit,
            fit.alpha,
            fit.beta,
            max(fit.n_iter, 1),
        )
        self.location_ = np.array([X[own].mean(axis=0, dtype=float) for own in rows.values()])
        self.precision_ = np.array([own.precision.toarray() for own in fit.values()])
        self.covariance_ = np.array([own.covariance.toarray() for own in fit.values()])
        warn_unless_converged(fit.worst, complaints)
        return self

    def score(self, X: Any, y: Any) -> float:
        """The mean Gaussian log-likelihood of the rows of `X`, each under its group's model."""
        check_is_fitted(self)
        X, y = validate_data(self, X, y, reset=False)
        if len(unknown := np.setdiff1d(y, self.groups_)):
            raise InputError(f"The fit never saw the group {unknown.tolist()[0]!r}.")
        total = sum(self._log_likelihood(k, X[y == group]) for k, group in enumerate(self.groups_))
        return float(total / len(X))

    def _log_likelihood(self, k: int, X: Array) -> float:
        centred, T = X - self.location_[k], self.precision_[k]
        constant = np.linalg.slogdet(T)[1] - len(T) * np.log(2 * np.pi)
        return (len(X) * constant - np.vdot(centred @ T, centred)) / 2
