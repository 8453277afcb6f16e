"""What a search asks of a criterion."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from squicx import arguments
from squicx.problem.autocorrelation import Autocorrelation
from squicx.protocol.types import Array
from squicx.selection.fit_cache import FitCache
from squicx.selection.noise import NoiseFloor
from squicx.selection.resampling import Resampler, Resamples

# Under this many edges a fit is cheap, so a search looks on for a second dip.
_CHEAP_EDGES = 1000
_CLEAR_RISE = 0.02
_CHEAP_PASS = 1000


@dataclass(eq=False, kw_only=True)
class Criterion(ABC):
    """A way to choose a penalty. Its fields are arguments of `squicx.select`.

    By default the lowest score is best. `levels` always descend, and `scores` line up.
    """

    name: ClassVar[str]
    # How often to halve the steps around the best penalty.
    refinements: ClassVar[int] = 3
    # A ratio of neighbouring penalties that is not worth halving.
    finest_step: ClassVar[float] = 1.04
    allows_for_autocorrelation: ClassVar[bool] = False
    # Whether it keeps the chance edges few by itself.
    limits_chance: ClassVar[bool] = False
    # Whether the lowest score is also the best among those of different methods.
    compares_methods: ClassVar[bool] = False

    alphas: Any = None
    extend: bool = True
    refine: bool = True
    max_degree: float | None = None
    n_jobs: int | None = None
    autocorrelation: bool = True

    def __post_init__(self) -> None:
        self.extend = arguments.flag("extend", self.extend)
        self.refine = arguments.flag("refine", self.refine)
        self.autocorrelation = arguments.flag("autocorrelation", self.autocorrelation)
        # Set when the values measured so far no longer compare with new ones.
        self.has_changed = False
        self.resamples: Resamples[Any] | None = None

    def begin(self, cache: FitCache) -> None:
        """Get ready to score the fits of this cache."""
        self.cache = cache

    @property
    def order(self) -> Autocorrelation | None:
        """The rows' autocorrelation, if they have any and it is to be heeded."""
        return self.cache.session.autocorrelation if self.autocorrelation else None

    def resampler(self, purpose: str) -> Resampler:
        cache = self.cache
        return Resampler(cache.spec, cache.session.samples(purpose), cache.run, self.n_jobs)

    @property
    def batch(self) -> int:
        """Each batch of penalties costs every resample a covariance pass, but may overshoot."""
        return 1 if self.resamples is None or self.cache.size <= _CHEAP_PASS else 4

    @abstractmethod
    def measure(self, levels: list[float]) -> list[float]:
        """A value for each of these penalties, which the cache has solved."""

    def scores(self, values: Array) -> Array:
        return values

    def best(self, scores: Array) -> int:
        return int(np.argmin(scores))

    def settled(self, levels: list[float], best: int, floor: NoiseFloor) -> float:
        """The penalty that is chosen in the end. The cache has its fit."""
        return levels[best]

    def is_decided(self, scores: Array) -> bool:
        """Whether it is certain that no smaller penalty can be the best."""
        return False

    def is_past_best(self, levels: list[float], scores: Array) -> bool:
        """Whether the score is clearly rising, so that smaller penalties are not worth a fit."""
        best = self.best(scores)
        # Near a mean degree of n, a fit follows the noise and its score can dip for no good reason.
        cheap = min(_CHEAP_EDGES, self.cache.size * (self.cache.data.n_samples or 0) / 8)
        cheap = min(cheap, self.cache.size * self.cache.spec.method.cheap_degree / 2)
        if len(scores) - best < 3 or self.cache.fits[levels[-1]].n_edges < cheap:
            return False
        if np.isinf(scores[-1]):
            return bool(np.isinf(scores[-2]))
        gain = scores[np.isfinite(scores)][0] - scores[best]
        return bool(scores[-1] > scores[-2] and scores[-1] - scores[best] > _CLEAR_RISE * gain)

    def is_too_dense(self, scores: Array) -> bool:
        """Whether even the largest penalty is ruled out."""
        return False

    def gaps(self, scores: Array) -> list[int]:
        """Each k for which a better penalty may lie between the k-th and the next."""
        best = self.best(scores)
        return [best - 1, best]

    def complaints(self) -> list[str]:
        """Sentences on the fits, made only for scoring, that failed or did not converge."""
        found = []
        if self.resamples is not None and self.resamples.unconverged:
            found.append(f"{self.resamples.unconverged} fits on resamples did not converge.")
        if self.resamples is not None and self.resamples.failure:
            found.append(f"Some resamples have no fit. {self.resamples.failure}")
        return found

    def why_unscored(self) -> str:
        return " ".join(["No penalty on this grid could be scored.", *self.complaints()])

    @abstractmethod
    def why(self, level: float, scores: Array) -> str:
        """The rest of a sentence that starts with the chosen penalty."""

    @abstractmethod
    def why_empty(self) -> str:
        """Why a graph without edges won, and what to try."""
