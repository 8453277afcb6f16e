"""The order in which a dense W holds the variables on the device."""

from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run, spans
from squicx_jax import panels
from squicx_jax.shapes import bucket, fine_bucket, padded

HOST_ROWS = 64
_SMALLEST_SIDE = 128
# Correlations are at most 1, so a penalty above its square is as good as infinite.
_LARGEST = 1e18


class Layout:
    """`order` lists the variables and then the padding, and `places` says where each one is."""

    def __init__(self, degrees: Array, blur: float = 1.0) -> None:
        """Columns of like degree go together, since a batch costs what its largest degree does.

        Within a factor of `2 ** blur` they are shuffled: neighbours tend to be numbered in a row,
        and they would hold each other back in one batch.
        """
        self.size, self.side = len(degrees), fine_bucket(len(degrees), _SMALLEST_SIDE)
        shuffle = np.random.default_rng(0).random(self.size)
        order = np.argsort(blur * shuffle - np.log2(degrees + 4))
        self.order = np.concatenate([order, np.arange(self.size, self.side)], dtype=np.int32)
        self.places = np.argsort(order).astype(np.int32)

    @classmethod
    def guessed(cls, S: Array, penalty: PenaltyForm) -> "Layout":
        bound = penalty.level * float(np.median(penalty.weights)) ** 2
        parts = (np.abs(S[slice(*span)]) > bound for span in spans(len(S), HOST_ROWS))
        return cls(np.concatenate([np.count_nonzero(part, axis=1) for part in parts]))

    def arranged(self, matrix: Array, dtype: Any, run: Run) -> Array:
        result = padded(matrix[:0], (self.side, self.side), dtype=dtype)
        _permute(matrix, self.order[: self.size], result, run)
        return result

    def restored(self, matrix: Array, dtype: Any, run: Run) -> Array:
        result = np.empty((self.size, self.size), dtype)
        _permute(matrix, self.places, result, run)
        return result

    def covariance(self, S: Array, dtype: Any, run: Run) -> Array:
        """As a `Problem` takes it."""
        result = self.arranged(S, dtype, run)
        result[self.size :] = result[:, self.size :] = np.nan
        np.fill_diagonal(result, np.nan)
        return result

    def penalty(self, penalty: PenaltyForm, dtype: Any) -> jax.Array:
        """As a `Problem` takes it."""
        roots = (np.sqrt(penalty.level) * penalty.weights).clip(0, _LARGEST)
        roots = padded(roots, (self.side,), 1, dtype)[self.order]
        own = penalty.overrides
        return jax.device_put(roots) if own is None else self.scattered(roots, own, dtype)

    def scattered(self, roots: Array, matrix: sp.csr_array, dtype: Any) -> jax.Array:
        """The outer product of `roots` on the device, with the entries of `matrix` over it."""
        shape, places = (bucket(matrix.nnz, 2**12, 4),), self.places
        rows = padded(places[row_indices(matrix)], shape, self.side)
        cols, values = places[matrix.indices], matrix.data.clip(None, _LARGEST**2)
        parts = roots.astype(dtype), rows, padded(cols, shape), padded(values, shape, dtype=dtype)
        return panels.scattered(*parts)


def dense_bytes(size: int, penalty: PenaltyForm, dtype: Any) -> float:
    """S, W and, unless it is an outer product, the penalty."""
    matrices = 2 if penalty.overrides is None else 3
    return matrices * fine_bucket(size, _SMALLEST_SIDE) ** 2 * np.dtype(dtype).itemsize


def _permute(matrix: Array, order: Array, result: Array, run: Run) -> None:
    def fill(span: tuple[int, int]) -> None:
        rows = slice(*span)
        result[rows, : len(order)] = matrix[order[rows]].take(order, axis=1)

    run.map(fill, spans(len(order), HOST_ROWS))
