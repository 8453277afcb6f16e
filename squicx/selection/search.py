"""Walk a grid of penalties, extend it while the best is at an end, and refine around the best."""

import math

import numpy as np

from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status
from squicx.selection.criteria.base import Criterion
from squicx.selection.noise import NoiseFloor

_EXTENSION = 4
_FALLBACK_STEP = 1.25


class Search:
    """`status` names the limit that ended the search, if one did.

    Once it has run, `chosen` is a penalty unless none has a score. Chance would give
    `noise_edges` of the `free_edges` there, which are those without a penalty of their own.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.criterion, self.cache = criterion, criterion.cache
        self.status: Status | None = None
        self.chosen: float | None = None
        self.noise_edges, self.free_edges = math.nan, 0
        self._values: dict[float, float] = {}

    @property
    def levels(self) -> list[float]:
        return sorted(self._values, reverse=True)

    @property
    def scores(self) -> Array:
        return self.criterion.scores(np.array([self._values[level] for level in self.levels]))

    @property
    def best(self) -> int:
        return self.criterion.best(self.scores)

    @property
    def wants_smaller(self) -> bool:
        scores, best = self.scores, self.best
        # Penalties that all leave the graph empty tie, which says nothing against smaller ones.
        is_tied = self._ends_empty and math.isclose(scores[-1], scores[best], rel_tol=1e-12)
        return (best == len(scores) - 1 or is_tied) and not self.criterion.is_decided(scores)

    @property
    def _ends_empty(self) -> bool:
        return self.cache.fits[self.levels[-1]].n_edges == 0

    def run(self, to_beat: float = math.inf) -> None:
        """A grid that the user gave is neither cut short on a guess nor refined.

        Nor is a search refined that has no hope of another method's score, `to_beat`.
        """
        levels, is_default = self.cache.open(), isinstance(self.cache.grid, int)
        positive = [level for level in levels if level > 0]
        step = _FALLBACK_STEP
        if len(positive) > 1:
            step = max((positive[0] / positive[-1]) ** (1 / (len(positive) - 1)), 1.02)
        try:
            self._descend(levels, may_end_early=is_default)
            if self._values and self.criterion.extend:
                self._extend_up(step)
                self._extend_down(step)
            if self._values and is_default and self.criterion.refine:
                self._refine(to_beat)
            if self._values:
                self._settle()
        except Stopped as stop:
            self.status = stop.status
        if self.chosen is None and self._values:
            self.chosen = self.levels[self.best]
            self.free_edges = self.cache.fits[self.chosen].n_edges

    def complaints(self) -> list[str]:
        """Sentences for the one warning."""
        found = self.cache.complaints() + self.criterion.complaints()
        if self.status:
            found.insert(0, f"The run {self.status.cause} after {len(self._values)} penalties.")
        return found

    def _settle(self) -> None:
        levels, best = self.levels, self.best
        floor = NoiseFloor(self.cache, levels[best], self.criterion.order is not None)
        level = self.criterion.settled(levels, best, floor)
        if level not in self._values:
            self._measure([level])
        self.chosen, self.free_edges = level, floor.edges(level)
        self.noise_edges = floor.chance_edges(level)

    def _measure(self, levels: list[float]) -> None:
        values = self.criterion.measure(levels)
        if self.criterion.has_changed:
            self.criterion.has_changed = False
            levels = sorted({*self._values, *levels}, reverse=True)
            values = self.criterion.measure(levels)
        self._values.update(zip(levels, values, strict=True))

    def _descend(self, levels: list[float], may_end_early: bool) -> None:
        batch: list[float] = []
        for done, level in enumerate(levels, 1):
            self.cache.run.report(f"choosing alpha: {level:.3g}")
            if self.cache.solve(level) is not None:
                batch.append(level)
            self.cache.run.check()
            is_last = done == len(levels) or (may_end_early and self.cache.is_over_budget(level))
            if batch and (is_last or len(batch) == self.criterion.batch):
                self._measure(batch)
                batch = []
                is_last |= self.criterion.is_decided(self.scores)
                is_last |= may_end_early and self.criterion.is_past_best(self.levels, self.scores)
            if is_last:
                return

    def _extend_up(self, step: float) -> None:
        # Resamples have edges a little above the penalty that empties the graph of all the data.
        while self.best == 0 and (first := self.levels[0]) > 0:
            ceiling = self.cache.top * (2 if self.criterion.is_too_dense(self.scores) else 1)
            if first >= ceiling * (1 - 1e-6):
                return
            self._descend([min(first * step, ceiling)], may_end_early=False)
            if self.levels[0] == first:
                return

    def _extend_down(self, step: float) -> None:
        while self.wants_smaller and not self.cache.is_over_budget(last := self.levels[-1]):
            first = min(last, self.cache.top * step) if self._ends_empty else last
            below = [first / step**k for k in range(1, _EXTENSION + 1)]
            below = [level for level in below if level >= self.cache.bounds.floor]
            if not below:
                return
            self.cache.screen(below)
            self._descend(below, may_end_early=True)
            if self.levels[-1] == last:
                return

    def _refine(self, to_beat: float) -> None:
        for _ in range(self.criterion.refinements):
            levels, scores = self.levels, self.scores
            near = scores[max(self.best - 1, 0) : self.best + 2].tolist()
            if min(near) - to_beat > max(near) - min(near):
                return
            # Next to a penalty with no score, even a narrow gap may hold all the usable graphs.
            middles = [
                math.sqrt(levels[k] * levels[k + 1])
                for k in self.criterion.gaps(scores)
                if 0 <= k < len(levels) - 1
                and (
                    levels[k] > levels[k + 1] * self.criterion.finest_step
                    or (np.isinf(scores[k + 1]) and levels[k + 1] > 0)
                )
            ]
            middles = [level for level in middles if self.cache.solve(level) is not None]
            self.cache.run.check()
            if not middles:
                return
            self._measure(middles)
