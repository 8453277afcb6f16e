"""Gaussian samples from a sparse precision matrix, in time and memory linear in n p.

Noise is drawn for fixed blocks, each from its own stream, and no block's arithmetic depends on
what else was asked for. That is why a slice of the variables equals that part of the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.sparse.linalg import eigsh

from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans

VARIABLES_PER_BLOCK = 2000
_SAMPLES_PER_BLOCK = 32
_POLYNOMIAL_ERROR = 1e-5


@dataclass(frozen=True)
class Request:
    """The samples of the variables from `start` to `stop`, out of `p`."""

    p: int
    n: int
    seed: int
    start: int
    stop: int
    dtype: DTypeLike

    def stream(self, block: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, block + 1])

    def noise(self, first: int, last: int) -> Array:
        """A row for each variable from `first`, which begins a block, to `last`."""
        block = first // VARIABLES_PER_BLOCK
        parts = [
            self.stream(block + offset).standard_normal((stop - start, self.n))
            for offset, (start, stop) in enumerate(spans(last - first, VARIABLES_PER_BLOCK))
        ]
        return np.concatenate(parts)


def by_variable_blocks(request: Request, make: Callable[[int, int], Array]) -> Array:
    """Samples whose variables from `first` to `last` are the rows of `make(first, last)`."""
    rows = np.empty((request.stop - request.start, request.n), request.dtype)

    def fill(span: tuple[int, int]) -> None:
        first, last = span
        low, high = max(first, request.start), min(last, request.stop)
        if low < high:
            block = make(first, last)
            rows[low - request.start : high - request.start] = block[low - first : high - first]

    _on_threads(fill, spans(request.p, VARIABLES_PER_BLOCK))
    return rows.T


def by_polynomial(request: Request, precision: sp.csr_array) -> Array:
    """Apply a Chebyshev series for precision^(-1/2) to noise: a Cholesky factor would fill in.

    Every variable depends on all the noise, so a slice saves memory but no time.
    """
    low, high = spectrum_ends(precision)
    low, high = 0.7 * low, 1.1 * high
    rate = (np.sqrt(high) - np.sqrt(low)) / (np.sqrt(high) + np.sqrt(low))
    degree = max(2, int(np.log(_POLYNOMIAL_ERROR) / np.log(rate)))
    series = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, (low, high)).coef
    centred = precision - (low + high) / 2 * sp.eye_array(request.p, format="csr")
    doubled = (centred * (4 / (high - low))).astype(np.float32)
    rows = np.empty((request.stop - request.start, request.n), request.dtype)

    def fill(span: tuple[int, int]) -> None:
        first, last = span
        stream = request.stream(first // _SAMPLES_PER_BLOCK)
        noise = stream.standard_normal((request.p, last - first), np.float32)
        mixed = _chebyshev_sum(series.astype(np.float32), doubled, noise)
        rows[:, first:last] = mixed[request.start : request.stop]

    _on_threads(fill, spans(request.n, _SAMPLES_PER_BLOCK))
    return rows.T


def spectrum_ends(matrix: sp.csr_array) -> tuple[float, float]:
    """The extreme eigenvalues to two digits, so that rounding cannot differ between machines."""
    size = matrix.shape[0]
    if size <= 200:
        values = np.linalg.eigvalsh(matrix.toarray())
    else:
        start = np.random.default_rng(0).standard_normal(size)
        values = eigsh(matrix, 2, which="BE", v0=start, tol=1e-2, return_eigenvectors=False)
    return float(f"{values.min():.2g}"), float(f"{values.max():.2g}")


def _chebyshev_sum(series: Array, doubled: sp.csr_array, vectors: Array) -> Array:
    """The sum of series[k] T_k(doubled / 2) @ vectors, by Clenshaw's recurrence."""
    nearer, farther = series[-1] * vectors, np.zeros_like(vectors)
    for coefficient in series[-2:0:-1]:
        following = doubled @ nearer
        following -= farther
        following += coefficient * vectors
        nearer, farther = following, nearer
    return series[0] * vectors + doubled @ nearer / 2 - farther


def _on_threads(fill: Callable[[tuple[int, int]], None], blocks: list[tuple[int, int]]) -> None:
    def fill_unless_interrupted(block: tuple[int, int]) -> None:
        if run.stop_status:
            raise KeyboardInterrupt
        fill(block)

    with Run() as run:
        run.map(fill_unless_interrupted, blocks)
