"""The likelihood of rows that a fit has not seen: a fold's, or those given to `Fit.score`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.backend import find_backend
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.methods.base import Moments
from squicx.problem.checks import first, first_cell, is_constant
from squicx.problem.correlations.base import correlation_of, find_correlation
from squicx.problem.covariates import with_covariates
from squicx.problem.null_direction import Parts
from squicx.problem.prepare import Covariance
from squicx.problem.regression import Centre
from squicx.problem.samples import Samples, as_samples, counted
from squicx.protocol.sparse import scaled
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx.selection.like_fit import columns_like, session_like, settings_of
from squicx.selection.resampling import Subsample
from squicx.selection.spec import Spec, stored
from squicx.session import Session

# Ranks and log-ratios of new rows come from those rows alone.
FEWEST_TO_TRANSFORM = 3


@dataclass(frozen=True, eq=False)
class NewRows:
    """Their second moments: the S of `test`, plus `outer(shift, shift)`.

    `places` gives each variable's index in `test`, or -1 if it is constant in these rows.
    """

    test: Session | None
    places: Array
    deviations: Array
    shift: Array

    @classmethod
    def of(
        cls,
        rows: Samples,
        variables: Array,
        centre: Centre | None,
        parts: Parts | None,
        spec: Spec,
        run: Run,
    ) -> "NewRows":
        """For a fit of some `variables`. Without its `centre`, the rows have their own mean."""
        correlation = correlation_of(spec.options)
        mean = centre.mean if centre and correlation.is_covariance else None
        if centre is not None and centre.slopes is not None:
            additive = correlation.additive(rows)
            values = _adjusted(additive.columns(variables), rows.by_row["covariates"], centre)
            rows = Samples(values, [rows.names[k] for k in variables])
            mean = None if mean is None else np.zeros(len(variables))
            spec = spec.for_additive(additive)
        elif len(variables) < len(rows.names):
            rows = rows.among(variables)
        size, test = len(variables), None
        places = np.full(size, -1)
        deviations = np.zeros(size) if correlation.has_units else np.ones(size)
        if not is_constant(rows.values).all():
            part = Subsample.of(rows, replace(spec, entries=None), run)
            test, places[part.variables] = part.session, np.arange(len(part.variables))
            if parts is not None:
                test.data = Parts(parts.variances[part.variables]).filled(test.data, run)
            deviations[part.variables] = test.data.scale
        shift = np.zeros(size) if mean is None else np.nan_to_num(_means(rows.values) - mean)
        return cls(test, places, deviations, shift)

    def trace(self, matrix: sp.csr_array) -> float:
        """The mean of x' matrix x."""
        total = self.shift @ (matrix @ self.shift) + matrix.diagonal() @ self.deviations**2
        if self.test is not None:
            rows, cols, values = stored(scaled(matrix, self.deviations))
            i, j = self.places[rows].astype(np.int32), self.places[cols].astype(np.int32)
            counts = (i >= 0) & (i < j)
            backend, run = find_backend(self.test.options.backend), self.test.run
            total += (
                2
                * values[counts]
                @ self.test.data.source.entries(i[counts], j[counts], backend, run)
            )
        return float(total)


def _adjusted(values: Array, design: Array, centre: Centre) -> Array:
    """The residuals. Rows of a level that the training rows lack are centred on their own mean."""
    values -= centre.expected(design)
    assert centre.slopes is not None and centre.origin is not None
    for k in np.flatnonzero((centre.origin == 0) & ~centre.slopes.any(axis=1)):
        if (is_new := design[:, k] != 0).any():
            values[is_new] -= np.nan_to_num(_means(values[is_new]))
    return values


def fold_loss(
    unseen: Array, own_mean: bool, samples: Samples, train: Subsample
) -> Callable[[Fit], float]:
    """A summariser: the negative log-likelihood of a row of the fold, on average."""
    session, centre = train.session, train.session.data.centre
    if own_mean and centre is not None and centre.slopes is None:
        centre = None
    parts = Parts.of(session.data.scale) if session.correlation.is_compositional else None
    rows = NewRows.of(samples.take(unseen), train.variables, centre, parts, train.spec, session.run)
    return lambda fit: session.method.nll(fit, Moments(rows.trace, session.engine.divisors))


def score(fit: Fit, data: Any, covariates: Any) -> float:
    """`Fit.score`. It is the Gaussian likelihood under any method, so that they compare."""
    if isinstance(data, Covariance):
        with session_like(data, fit, {"covariates": None}) as session:
            trace = session.trace(fit.marginal_precision)
    else:
        method, options = settings_of(fit, {})
        rows = correlation_of(options).with_kinds(_new_rows(fit, data, covariates))
        with Run() as run:
            parts = None
            if find_correlation(options.correlation).is_compositional:
                parts = Parts.of(Session(rows, method, options, run).data.scale)
            everything = np.arange(len(fit.names))
            found = NewRows.of(rows, everything, fit.centre, parts, Spec(method, options), run)
            trace = found.trace(fit.marginal_precision)
    return (fit.log_determinant - trace - len(fit.names) * math.log(2 * math.pi)) / 2


def _new_rows(fit: Fit, data: Any, covariates: Any) -> Samples:
    if coding := fit.centre and fit.centre.coding:
        given = coding.found_in(data) if covariates is None else covariates
        rows = with_covariates(data, given, fit.missing, coding)
    elif covariates is not None:
        raise InputError("This fit removed no covariates, so it has no use for them here.")
    else:
        rows = as_samples(data)
    rows = columns_like(rows, fit)
    has_mean = fit.centre is not None and find_correlation(fit.correlation).is_covariance
    least = 1 if has_mean else FEWEST_TO_TRANSFORM
    if rows.values.shape[0]:
        rows = _usable(rows, fit.missing)
    if (n := rows.values.shape[0]) < least:
        raise InputError(
            f"This fit's score needs at least {counted(least, 'usable row')}, not {n}."
        )
    if (column := first(np.isnan(_means(rows.values)))) is not None:
        raise InputError(f"Column {rows.label(column)} has no value in these rows to be scored.")
    return rows


def _usable(rows: Samples, missing: str) -> Samples:
    if cell := first_cell(rows.values, np.isinf):
        raise InputError(f"A value is infinite at {rows.place(*cell)}.")
    if missing != "pairwise" and (cell := first_cell(rows.values, np.isnan)):
        if missing == "raise":
            raise InputError(f"A value is missing at {rows.place(*cell)}. Leave such rows out.")
        return rows.take(np.flatnonzero(~np.isnan(rows.values.sum(axis=1))))
    return rows


def _means(values: Any) -> Array:
    """Of each column's observed values; NaN if it has none."""
    if sp.issparse(values):
        filled, gaps = values.copy(), values.copy()
        filled.data, gaps.data = np.nan_to_num(values.data), np.isnan(values.data)
        sums, missing = filled.sum(axis=0), gaps.sum(axis=0)
    else:
        sums, missing = np.nansum(values, axis=0, dtype=float), np.isnan(values).sum(axis=0)
    with np.errstate(invalid="ignore"):
        return sums / (values.shape[0] - missing)
