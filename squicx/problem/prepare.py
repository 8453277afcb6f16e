"""Data as users give them, checked and turned into a covariance source."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from squicx import arguments, registry
from squicx.errors import DataWarning, InputError
from squicx.problem.checks import (
    check_count,
    checked_samples,
)
from squicx.problem.correlations.base import Prepared, find_correlation
from squicx.problem.precomputed import looks_like_covariance, matrix_source
from squicx.problem.residuals import prepare_residuals
from squicx.problem.samples import as_samples
from squicx.problem.sources.base import MatrixSource, SampleSource
from squicx.problem.sources.on_demand import held_if_small
from squicx.runtime.run import Run

_CORNER = 16


@dataclass(frozen=True, eq=False)
class Covariance:
    """A precomputed covariance or correlation matrix. Choosing a penalty needs `n_samples`."""

    S: Any
    n_samples: int | None = None

    def __post_init__(self) -> None:
        if (count := self.n_samples) is not None:
            count = (
                int(count) if isinstance(count, float | np.floating) and count % 1 == 0 else count
            )
            object.__setattr__(self, "n_samples", arguments.whole_number("n_samples", count, 2))


def prepare(data: Any, correlation: Any, missing: str, run: Run) -> Prepared:
    """Check `data`, which is anything that `glasso` takes or `Samples`, and find its S."""
    correlation = find_correlation(correlation)
    if isinstance(data, Covariance):
        if not correlation.is_covariance:
            raise InputError(
                f"correlation={correlation.name!r} is computed from samples, but the data are "
                "already a covariance. Pass the samples, or leave the option out."
            )
        return Prepared(*matrix_source(data.S, run), data.n_samples)
    samples = as_samples(data)
    check_count(samples)
    if samples is not data and len(samples.names) > 2 and looks_like_covariance(samples.values):
        warnings.warn(
            "The data are square and symmetric, but their rows are taken as samples. If they are "
            "a covariance or correlation matrix, pass squicx.Covariance(S, n_samples).",
            DataWarning,
            stacklevel=3,
        )
    if "covariates" in samples.by_row:
        samples = checked_samples(samples, missing)
        prepared: Prepared | None = prepare_residuals(samples, correlation, run)
    elif (prepared := correlation.prepare_unchecked(samples, run)) is None:
        samples = correlation.with_kinds(checked_samples(samples, missing))
        prepared = correlation.prepare(samples, run)
    assert prepared is not None
    if not registry.is_built_in("correlation", correlation):
        _check_outside(prepared, correlation.name, len(samples.names))
    source, notes = prepared.source, (*samples.notes, *prepared.notes)
    if not isinstance(source, SampleSource | MatrixSource):
        source = held_if_small(source, run)
    return replace(prepared, source=source, notes=notes, samples=samples)


def _check_outside(prepared: Prepared, name: str, size: int) -> None:
    """Certificates rest on these. A source that is not held whole is checked in a corner."""
    source, scale = prepared.source, np.asarray(prepared.scale)
    some = np.arange(size if isinstance(source, MatrixSource) else min(size, _CORNER))
    if source.size == size and scale.shape == (size,) and ((scale > 0) & (scale < np.inf)).all():
        R = source.block(some, some)
        if np.allclose(R, R.T, rtol=0, atol=1e-8) and np.allclose(
            R.diagonal(), 1, rtol=0, atol=1e-8
        ):
            return
    raise InputError(
        f"The correlation {name} must give a finite, symmetric {size} x {size} source with ones on "
        f"its diagonal, and {size} positive numbers as its scale. Divide a covariance by its "
        "standard deviations, and give those as the scale."
    )
