"""Pearson correlations, each from the rows in which both variables were observed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.problem.checks import find_cells
from squicx.problem.samples import counted
from squicx.problem.sources.base import SampleSource
from squicx.problem.sources.on_demand import WORKING_CELLS, OnDemandSource, Product, dense_chunks
from squicx.problem.sources.sparse import SparseSource
from squicx.protocol.products import ProductKernels
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run, spans

# Two shared rows always give a correlation of 1 or -1.
FEWEST_SHARED = 3
# A shared variance below this share of its sum of squares is rounding error.
_NO_VARIANCE = 1e-12
_TILE = 1024
# In a block this small, setting the complete variables apart costs more than it saves.
_UNSPLIT_UP_TO = 64


@dataclass(frozen=True, eq=False)
class PairwiseSource(OnDemandSource):
    """`filled` has each gap at its column's mean, so it is right for two complete variables.

    `gaps` is p x n, and stores True where a value is missing.
    """

    filled: SampleSource | SparseSource
    gaps: sp.csr_array
    run: Run

    @property
    def size(self) -> int:
        return self.filled.size

    @property
    def n_samples(self) -> int:
        return self.gaps.shape[1]

    @property
    def depth(self) -> int:
        return self.filled.depth

    @cached_property
    def has_gaps(self) -> Array:
        return np.diff(self.gaps.indptr) > 0

    def correlate(self, rows: Array, cols: Array, product: Product) -> Array:
        sums, step = None, WORKING_CELLS // max(len(rows), len(cols))
        chunks: Iterator[tuple[tuple[Array, Array], tuple[Array, Array]]]
        if np.array_equal(rows, cols):
            chunks = ((chunk, chunk) for chunk in self._observed(rows, step))
        else:
            chunks = zip(self._observed(rows, step), self._observed(cols, step), strict=True)
        for (x, seen_x), (y, seen_y) in chunks:
            pairs = [(seen_x, seen_y), (x, y), (x, seen_y), (seen_x, y)]
            pairs += [(x * x, seen_y), (seen_x, y * y)]
            part = np.array([product(*pair) for pair in pairs])
            sums = part if sums is None else sums + part
        return _from_sums(*np.asarray(sums))

    def _observed(self, rows: Array, step: int) -> Iterator[tuple[Array, Array]]:
        """The values with zeros in the gaps, and ones where there is none, by chunks of samples."""
        check_grace(self.run)
        factor = self.filled.factor_chunks(rows, step)
        for values, gaps in zip(factor, dense_chunks(self.gaps[rows], step), strict=True):
            check_grace(self.run)
            seen = np.subtract(1.0, gaps, order="C")
            yield values if isinstance(self.filled, SampleSource) else values * seen, seen

    def block(self, rows: Array, cols: Array) -> Array:
        i, j = self.has_gaps[rows], self.has_gaps[cols]
        if len(rows) <= _UNSPLIT_UP_TO and len(cols) <= _UNSPLIT_UP_TO and i.any():
            return super().block(rows, cols)
        values = np.empty((len(rows), len(cols)))
        values[np.ix_(~i, ~j)] = self.filled.block(rows[~i], cols[~j])
        values[np.ix_(~i, j)] = super().block(rows[~i], cols[j])
        values[i] = super().block(rows[i], cols)
        return values

    def entries(self, rows: Array, cols: Array, backend: ProductKernels, run: Run) -> Array:
        values = self.filled.entries(rows, cols, backend, run)
        redo = self.has_gaps[rows] | self.has_gaps[cols]
        values[redo] = super().entries(rows[redo], cols[redo], backend, run)
        return values

    def large_entries(self, floor: Array, backend: ProductKernels, run: Run) -> Entries:
        if self.has_gaps.mean() > 0.5:
            return super().large_entries(floor, backend, run)
        found = self.filled.large_entries(floor, backend, run)
        is_right = ~(self.has_gaps[found.rows] | self.has_gaps[found.cols])
        gapped = np.flatnonzero(self.has_gaps).astype(np.int32)

        def scan(tile: tuple[Array, tuple[int, int]]) -> Entries:
            run.check()
            rows, cols = tile[0], np.arange(*tile[1], dtype=np.int32)
            is_new = (rows[:, None] < cols) | ~self.has_gaps[cols]
            i, j, values = self.large_in_tile(rows, cols, floor, is_new)
            return Entries(np.minimum(i, j), np.maximum(i, j), values)

        bands = [gapped[a:b] for a, b in spans(len(gapped), _TILE)]
        tiles = [(rows, span) for rows in bands for span in spans(self.size, _TILE)]
        return Entries.join([Entries(*(part[is_right] for part in found)), *run.map(scan, tiles)])


def _from_sums(count: Array, xy: Array, x: Array, y: Array, xx: Array, yy: Array) -> Array:
    """The correlation from sums over the shared rows, or 0 where it is undefined."""
    with np.errstate(invalid="ignore", divide="ignore"):
        spread_x, spread_y = xx - x * x / count, yy - y * y / count
        values = (xy - x * y / count) / np.sqrt(spread_x * spread_y)
    varies = (spread_x > _NO_VARIANCE * xx) & (spread_y > _NO_VARIANCE * yy)
    return np.where(varies & (count >= FEWEST_SHARED), values.clip(-1, 1), 0.0)


def find_gaps(values: Any) -> sp.csr_array:
    """For n x p samples, the p x n matrix that stores True where a value is missing."""
    rows, cols = find_cells(values, np.isnan)
    return sp.csr_array((np.ones(len(rows), bool), (cols, rows)), shape=values.shape[::-1])


def pairwise_notes(gaps: sp.csr_array) -> list[str]:
    """What the user should know about correlations made with these gaps."""
    if not gaps.nnz:
        return []
    columns = int(np.count_nonzero(np.diff(gaps.indptr)))
    notes = [
        f"The data have {counted(gaps.nnz, 'missing value')} in {counted(columns, 'column')}. "
        "Each correlation uses the rows in which both variables were observed (pairwise), so the "
        "matrix may be indefinite."
    ]
    if _may_share_too_few(gaps):
        notes.append(
            f"Two variables that share fewer than {FEWEST_SHARED} rows count as uncorrelated."
        )
    return notes


def _may_share_too_few(gaps: sp.csr_array) -> bool:
    """Exact, unless there are too many variables with many gaps to look at each pair."""
    n, missing = gaps.shape[1], np.diff(gaps.indptr)
    suspects = np.flatnonzero(n - missing - missing.max() < FEWEST_SHARED)
    if not 0 < len(suspects) <= _TILE:
        return len(suspects) > 0
    theirs = gaps[suspects].astype(np.int32)
    shared = n - np.add.outer(missing[suspects], missing[suspects]) + (theirs @ theirs.T).toarray()
    return bool((shared < FEWEST_SHARED).any())
