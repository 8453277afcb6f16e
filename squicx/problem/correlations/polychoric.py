"""Polychoric, polyserial or Pearson's correlation, by the kinds of the two variables."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from squicx.backend import ordinal_kernels
from squicx.errors import InputError
from squicx.problem.correlations.base import Additive, Correlation, Prepared
from squicx.problem.correlations.pearson import Pearson
from squicx.problem.kinds import (
    MOST_LEVELS,
    ORDINAL,
    Ordinal,
    checked_ordinal,
    each_column,
    find_kinds,
    kinds_note,
)
from squicx.problem.samples import Samples, counted, listed
from squicx.problem.sources.base import MatrixSource, Source
from squicx.problem.sources.mixed import MixedSource
from squicx.problem.sources.on_demand import UnfinishedSource, held_if_small
from squicx.problem.sources.pairwise import find_gaps, pairwise_notes
from squicx.protocol.ordinal import BOUND, MixedColumns
from squicx.protocol.types import Array
from squicx.runtime.grace import check_grace
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped

# An entry costs far more than a product of rows, so larger matrices are worth holding.
_LARGEST_HELD = 8192
# With fewer unusual answers than this, one column alone raises the penalty that chance calls for.
_FEWEST_UNUSUAL = 5.5


@dataclass(frozen=True)
class Polychoric(Correlation):
    """That of the normal variables which the answers cut into levels, in Olsson's two steps.

    A variable's cuts come from all its own observed rows, and a level that nobody chose has none.
    """

    name: ClassVar[str] = "polychoric"
    ordinal: Ordinal = field(default=None, hash=False)

    def with_kinds(self, samples: Samples) -> Samples:
        return replace(samples, kinds=find_kinds(samples, checked_ordinal(self.ordinal)))

    def prepare(self, samples: Samples, run: Run) -> Prepared:
        samples, (n, p), names = self.with_kinds(samples), samples.values.shape, samples.names
        is_ordinal = np.array([samples.kinds[name] == ORDINAL for name in names])
        notes = [kinds_note(names, is_ordinal), *pairwise_notes(find_gaps(samples.values))]
        if len(notes) == 1 and is_ordinal.any():
            notes[0] += " The matrix may be indefinite."
        source: Source
        try:
            mixed = _source(samples, is_ordinal, run)
        except Stopped as stop:
            source = UnfinishedSource(p, stop.status)
        else:
            # Ranks share the passes over a large matrix instead.
            most = {"largest": _LARGEST_HELD} if run.team.size == 1 else {}
            source = held_if_small(mixed, run, **most)
            notes += _lopsided(mixed.columns, names) + _at_the_bound(source, names, is_ordinal)
        ordinal = bool(is_ordinal.all()) or [names[k] for k in np.flatnonzero(is_ordinal)]
        return Prepared(source, np.ones(p), names, n, tuple(notes), settled={"ordinal": ordinal})

    def additive(self, samples: Samples) -> Additive:
        if "covariates" in samples.by_row:
            raise InputError(
                "correlation='polychoric' takes no covariates, since what a regression leaves of "
                "an answer has no levels. Keep them among the variables, so that every edge is "
                "adjusted for them, or use correlation='spearman'."
            )
        return super().additive(samples)

    def pair_cost(self, n: int) -> float:
        return 50_000 + 20 * n


def _source(samples: Samples, is_ordinal: Array, run: Run) -> MixedSource:
    from scipy.special import ndtri

    (n, p), ordinal = samples.values.shape, np.flatnonzero(is_ordinal)
    continuous, kernels = np.flatnonzero(~is_ordinal), ordinal_kernels()
    if not run.fits(size := n * (len(ordinal) + 16 * len(continuous))):
        raise InputError(
            f"Polychoric correlations hold a dense copy of the {n:,} x {p:,} samples, "
            f"{format_size(size)}, which is too much. Use fewer variables, or raise max_memory."
        )
    levels, places = np.zeros((2, p), np.int64)
    places[ordinal], places[continuous] = np.arange(len(ordinal)), np.arange(len(continuous))
    codes, shares = np.empty((len(ordinal), n), np.uint8), np.ones((len(ordinal), MOST_LEVELS + 1))
    for k, column in enumerate(each_column(samples, ordinal)):
        check_grace(run)
        levels[ordinal[k]] = kernels.code_levels(column, codes[k], shares[k])
    shares = np.ascontiguousarray(shares[:, : levels.max() + 1])
    scores = np.empty((len(continuous), n))
    pearson = Pearson().prepare(samples.among(continuous), run).source if len(scores) else None
    for k, column in enumerate(each_column(samples, continuous)):
        check_grace(run)
        scores[k] = (column - np.nanmean(column)) / np.nanstd(column)
    columns = MixedColumns(levels, places, codes, shares, ndtri(shares), scores)
    return MixedSource(columns, pearson, kernels, run)


def _lopsided(columns: MixedColumns, names: list[str]) -> list[str]:
    """Two such columns, if unrelated, are expected to share under one row of unusual answers."""
    n, unusual = columns.codes.shape[1], 1 - np.diff(columns.shares).max(axis=1, initial=0)
    which = np.flatnonzero(columns.levels)[n * unusual**2 < 1]
    if len(which) < (1 if n * unusual.min(initial=1) < _FEWEST_UNUSUAL else 2):
        return []
    return [
        f"Nearly every row has the same answer in {counted(len(which), 'column')} "
        f"({listed(names[k] for k in which)}). Such a column's polychoric correlations are "
        "large by chance, which can hide every edge. Leave it out, or use Pearson's."
    ]


def _at_the_bound(source: Source, names: list[str], is_ordinal: Array) -> list[str]:
    if not isinstance(source, MatrixSource):
        return []
    rows, cols = np.nonzero(np.abs(source.matrix) > BOUND - 1e-9)
    counts = (rows < cols) & (is_ordinal[rows] | is_ordinal[cols])
    if not counts.any():
        return []
    pairs = (f"{names[i]} and {names[j]}" for i, j in zip(rows[counts], cols[counts], strict=True))
    return [
        f"The correlation is at its bound of {BOUND} in size for {counted(counts.sum(), 'pair')} "
        f"({listed(pairs, 3)}): no answers go against it. Such columns repeat each other, or have "
        "levels that too few chose."
    ]
