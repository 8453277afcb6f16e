"""Sources whose entries are computed on demand from products of rows."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from squicx.problem.sources.base import MatrixSource, Source
from squicx.protocol.products import ProductKernels
from squicx.protocol.types import Array
from squicx.runtime.run import Run, Stopped, spans
from squicx.runtime.status import Status

_LARGEST_HELD = 2048
_TILE = 512
_MOST_BANDS = 8
# The most cells of the samples that one step makes dense.
WORKING_CELLS = 2**20

Product = Callable[[Array, Array], Array]


def all_pairs(left: Array, right: Array) -> Array:
    return left @ right.T


def matched_pairs(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def dense_chunks(variables: sp.csr_array, step: int) -> Iterator[Array]:
    """`step` samples at a time."""
    # A slice across the compressed axis passes over all the samples, and turning them all at once
    # takes too long between two looks at the clock. So they are turned in a few bands.
    n, bands = variables.shape[1], min(variables.nnz // (2 * WORKING_CELLS) + 1, _MOST_BANDS)
    for first, last in spans(n, step * -(-n // (step * bands))):
        band = variables if last - first == n else variables[:, first:last]
        band = band.tocsc() if step < last - first else band
        for start, stop in spans(last - first, step):
            yield band[:, start:stop].toarray()


class OnDemandSource(Source):
    """One formula, `correlate`, gives both whole blocks and scattered entries.

    That can take minutes, so any read raises `Stopped` once the grace of a stopped run is over.
    """

    @property
    @abstractmethod
    def n_samples(self) -> int: ...

    @abstractmethod
    def correlate(self, rows: Array, cols: Array, product: Product) -> Array:
        """The correlations of the pairs that `product` forms. The diagonal may be anything."""

    def block(self, rows: Array, cols: Array) -> Array:
        values = np.empty((len(rows), len(cols)))
        for a, b in spans(len(rows), 2 * _TILE):
            for c, d in spans(len(cols), 2 * _TILE):
                values[a:b, c:d] = self.correlate(rows[a:b], cols[c:d], all_pairs)
        values[rows[:, None] == cols] = 1
        return values

    def entries(self, rows: Array, cols: Array, backend: ProductKernels, run: Run) -> Array:
        values = np.empty(len(rows))

        def fill(span: tuple[int, int]) -> None:
            part = slice(*span)
            values[part] = self.correlate(rows[part], cols[part], matched_pairs)

        run.map(fill, spans(len(rows), 2 * _TILE))
        values[rows == cols] = 1
        return values


@dataclass(frozen=True, eq=False)
class UnfinishedSource(Source):
    """Stands for an S whose making a limit ended. Every read raises that stop."""

    count: int
    status: Status
    is_semidefinite = True

    @property
    def size(self) -> int:
        return self.count

    def block(self, rows: Array, cols: Array) -> Array:
        raise Stopped(self.status)


def held_if_small(source: Source, run: Run, largest: int = _LARGEST_HELD) -> Source:
    """The whole matrix, where that is small: solvers ask for the same entries many times.

    If a limit ends that work, the source stays as it is, and the fit that reads it is stopped.
    """
    p = source.size
    if p > largest or not run.fits(32 * p * p):
        return source
    matrix = np.empty((p, p))
    ranges = spans(p, _TILE)

    def fill(tile: tuple[tuple[int, int], tuple[int, int]]) -> None:
        rows, cols = tile
        values = source.block(np.arange(*rows), np.arange(*cols))
        if rows == cols:
            values = (values + values.T) / 2
        matrix[slice(*rows), slice(*cols)] = values
        matrix[slice(*cols), slice(*rows)] = values.T

    try:
        with run.alone():
            run.map(fill, [(rows, cols) for k, rows in enumerate(ranges) for cols in ranges[k:]])
    except Stopped:
        return source
    return MatrixSource(matrix, source.is_semidefinite)
