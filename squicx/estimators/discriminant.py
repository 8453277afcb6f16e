"""Linear discriminant analysis with a sparse precision matrix."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from squicx import arguments
from squicx.errors import InputError
from squicx.estimators.base import (
    Solving,
    interruptible_run,
    named_samples,
    spec_of,
    warn_unless_converged,
)
from squicx.problem.checks import is_constant
from squicx.protocol.types import Array
from squicx.selection.resampling import Subsample
from squicx.selection.spec import stored


@dataclass(eq=False, repr=False)
class SparseLDA(Solving, ClassifierMixin, BaseEstimator):
    """Gaussian classes that share one sparse precision matrix (Eftekhari et al. 2021, 6.2).

    The matrix is the graphical lasso's, of the pooled within-class covariance on the correlation
    scale. No p x p array is formed.

    Args:
        alpha: The penalty. None means 2 sqrt(log p / n).
        priors: The classes' probabilities, in sorted order. None means their shares of the rows.
        tol, max_iter, certificate, penalize_diagonal, solver, backend, threads: As for
            `squicx.glasso`.

    Attributes:
        classes_, priors_, means_, coef_, intercept_: As in scikit-learn's discriminant analysis.
        alpha_: The penalty that was used.
        precision_: A p x p `csr_array`, in the data's units.
        fit_: The `squicx.Fit` of the variables that vary within a class.
    """

    alpha: float | None = None
    _: KW_ONLY
    priors: Any = None
    penalize_diagonal: bool = False

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the classes `y` of the rows of `X`."""
        X, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, labels, counts = np.unique(y, return_inverse=True, return_counts=True)
        if len(counts) < 2:
            raise InputError("The labels hold one class. Telling classes apart takes at least 2.")
        n, p = X.shape
        alpha = 2 * math.sqrt(math.log(p) / n) if self.alpha is None else self.alpha
        self.alpha_ = arguments.number("alpha", alpha, 0, from_low=True)
        self.priors_ = self._checked_priors(counts)
        groups = [X[labels == k] for k in range(len(counts))]
        self.means_ = np.array([group.mean(axis=0) for group in groups])
        residuals = X - self.means_[labels]
        residuals[:, np.all([is_constant(group) for group in groups], axis=0)] = 0
        self._fit_precision(X, residuals)
        self._fit_rule(X.mean(axis=0))
        warn_unless_converged(self.fit_)
        return self

    def _checked_priors(self, counts: Array) -> Array:
        try:
            priors = np.asarray(counts if self.priors is None else self.priors, dtype=float)
        except (TypeError, ValueError):
            priors = np.empty(0)
        if priors.shape != counts.shape or not (np.isfinite(priors) & (priors > 0)).all():
            raise InputError(
                f"priors must be {len(counts)} positive numbers, one for each class, "
                f"not {self.priors!r}."
            )
        return priors / priors.sum()

    def _fit_precision(self, X: Array, residuals: Array) -> None:
        if not residuals.any():
            raise InputError("No variable varies within a class. Give the classes more samples.")
        spec = spec_of(self, "glasso", standardize=True)
        with interruptible_run(spec) as run:
            part = Subsample.of(replace(named_samples(self, X), values=residuals), spec, run)
            self.fit_ = part.session.fit(self.alpha_)
        self.n_iter_ = max(self.fit_.n_iter, 1)
        (n, p), (rows, cols, values) = X.shape, stored(self.fit_.precision)
        places = part.variables[rows], part.variables[cols]
        # A variable that varies only between classes gets a small variance, since none was seen.
        separating = ~residuals.any(axis=0) & ~is_constant(X)
        alone = np.zeros(p)
        alone[separating] = n / X[:, separating].var(axis=0)
        self.precision_ = sp.csr_array((values, places), shape=(p, p)) + sp.diags_array(alone)

    def _fit_rule(self, centre: Array) -> None:
        # Measuring from the overall mean changes no probability, and avoids huge terms.
        offsets = self.means_ - centre
        coef = (self.precision_ @ offsets.T).T
        intercept = np.log(self.priors_) - np.einsum("kp,kp->k", coef, offsets) / 2 - coef @ centre
        if len(self.classes_) == 2:
            coef, intercept = np.diff(coef, axis=0), np.diff(intercept)
        self.coef_, self.intercept_ = coef, intercept

    def decision_function(self, X: Any) -> Array:
        """Each class's discriminant. With two classes, the log odds of the second."""
        check_is_fitted(self)
        scores = validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_
        return scores.ravel() if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: Any) -> Array:
        """The log of each class's posterior probability."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            scores = np.column_stack([np.zeros_like(scores), scores])
        return log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> Array:
        """Each class's posterior probability."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """The most probable class of each row."""
        most_probable = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[most_probable]
