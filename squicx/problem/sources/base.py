"""Covariance sources: how solvers see S, always on the correlation scale."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.protocol.products import ProductKernels
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import check_grace, is_overdue
from squicx.runtime.run import Run, spans

_TILE = 1024
_STRIPE = 128
# A tile, its tests and its temporaries, where S or a gradient is computed on demand.
_BYTES_PER_TILE_ENTRY = 128
# Multiplications between two looks at the clock: a few tenths of a second in BLAS.
PRODUCTS_PER_CHECK = 2**32
# With fewer samples, computing the lower triangle is quicker than copying it.
_MIRROR_FROM = 128
# Longer sums lose too much in float32.
_MOST_FLOAT32_SAMPLES = 4096


def tile_side(size: int, run: Run) -> int:
    """The side of the largest tiles of which each thread can hold one."""
    # Ranks must cut alike, whatever their threads.
    side, holders = _TILE, run.threads if run.team.size == 1 else 1
    while side > _STRIPE and not run.fits(_BYTES_PER_TILE_ENTRY * min(holders * side**2, size**2)):
        side //= 2
    return side


class Source(ABC):
    """A symmetric matrix with a unit diagonal. A subclass needs only `size` and `block`."""

    # Whether the matrix is positive semidefinite by construction.
    is_semidefinite: bool = False
    # Whether all MPI ranks must read it together, and so from one thread each.
    is_collective = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of variables."""

    @property
    def depth(self) -> int:
        """The multiplications in one entry, where `block` does not look at the clock itself."""
        return 1

    @abstractmethod
    def block(self, rows: Array, cols: Array) -> Array:
        """A new float64 array of these rows and columns."""

    def map(self, read: Callable[[Any], Any], pieces: Iterable[Any], run: Run) -> list[Any]:
        """`run.map` for work that reads this source."""
        return [*map(read, pieces)] if self.is_collective else run.map(read, pieces)

    def held_here(self, variables: Array) -> "Source":
        """A source that this rank can read alone, at least among these variables."""
        return self

    def square(self, variables: Array, scale: Array, dtype: type, run: Run) -> Array:
        """The block of these variables, times `scale[i] * scale[j]`."""
        square: Array = np.empty((len(variables),) * 2, dtype)

        def fill(span: tuple[int, int]) -> None:
            check_grace(run)
            rows = slice(*span)
            square[rows] = self.block(variables[rows], variables) * np.outer(scale[rows], scale)

        self.map(fill, spans(len(variables), _STRIPE), run)
        return square

    def times(self, vector: Array, run: Run) -> Array:
        """The product of the whole matrix and a vector."""
        everything = np.arange(self.size)

        def stripe(span: tuple[int, int]) -> Array:
            return self.block(everything[slice(*span)], everything) @ vector

        return np.concatenate(self.map(stripe, spans(self.size, _STRIPE), run))

    def large_entries(self, floor: Array, backend: ProductKernels, run: Run) -> Entries:
        """The entries above the diagonal whose size exceeds `floor[i] * floor[j]`."""
        tiles = list(self._tiles(tile_side(self.size, run)))

        def scan(index: int) -> Entries:
            rows, cols = tiles[index]
            if index:
                run.check()
                run.report("covariance", index / len(tiles))
            return self.large_in_tile(rows, cols, floor, rows[:, None] < cols)

        return Entries.join(self.map(scan, range(len(tiles)), run))

    def largest_excess(
        self, floor: Array, weights: Array, skipped: sp.csr_array | None, run: Run
    ) -> float:
        """The largest `(|entry| - floor[i] * floor[j]) * weights[i] * weights[j]`, or else 0.

        The diagonal and the pairs that `skipped` stores are left out. All ranks call it together.
        It raises `Stopped` once a stopped run's grace is over.
        """
        largest = 0.0
        if np.isinf(floor).all():
            return largest
        side = min(tile_side(self.size, run), math.isqrt(PRODUCTS_PER_CHECK // self.depth))
        for index, (rows, cols) in enumerate(self._tiles(side)):
            if index and any(run.team.meet("grace", is_overdue(run))):
                run.check()
            excess = np.abs(self.block(rows, cols))
            excess -= np.outer(floor[rows], floor[cols])
            if rows[0] == cols[0]:
                np.fill_diagonal(excess, 0)
            if skipped is not None:
                excess[skipped[_as_slice(rows), _as_slice(cols)].tocoo().coords] = 0
            excess *= weights[cols]
            largest = max(largest, float((excess.max(axis=1) * weights[rows]).max()))
        return largest

    def _tiles(self, side: int) -> Iterator[tuple[Array, Array]]:
        """The rows and columns of the tiles that cover the upper triangle."""
        ranges = [np.arange(*span, dtype=np.int32) for span in spans(self.size, side)]
        return ((rows, cols) for k, rows in enumerate(ranges) for cols in ranges[k:])

    def large_in_tile(self, rows: Array, cols: Array, floor: Array, counts: Array) -> Entries:
        """Those of one tile, among its entries where `counts` holds."""
        tile = self.block(rows, cols)
        is_large = np.abs(tile) > np.outer(floor[rows], floor[cols])
        is_large &= counts
        places = np.flatnonzero(is_large)
        down = places // len(cols)
        return Entries(rows.take(down), cols.take(places - down * len(cols)), tile.take(places))

    def entries(self, rows: Array, cols: Array, backend: ProductKernels, run: Run) -> Array:
        """The entries at (rows[k], cols[k])."""
        values = np.empty(len(rows))
        order = np.argsort(rows, kind="stable")

        def fill(span: tuple[int, int]) -> None:
            part = order[slice(*span)]
            tile_rows, i = np.unique(rows[part], return_inverse=True)
            tile_cols, j = np.unique(cols[part], return_inverse=True)
            values[part] = self.block(tile_rows, tile_cols)[i, j]

        self.map(fill, spans(len(rows), tile_side(self.size, run)), run)
        return values


@dataclass(frozen=True, eq=False)
class SampleSource(Source):
    """`factor @ factor.T`, where `factor` is p x n float64 with contiguous rows of unit length."""

    factor: Array
    is_semidefinite = True

    @property
    def size(self) -> int:
        return len(self.factor)

    @property
    def depth(self) -> int:
        return self.factor.shape[1]

    @property
    def is_wide(self) -> bool:
        """Whether there are too few samples for the matrix to have full rank."""
        return self.factor.shape[0] > self.factor.shape[1]

    def block(self, rows: Array, cols: Array) -> Array:
        if 2 * len(cols) > self.size > _TILE and 2 * len(rows) < self.factor.shape[1]:
            # Computing the unwanted columns too is cheaper than copying most of the factor.
            return (self._rows(rows) @ self.factor.T).take(cols, axis=1)
        return self._rows(rows) @ self._rows(cols).T

    def square(self, variables: Array, scale: Array, dtype: type, run: Run) -> Array:
        if dtype is np.float32 and self.factor.shape[1] > _MOST_FLOAT32_SAMPLES:
            return super().square(variables, scale, dtype, run)
        factor: Array = (self._rows(variables) * scale[:, None]).astype(dtype, copy=False)
        square: Array = np.empty((len(variables),) * 2, dtype)

        def fill(span: tuple[int, int]) -> None:
            check_grace(run)
            top, bottom = span
            np.matmul(factor[top:bottom], factor[top:].T, out=square[top:bottom, top:])
            if factor.shape[1] < _MIRROR_FROM:
                np.matmul(factor[top:bottom], factor[:top].T, out=square[top:bottom, :top])
            else:
                square[bottom:, top:bottom] = square[top:bottom, bottom:].T

        run.map(fill, spans(len(variables), _STRIPE))
        return square

    def times(self, vector: Array, run: Run) -> Array:
        return self.factor @ (vector @ self.factor)

    def factor_chunks(self, rows: Array, step: int) -> Iterator[Array]:
        """These rows of the factor, `step` samples at a time."""
        return (self.factor[rows, start:stop] for start, stop in spans(self.depth, step))

    def _rows(self, rows: Array) -> Array:
        return self.factor[_as_slice(rows)]

    def large_entries(self, floor: Array, backend: ProductKernels, run: Run) -> Entries:
        return backend.large_products(self.factor, self.factor, (floor, floor), True, run)

    def entries(self, rows: Array, cols: Array, backend: ProductKernels, run: Run) -> Array:
        return backend.row_products(self.factor, self.factor, rows, cols, run)


@dataclass(frozen=True, eq=False)
class MatrixSource(Source):
    """A correlation matrix that is held whole."""

    matrix: Array
    is_semidefinite: bool = False

    @property
    def size(self) -> int:
        return len(self.matrix)

    def block(self, rows: Array, cols: Array) -> Array:
        stripe, across = self.matrix[_as_slice(rows)], _as_slice(cols)
        return stripe[:, across].copy() if isinstance(across, slice) else stripe.take(cols, axis=1)

    def entries(self, rows: Array, cols: Array, backend: ProductKernels, run: Run) -> Array:
        return (
            self.matrix.take(rows * np.intp(len(self.matrix)) + cols)
            if self.matrix.flags.c_contiguous
            else self.matrix[rows, cols]
        )


def _as_slice(indices: Array) -> slice | Array:
    """Evenly spaced indices as a slice, which spares a copy."""
    step = indices[1] - indices[0] if len(indices) > 1 else 1
    is_range = len(indices) > 0 and step > 0 and bool((np.diff(indices) == step).all())
    return slice(indices[0], indices[-1] + 1, step) if is_range else indices
