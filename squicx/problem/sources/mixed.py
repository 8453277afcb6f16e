"""Correlations of ordinal and continuous variables, each found from its own pair."""

from dataclasses import dataclass

import numpy as np

from squicx.problem.sources.base import Source
from squicx.problem.sources.pairwise import FEWEST_SHARED
from squicx.protocol.ordinal import MixedColumns, OrdinalKernels
from squicx.protocol.products import ProductKernels
from squicx.protocol.types import Array
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run, spans

# Rough nanoseconds: a task, and a pair's work on a cell of its table and on a row of each kind.
_TASK, _PER_CELL, _PER_COUNTED_ROW, _PER_SCORED_ROW = 5e6, 200, 1, 200


@dataclass(frozen=True, eq=False)
class MixedSource(Source):
    """`pearson` is S among the continuous variables, if there are any."""

    columns: MixedColumns
    pearson: Source | None
    kernels: OrdinalKernels
    run: Run

    @property
    def size(self) -> int:
        return len(self.columns.levels)

    def block(self, rows: Array, cols: Array) -> Array:
        values, places = np.ones((len(rows), len(cols))), self.columns.places
        down, across = self.columns.levels[rows] == 0, self.columns.levels[cols] == 0
        if self.pearson is not None and down.any() and across.any():
            among = self.pearson.block(places[rows[down]], places[cols[across]])
            values[np.ix_(down, across)] = among
        is_square = np.array_equal(rows, cols)
        is_latent = ~(down[:, None] & across) & (rows[:, None] != cols)
        i, j = np.nonzero(np.triu(is_latent) if is_square else is_latent)
        values[i, j] = self._latent(rows[i], cols[j])
        if is_square:
            values[j, i] = values[i, j]
        values[rows[:, None] == cols] = 1
        return values

    def entries(self, rows: Array, cols: Array, backend: ProductKernels, run: Run) -> Array:
        values, (levels, places) = np.empty(len(rows)), self.columns[:2]
        is_latent = (levels[rows] > 0) | (levels[cols] > 0)
        values[is_latent] = self._latent(rows[is_latent], cols[is_latent])
        if self.pearson is not None and not is_latent.all():
            i, j = (places[ends[~is_latent]].astype(np.int32) for ends in (rows, cols))
            values[~is_latent] = self.pearson.entries(i, j, backend, run)
        values[rows == cols] = 1
        return values

    def _latent(self, rows: Array, cols: Array) -> Array:
        rows, cols, columns = rows.astype(np.int64), cols.astype(np.int64), self.columns
        per_row = _PER_SCORED_ROW if len(columns.scores) else _PER_COUNTED_ROW
        cost = _PER_CELL * columns.cuts.shape[1] ** 2 + per_row * columns.codes.shape[1]

        def task(span: tuple[int, int]) -> Array:
            check_grace(self.run)
            part = slice(*span)
            return self.kernels.latent_correlations(columns, rows[part], cols[part], FEWEST_SHARED)

        return np.concatenate([[], *self.run.map(task, spans(len(rows), int(_TASK / cost) + 1))])
