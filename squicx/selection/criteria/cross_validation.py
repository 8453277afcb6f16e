"""Cross-validation: the likelihood of rows that a fit has not seen."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from squicx import arguments
from squicx.errors import InputError
from squicx.protocol.types import Array
from squicx.selection.criteria.base import Criterion
from squicx.selection.fit_cache import FitCache
from squicx.selection.held_out import FEWEST_TO_TRANSFORM, fold_loss
from squicx.selection.resampling import Resample, Resampler, Resamples
from squicx.session import Session

Split = tuple[Array, Array]


def _splits(n: int, folds: Any, in_time_order: bool, session: Session) -> list[Split]:
    """The training and test rows of each fold."""
    if hasattr(folds, "split") and not isinstance(folds, str):
        return _splitters_folds(folds, n)
    count = arguments.whole_number("folds", folds, 2) + in_time_order
    least = 2 if in_time_order or n < 4 else 1
    least = least if session.correlation.is_covariance else FEWEST_TO_TRANSFORM
    if n < count * least:
        raise InputError(
            f"{folds} folds need at least {count * least} samples, but the data have {n}. "
            "Use fewer folds, or EBIC."
        )
    if in_time_order:
        return [(np.arange(rows[0]), rows) for rows in np.array_split(np.arange(n), count)[1:]]
    blocks = np.array_split(np.random.default_rng(session.options.seed).permutation(n), count)
    return [(np.setdiff1d(np.arange(n), rows), np.sort(rows)) for rows in blocks]


def _splitters_folds(splitter: Any, n: int) -> list[Split]:
    try:
        return [(np.asarray(seen), np.asarray(held)) for seen, held in splitter.split(np.empty(n))]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"folds cannot split {n:,} rows: {str(error).rstrip('.')}. A splitter gets no labels "
            "or groups here, so give each row's fold with scikit-learn's PredefinedSplit."
        ) from error


def folds_of(resampler: Resampler, folds: list[Split], own_mean: bool = False) -> Resamples[float]:
    """Each fit's summary is the negative log-likelihood of a held-out row, on average.

    Held-out rows are centred on the training mean, or on their `own_mean` as scikit-learn does.
    """
    resamples = [Resample(train, partial(fold_loss, test, own_mean)) for train, test in folds]
    return Resamples(resampler, resamples)


@dataclass(eq=False, kw_only=True)
class CrossValidation(Criterion):
    """The score is the held-out negative log-likelihood of a row, averaged over the folds."""

    name = "cv"
    compares_methods = True
    refinements = 2
    in_time_order: ClassVar[bool] = False

    folds: Any = 5

    def begin(self, cache: FitCache) -> None:
        super().begin(cache)
        resampler = self.resampler("Cross-validation")
        n = resampler.samples.values.shape[0]
        splits = _splits(n, self.folds, self.in_time_order, cache.session)
        self.resamples: Resamples[float] = folds_of(resampler, splits)
        self._usable: Array | None = None

    def measure(self, levels: list[float]) -> list[float]:
        table = np.array(self.resamples.at(levels), dtype=float)
        if self._usable is None:
            # A fold with no fit even at the largest penalties says nothing about any of them.
            self._usable = ~np.isnan(table).all(axis=0)
        if not self._usable.any():
            raise InputError(f"No fold of the data has a fit. {self.resamples.failure}")
        return (
            np.nan_to_num(table[:, self._usable], nan=math.inf, posinf=math.inf)
            .mean(axis=1)
            .tolist()
        )

    def why(self, level: float, scores: Array) -> str:
        used = np.count_nonzero(self._usable if self._usable is not None else [])
        kind = f"{used} folds in time order" if self.in_time_order else f"{used} folds"
        likelihood = self.cache.spec.method.likelihood
        return f"has the best held-out {likelihood} of {len(scores)} penalties, over {kind}."

    def why_empty(self) -> str:
        return (
            "No graph predicted the held-out rows better than independent variables did. "
            "Try a target degree to see the strongest pairs anyway, a rank correlation if there "
            "are outliers, or more samples."
        )


class TimeCrossValidation(CrossValidation):
    """Each block of rows is predicted from those before it."""

    name = "time_cv"
    in_time_order = allows_for_autocorrelation = True
