"""What the estimators share: reading their input, solving, and scikit-learn's attributes."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import validate_data

from squicx import registry
from squicx.api import shortfall
from squicx.errors import ConvergenceWarning
from squicx.fit import Fit
from squicx.methods.base import method_and_options
from squicx.problem.options import Options
from squicx.problem.prepare import Covariance
from squicx.problem.samples import Samples, as_samples
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx.selection.spec import Spec
from squicx.session import Session

EPS = float(np.finfo(np.float64).eps)


class EstimatorConvergenceWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """Caught by a filter on either library's warning."""


def spec_of(estimator: BaseEstimator, method: str, **fixed: Any) -> Spec:
    """From those of an estimator's parameters that are options of a fit."""
    parameters = estimator.get_params(deep=False)
    names = {"ridge", *registry.setting_names(Options)} & parameters.keys()
    given = {name: parameters[name] for name in names} | fixed
    return Spec(*method_and_options(method, given | {"progress": bool(parameters.get("verbose"))}))


@contextmanager
def interruptible_run(spec: Spec) -> Iterator[Run]:
    """Ctrl-C raises, as in scikit-learn. A grid search would score a flagged fit and go on."""
    with Run(spec.options.threads, progress=spec.options.progress) as run:
        yield run
    if run.stop_status == "interrupted":
        raise KeyboardInterrupt


def named_samples(estimator: BaseEstimator, X: Array) -> Samples:
    """Checked rows, with the column names that `validate_data` took off them."""
    samples = as_samples(X)
    if hasattr(estimator, "feature_names_in_"):
        return replace(samples, names=[*estimator.feature_names_in_], is_named=True)
    return samples


def warn_unless_converged(fit: Fit, complaints: Sequence[str] = ()) -> None:
    if complaints or not fit.converged:
        message = " ".join(complaints) or shortfall(fit)
        warnings.warn(message, EstimatorConvergenceWarning, stacklevel=3)


# scikit-learn reads an estimator's parameters off its constructor, which a dataclass writes.
@dataclass(eq=False, repr=False, kw_only=True)
class Solving:
    """The parameters that every estimator has."""

    tol: float = 1e-4
    max_iter: int | None = None
    solver: Any = "auto"
    backend: Any = "numba"
    threads: int | None = None
    certificate: str = "auto"


@dataclass(eq=False, repr=False, kw_only=True)
class SparseCovariance(Solving, EmpiricalCovariance):
    """Dense `covariance_` and `precision_` as in scikit-learn, with the sparse fit in `fit_`."""

    store_precision = True
    verbose: bool = False
    assume_centered: bool = False
    standardize: bool = False

    def get_precision(self) -> Array:
        """The dense precision matrix."""
        return self.precision_

    def _read(self, X: Any) -> Samples:
        X = validate_data(self, X, ensure_min_features=2, ensure_min_samples=2)
        is_centred = self.assume_centered or getattr(self, "covariance", None) == "precomputed"
        self.location_ = np.zeros(X.shape[1]) if is_centred else X.mean(axis=0, dtype=float)
        return named_samples(self, X)

    def _session(self, samples: Samples, spec: Spec, run: Run) -> Session:
        data: Samples | Covariance = samples
        if getattr(self, "covariance", None) == "precomputed":
            data = Covariance(samples)
        elif self.assume_centered:
            X = samples.values.astype(float)
            data = Covariance(replace(samples, values=X.T @ X / len(X)), len(X))
        return Session(data, spec.method, spec.options, run)

    def _keep(self, fit: Fit, session: Session) -> None:
        self.fit_ = fit
        self.precision_ = fit.marginal_precision.toarray()
        scale = np.abs(self.precision_.diagonal()) ** -0.5
        units = np.outer(scale, scale)
        inverse = np.linalg.inv(self.precision_ * units) * units
        self.covariance_ = (inverse + inverse.T) / 2
        # A closed form counts as one iteration, since scikit-learn expects at least one.
        self.n_iter_ = max(fit.n_iter, int(fit.converged))
        if session.method.has_log_determinant:
            size = len(scale)
            logdet = fit.log_determinant + 2 * np.log(session.engine.divisors).sum()
            cost = fit.objective + 2 * size * math.log(2 * math.pi)
            self.costs_ = [(cost, float(fit.objective + logdet - size))]
