"""The search for a penalty as each of many resamples repeats it: for the fit alone, and quickly."""

import heapq
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np

from squicx.errors import InputError
from squicx.fit import Fit
from squicx.methods.glasso.dense_fits import DenseFits, Unsolved
from squicx.protocol.nearby import DenseFit
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.selection.contest import label
from squicx.selection.criteria.auto import Auto
from squicx.selection.criteria.base import Criterion
from squicx.selection.criteria.ebic import Ebic
from squicx.selection.fit_cache import HEADROOM, FitCache
from squicx.selection.noise import Drawn, NoiseFloor
from squicx.selection.resampling import Subsample
from squicx.selection.search import Search
from squicx.selection.select import Choice, make_criterion
from squicx.selection.spec import Spec
from squicx.session import Session

# A first pass fits about so many penalties of a grid.
_FIRST_PASS = 7
# Up to this many variables, the levels of all the surrogates' pairs can be kept.
_SHARED_UP_TO = 128
# An edge may leave as the penalty falls. So many, and this share of them, are allowed for.
_LEAVING, _LEAVING_SHARE = 2, 0.02


@dataclass(frozen=True)
class Chooser:
    """Chooses a subsample's penalty as `criterion` does, and gives its fit. It pickles."""

    criterion: Criterion
    chance: Drawn | None = None

    @classmethod
    def of(cls, choice: Choice, session: Session) -> Self:
        """Autocorrelation that all the session's rows lack is not looked for in some of them."""
        if choice.settings is None:
            raise InputError(
                "This choice was made by an earlier release, which did not keep its criterion's "
                "settings. Call squicx.select again."
            )
        known = {"autocorrelation": False} if session.autocorrelation is None else {}
        return cls(make_criterion(choice.criterion, choice.settings | known))

    def sharing_chance(self, session: Session, spec: Spec, rows: Array) -> Self:
        """One for resamples like `rows`, which all count their chance edges in its surrogates.

        Making surrogates takes longer than the rest of a small search.
        """
        criterion, samples = self.fresh(), session.samples("")
        if not isinstance(criterion, Auto) or spec.entries is not None:
            return self
        if len(samples.names) <= _SHARED_UP_TO:
            with suppress(InputError):
                part = Subsample.of(samples.take(rows), spec, session.run)
                if len(part.variables) == len(samples.names):
                    criterion.begin(cache := FitCache(part.session, None, None, None))
                    floor = NoiseFloor(cache, cache.bounds.floor, criterion.order is not None)
                    return replace(self, chance=floor.draw_to_share(criterion.noise))
        return self

    def __call__(self, part: Subsample) -> Fit:
        if fits := self._dense_fits(part):
            with suppress(Unsolved):
                return self._dense(part, fits)
        own = self.fresh()
        penalty = None if part.spec.entries is None else part.spec.penalty(math.pi)
        own.begin(cache := FitCache(part.session, own.alphas, cast(Any, penalty), own.max_degree))
        return cache.fits[_UnexplainedSearch(own, self.chance).level()]

    def _dense_fits(self, part: Subsample) -> DenseFits | None:
        session, criterion = part.session, self.criterion
        if part.spec.entries is not None or session.correlation.is_compositional:
            return None
        if not isinstance(criterion, Ebic) or criterion.max_degree is not None:
            return None
        offer = getattr(session.method, "dense_fits", None)
        return offer(session.engine, criterion.refit) if offer else None

    def _dense(self, part: Subsample, fits: DenseFits) -> Fit:
        own = cast(Ebic, self.fresh())
        own.begin(cache := _DenseCache(part, own.alphas, fits))
        level = _BoundedSearch(own, cache, self.chance).level()
        return part.session.fit_of(level, fits.estimate(cache.solved[level], level))

    def fresh(self) -> Criterion:
        """A criterion holds the state of one search."""
        return replace(self.criterion, n_jobs=1)


def on_held_model(choice: Choice | None) -> list[str]:
    """A `Chooser` repeats the search in alpha, and not the contest between models."""
    if choice is None or len(choice.methods) < 2:
        return []
    return [
        f"Every resample kept the model that won on all the data ({label(choice.fit.method_object)}"
        "), so the doubt about that choice is left out."
    ]


class _UnexplainedSearch(Search):
    """It counts chance edges only where they decide the choice."""

    def __init__(self, criterion: Criterion, chance: Drawn | None) -> None:
        super().__init__(criterion)
        self._chance = chance

    def level(self) -> float:
        self.run()
        if self.status:
            raise Stopped(self.status)
        if self.chosen is None:
            raise InputError(next(iter(self.cache.failures.values())))
        if np.isinf(self.scores).all():
            raise InputError(self.criterion.why_unscored())
        return self.chosen

    def _settle(self) -> None:
        if self.criterion.limits_chance:
            levels, best = self.levels, self.best
            floor = NoiseFloor(self.cache, levels[best], self.criterion.order is not None)
            if self._chance is not None:
                floor.adopt(self._chance)
            self.chosen = self.criterion.settled(levels, best, floor)


class _DenseCache(FitCache):
    """Its `fits` are dense ones, of which a search reads only the number of edges."""

    def __init__(self, part: Subsample, alphas: Any, dense: DenseFits) -> None:
        super().__init__(part.session, alphas, None, None)
        self.dense, self.solved = dense, cast(dict[float, DenseFit], self.fits)

    def screen(self, levels: list[float]) -> None:
        return

    @cached_property
    def top(self) -> float:
        return self.bounds.top * HEADROOM  # At this size the bounds have seen every row.

    def solve(self, level: float) -> Fit | None:
        if level not in self.solved:
            nearest = min(self.solved, key=lambda other: abs(other - level), default=math.nan)
            self.solved[level] = self.dense.solve(level, self.solved.get(nearest))
        return self.fits[level]


class _BoundedSearch(_UnexplainedSearch):
    """EBIC's search, which skips the stretches of a grid that cannot hold its best penalty.

    Between two penalties, a fit has at least the loss of the smaller and about the edges of the
    larger. That bounds its score from below.
    """

    def __init__(self, criterion: Ebic, cache: _DenseCache, chance: Drawn | None) -> None:
        super().__init__(criterion, chance)
        self._ebic, self._cache = criterion, cache
        self._losses: dict[float, float] = {}
        self._by_graph: dict[bytes, float] = {}
        self._lowest = math.inf

    def _measure(self, levels: list[float]) -> None:
        for level in levels:
            self._cache.solve(level)
            fit = self._cache.solved[level]
            self._losses[level] = loss = self._refit_loss(fit) if self._ebic.refit else fit.loss
            score = self._ebic.n * loss + self._ebic.edge_cost * fit.n_edges
            # Of the penalties that give one graph, the smallest wins by a rounding error.
            self._values[level] = score + 1e-13 * abs(score) * min(level / self.cache.top, 1)
            self._lowest = min(self._lowest, self._values[level])

    def _refit_loss(self, fit: DenseFit) -> float:
        if (graph := (fit.T != 0).tobytes()) not in self._by_graph:
            self._by_graph[graph] = self._cache.dense.refit_loss(fit)
        return self._by_graph[graph]

    def _descend(self, levels: list[float], may_end_early: bool) -> None:
        last, seen = len(levels) - 1, []
        for place in [*range(0, last, max(last // _FIRST_PASS, 1)), last]:
            self._measure([levels[place]])
            seen.append(place)
            if self._bound(levels[place], self._cache.dense.least_loss) > self._lowest:
                break
        gaps: list[tuple[float, int, int]] = []

        def add_gaps(*places: int) -> None:
            for above, below in pairwise(places):
                if below > above + 1:
                    bound = self._bound(levels[above], self._losses[levels[below]])
                    heapq.heappush(gaps, (bound, above, below))

        add_gaps(*seen)
        while gaps and gaps[0][0] <= self._lowest:
            _, above, below = heapq.heappop(gaps)
            self._measure([levels[middle := (above + below) // 2]])
            add_gaps(above, middle, below)
        # Extending and refining go by the best penalty's neighbours on the grid.
        best = min(range(len(levels)), key=lambda k: self._values.get(levels[k], math.inf))
        self._measure(levels[max(best - 1, 0) : best + 2])

    def _bound(self, above: float, loss: float) -> float:
        edges = (1 - _LEAVING_SHARE) * self.cache.fits[above].n_edges - _LEAVING
        return self._ebic.n * loss + self._ebic.edge_cost * edges
