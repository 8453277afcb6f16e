"""How many of a fit's edges chance alone would give.

A pair joins the empty graph once the penalty falls under its entry level. So the pairs above a
penalty in surrogate data are the chance edges there, and they take no fit to count.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from squicx.errors import InputError
from squicx.protocol.sparse import locate
from squicx.protocol.types import Array
from squicx.selection.fit_cache import FitCache
from squicx.selection.grid import highest_levels
from squicx.selection.surrogates import Surrogates

# A count is good enough once this many chance edges were seen, or would have been at 5%.
_ENOUGH_SEEN, _USUAL_SHARE = 20, 0.05
# A count this many standard errors from its limit settles which side it is on.
_CLEAR = 2
# Limits on the draws: multiplications, and the passes that are allowed whatever they cost.
_WORK, _PASSES_TO_REPORT, _PASSES_TO_DECIDE = 2e9, 0.1, 1.0
# The largest levels give the tail's slope. Levels are kept a little under the floor for that.
_TAIL, _SHORTEST_TAIL, _KEPT_DEPTH = 30, 10, 0.9
_FORMULA_VARIABLES = 300
_LEAST_STEP = 1.01


class Drawn(NamedTuple):
    """The sorted entry levels of the pairs in so many passes of surrogate data."""

    levels: Array
    passes: float


class NoiseFloor:
    """The chance edges of a cache's fits, at `floor` and any larger penalty.

    Pairs with a penalty of their own count neither as edges nor as chance edges.
    """

    def __init__(self, cache: FitCache, floor: float, keeps_order: bool) -> None:
        self.cache, self.fixed, units = cache, cache.spec.entries, cache.engine.entering.units
        self.pairs = math.comb(cache.size, 2)
        if self.fixed is not None:
            self.pairs -= int(np.count_nonzero(np.less(*self.fixed.tocoo().coords)))
        reach = highest_levels(cache.engine, units)
        self.ceiling = float(reach.max())
        self.floor = -self.ceiling * math.expm1(-_KEPT_DEPTH * self._depth(np.array(floor)))
        self.variables = np.flatnonzero(reach > floor)
        self.passes, self._levels, self.surrogates = 0.0, np.empty(0), None
        if cache.data.samples is not None and len(self.variables) > 1:
            self.surrogates = Surrogates(cache.session, self.variables, self.fixed, keeps_order)

    def draw_to_share(self, share: float) -> Drawn:
        """As many draws as any decision at this `share` would ask for."""
        while self._draw(2 / min(share, _USUAL_SHARE), _PASSES_TO_DECIDE):
            pass
        return Drawn(self._levels, self.passes)

    def adopt(self, drawn: Drawn) -> None:
        """Start from the draws of other rows, as many and of the same data."""
        self._levels, self.passes = drawn.levels[drawn.levels > self.floor], drawn.passes

    def edges(self, level: float) -> int:
        fit = self.cache.fits[level]
        if self.fixed is None or not fit.n_edges:
            return fit.n_edges
        return int(np.count_nonzero(locate(self.fixed, *fit.pairs()) < 0))

    def chance_edges(self, level: float) -> float:
        """NaN for a covariance without its number of samples."""
        if not (edges := self.edges(level)):
            return 0.0
        while self._draw(
            min(_ENOUGH_SEEN / max(self._count(level), _USUAL_SHARE * edges), 2 / _USUAL_SHARE),
            _PASSES_TO_REPORT,
        ):
            pass
        return float(np.minimum(self._expected(level, edges), edges))

    def is_above(self, level: float, share: float) -> bool:
        """Whether chance would give at most `share` of this fit's edges."""
        if not (edges := self.edges(level)):
            return True
        self.chance_edges(level)
        while True:
            expected = min(self._expected(level, edges), edges)
            seen, allowed = self.passes * expected, self.passes * share * edges
            is_clear = abs(seen - allowed) > _CLEAR * math.sqrt(max(seen, allowed))
            # With 2 / share passes, even a single edge can be told from chance.
            more = min(2 * self.passes, 2 / share)
            if is_clear or allowed >= _ENOUGH_SEEN or not self._draw(more, _PASSES_TO_DECIDE):
                return expected <= share * edges

    def next_level(self, level: float, share: float) -> float:
        """The next penalty that may be above the noise. Those before it have too few edges."""
        edges, top = self.edges(level), self.cache.top
        low, high = level, top
        # Twice the limit is aimed at first, since a rough count could carry the penalty too far.
        allowed = share * edges * (2 if self._expected(level, edges) > 3 * share * edges else 1)
        for _ in range(30):
            middle = (low + high) / 2
            may_do = self._expected(middle, edges) <= allowed
            low, high = (low, middle) if may_do else (middle, high)
        step = min(level * _LEAST_STEP, level + (top - level) / 4)
        return top if step >= top * (1 - 1e-7) else max(high, step)

    def _expected(self, level: float, edges: int) -> float:
        return among_unlinked(self._count(level), edges, self.pairs)

    def _count(self, level: float) -> float:
        if self.surrogates is None:
            return self._count_if_gaussian(level)
        seen = float(np.count_nonzero(self._levels > level))
        if seen < _SHORTEST_TAIL <= len(self._levels):
            depths = self._depth(self._levels[-_TAIL:])
            slope = 1 / max((depths[1:] - depths[0]).mean(), 1e-12)
            beyond = max(self._depth(np.array(level)) - depths[0], 0)
            seen = max(seen, min(len(depths) * math.exp(-slope * beyond), _SHORTEST_TAIL))
        return seen / self.passes if self.passes else 0.0

    def _depth(self, levels: Array) -> Array:
        """The scale on which the tail of chance correlations falls about exponentially."""
        return -np.log1p(-np.minimum(levels / self.ceiling, 1 - 1e-12))

    def _count_if_gaussian(self, level: float) -> float:
        from scipy.special import betainc

        if (n := self.cache.data.n_samples) is None or (p := len(self.variables)) < 2:
            return math.nan if n is None else 0.0
        units = self.cache.engine.entering.units[self.variables]
        if p > _FORMULA_VARIABLES:
            units = np.quantile(units, (np.arange(_FORMULA_VARIABLES) + 0.5) / _FORMULA_VARIABLES)
        i, j = np.triu_indices(len(units) if np.ptp(units) else 2, 1)
        least = level / self.cache.spec.method.entry_levels(np.ones(len(i)), units[i], units[j])
        rate = betainc(max(n - 2, 1e-9) / 2, 0.5, (1 - least**2).clip(0)).mean()
        return float(rate * math.comb(p, 2) * self.pairs / math.comb(self.cache.size, 2))

    def _draw(self, passes: float, anyway: float) -> bool:
        """Draw on towards so many passes in all. False if that is not needed, or too costly."""
        if (surrogates := self.surrogates) is None:
            return False
        passes = min(passes, max(_WORK / surrogates.pass_cost, anyway))
        if self.passes >= 0.9 * passes:
            return False
        with self.cache.run.phase("surrogates"):
            self.cache.run.report("surrogate data")
            draw = surrogates.draw(passes - self.passes)
            # With a handful of rows, the covariates may explain all of a surrogate.
            with suppress(InputError):
                found = surrogates.above(draw, surrogates.prepared(draw.samples), self.floor)
                self._levels = np.sort(np.append(self._levels, found.values))
        self.passes += draw.passes
        return True


def among_unlinked(count: float, edges: int, pairs: int) -> float:
    """Only unlinked pairs give chance edges, and a dense graph has few (Storey 2002)."""
    rate = min(count / pairs, 1)
    return rate * min(pairs, (pairs - edges + 1) / max(1 - rate, 1 / pairs))
