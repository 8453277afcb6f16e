"""Data like the user's in all but one thing: no variable depends on another.

Each variable keeps its values and its gaps. It is shuffled or, where rows are autocorrelated,
its cosine terms get random signs, which keeps its spectrum (after Theiler et al. 1992).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from squicx.problem.correlations.base import Prepared
from squicx.problem.null_direction import Parts
from squicx.problem.regression import regress_out
from squicx.problem.samples import Samples
from squicx.problem.standardise import standard_scores
from squicx.protocol.sparse import locate
from squicx.protocol.types import Array, Entries
from squicx.runtime.run import spans
from squicx.selection.grid import levels_above
from squicx.session import Session

_DRAW_CELLS, _CHUNK_CELLS, _BYTES_PER_CELL = 2**23, 2**17, 32
# A draw of fewer variables would stand for the others badly.
_LEAST_WIDTH, _LEAST_WIDTH_IF_TALL = 512, 128
# What making one value costs, in multiplications of a product.
_SHUFFLE_COST, _PHASE_COST = 500, 2000
# The standard errors from which a covariate's effect on a variable is taken as real.
_CLEAR = 3


@dataclass(frozen=True, eq=False)
class Draw:
    """Surrogates side by side. Column k stands for `variables[k]`, and lies in `copies[k]`.

    Its pairs are worth `passes` times all the pairs of the data.
    """

    samples: Samples
    variables: Array
    copies: Array
    passes: float


class Surrogates:
    """Draws of some `variables` of a session. Pairs with a `fixed` penalty never count."""

    def __init__(
        self, session: Session, variables: Array, fixed: sp.csr_array | None, keeps_order: bool
    ) -> None:
        self.session, self.run, self.fixed = session, session.run, fixed
        self.samples, self.keeps_order = session.samples("A surrogate"), keeps_order
        self.n, self.design = self.samples.values.shape[0], self.samples.by_row.get("covariates")
        self.additive = session.correlation.additive(self.samples)
        self.is_compositional = session.correlation.is_compositional
        self.is_sparse = sp.issparse(self.samples.values) and not (
            keeps_order or self.is_compositional or self.design is not None
        )
        units = session.engine.entering.units
        # An evenly spaced draw in this order has its share of the variables with large units.
        self.rng = np.random.default_rng([session.options.seed, 1])
        variables = self.rng.permutation(variables)
        self.variables = variables[np.argsort(units[variables], kind="stable")]

    @property
    def pass_cost(self) -> float:
        """Roughly the multiplications in a surrogate of all the variables, and its S."""
        p, cell_cost = len(self.variables), _PHASE_COST if self.keeps_order else _SHUFFLE_COST
        return p * (self._depth * cell_cost + p / 2 * self.additive.correlation.pair_cost(self.n))

    def draw(self, passes: float) -> Draw:
        """One that is worth about this many passes, or as many as fit in memory."""
        p, widest = len(self.variables), max(_DRAW_CELLS // self._depth, _LEAST_WIDTH_IF_TALL)
        while widest > 2 and not self.run.fits(_BYTES_PER_CELL * self._depth * widest):
            widest //= 2
        width = min(max(math.ceil(p * math.sqrt(passes)), _LEAST_WIDTH), p, max(widest, 2))
        # Variables of two copies are a pair too, but for compositions, whose parts share a sum.
        wanted = math.ceil(passes if self.is_compositional else math.sqrt(passes))
        count = max(min(wanted, _DRAW_CELLS // (self._depth * p), widest // p), 1)
        places = (np.arange(width) + self.rng.random(width)) * (p / width)
        return self.copies(np.unique(self.variables[places.astype(int)]), count)

    def copies(self, chosen: Array, count: int) -> Draw:
        """So many surrogates of these variables."""
        values = self._sparse(chosen, count) if self.is_sparse else self._dense(chosen, count)
        share = math.comb(len(chosen), 2) / math.comb(len(self.variables), 2)
        return Draw(
            self.samples.stand_ins(values, np.tile(chosen, count)),
            np.tile(chosen, count),
            np.repeat(np.arange(count), len(chosen)),
            share * (count if self.is_compositional else count**2),
        )

    def prepared(self, samples: Samples) -> Prepared:
        return self.additive.correlation.prepare(samples, self.run)

    def above(self, draw: Draw, prepared: Prepared, level: float) -> Entries:
        """The pairs of a draw's columns that would join an empty graph, and at which penalties."""
        engine = self.session.engine
        found = levels_above(engine, prepared.source, engine.entering.units[draw.variables], level)
        counts = self.are_pairs(draw, found.rows, found.cols)
        return Entries(*(part[counts] for part in found))

    def are_pairs(self, draw: Draw, rows: Array, cols: Array) -> Array:
        """Which of these pairs of a draw's columns stand for a pair of the data."""
        i, j = draw.variables[rows], draw.variables[cols]
        counts = i != j
        if self.is_compositional:
            counts &= draw.copies[rows] == draw.copies[cols]
        return counts if self.fixed is None else counts & (locate(self.fixed, i, j) < 0)

    @property
    def _depth(self) -> int:
        """The values held for each variable."""
        return self.samples.values.nnz // len(self.samples.names) + 1 if self.is_sparse else self.n

    def _sparse(self, chosen: Array, count: int) -> sp.csc_array:
        values = self.samples.values[:, np.tile(chosen, count)]
        places = [self.rng.choice(self.n, size, replace=False) for size in np.diff(values.indptr)]
        values = sp.csc_array((values.data, np.concatenate(places), values.indptr), values.shape)
        return values.sorted_indices()

    def _dense(self, chosen: Array, count: int) -> Array:
        series = np.empty((count, len(chosen), self.n))
        parts = spans(len(chosen), _CHUNK_CELLS // (self.n * count) + 1)

        def fill(task: tuple[tuple[int, int], np.random.Generator]) -> None:
            self.run.check()
            part, rng = slice(*task[0]), task[1]
            own = np.ascontiguousarray(self._columns(chosen[part]).T)
            series[:, part] = (_rephased if self.keeps_order else _shuffled)(own, count, rng)

        self.run.map(fill, zip(parts, self.rng.spawn(len(parts)), strict=True))
        if self.is_compositional:
            series -= series.sum(axis=1, keepdims=True) / len(self.samples.names)
        values = series.reshape(-1, self.n).T
        if self.design is not None:
            regress_out(values, self.design)
        return values

    def _columns(self, which: Array) -> Array:
        """For a composition they are the logs, as they were before each row was centred."""
        values = self._without_clear_effects(which)
        if self.is_compositional:
            parts, common = self._composition
            values -= common[:, None]
            values -= values.mean(axis=0)
            values *= np.sqrt(parts.variances[which] / values.var(axis=0).clip(1e-300))
        return values

    def _without_clear_effects(self, which: Array) -> Array:
        """A regression on chance would smear an outlier over other rows, and so blunt it."""
        values = self.additive.columns(which)
        if self.design is None:
            return values
        rest = values.copy()
        rank = regress_out(rest, self.design).rank
        explained = 1 - np.nanvar(rest, axis=0) / np.nanvar(values, axis=0).clip(1e-300)
        by_chance = (rank + _CLEAR * math.sqrt(2 * rank)) / (~np.isnan(values)).sum(axis=0)
        return np.where(explained > by_chance, rest, values)

    @cached_property
    def _composition(self) -> tuple[Parts, Array]:
        parts, common = Parts.of(self.session.data.scale), np.zeros(self.n)
        for span in spans(len(parts.variances), _CHUNK_CELLS // self.n + 1):
            common += self._without_clear_effects(np.arange(*span)) @ parts.weights[slice(*span)]
        return parts, common


def _shuffled(series: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` copies of some series, which are rows."""
    copies = np.repeat(series[None], count, axis=0)
    if not np.isnan(series).any():
        return rng.permuted(copies, axis=2, out=copies)
    return _in_order_of(rng.random(copies.shape), series)


def _rephased(series: Array, count: int, rng: np.random.Generator) -> Array:
    is_gap, keys = np.isnan(series), np.empty((count, *series.shape), np.float32)
    if (is_whole := ~is_gap.any(axis=1)).any():
        keys[:, is_whole] = _with_new_signs(series[is_whole], count, rng)
    # Gaps are closed up, since any value in them would blur the spectrum.
    for k in np.flatnonzero(~is_whole):
        keys[:, k, ~is_gap[k]] = _with_new_signs(series[[k]][:, ~is_gap[k]], count, rng)[:, 0]
    return _in_order_of(keys, series)


def _with_new_signs(series: Array, count: int, rng: np.random.Generator) -> Array:
    """Those of the cosine transform. Random Fourier phases would turn a trend into a jump."""
    from scipy import fft

    # Only the order of the result is used, so single precision will do.
    terms = fft.dct(standard_scores(series.T).T.astype(np.float32))
    return fft.idct(
        np.where(rng.integers(2, size=(count, *terms.shape), dtype=bool), terms, -terms)
    )


def _in_order_of(keys: Array, series: Array) -> Array:
    """For each copy of `keys`, the values of the series in its order. The gaps stay in place."""
    keys[:, np.isnan(series)] = np.inf
    ordered = np.empty(keys.shape)
    np.put_along_axis(ordered, np.argsort(keys, axis=2), np.sort(series, axis=1)[None], axis=2)
    return ordered
