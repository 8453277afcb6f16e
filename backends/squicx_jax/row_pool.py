"""Rows of any length on the device, and a loop over the entries of some of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from squicx_jax.shapes import padded

Carry = TypeVar("Carry")

_SEGMENT = 8
_SEGMENTS_PER_PIECE = 512


class Piece(NamedTuple):
    """Some stored entries, one segment to a line. `owners` says which request each line serves."""

    owners: jax.Array
    places: jax.Array
    exists: jax.Array


class RowPool(NamedTuple):
    """Row j is `counts[j]` entries from `starts[j]` on. A new version of a row goes at `end`."""

    starts: jax.Array
    counts: jax.Array
    cols: jax.Array
    values: jax.Array
    end: jax.Array

    @classmethod
    def of(cls, matrix: sp.csr_array, height: int, capacity: int) -> "RowPool":
        parts = (
            padded(matrix.indptr[:-1], (height,), dtype=np.int64),
            padded(np.diff(matrix.indptr), (height,), dtype=np.int64),
            padded(matrix.indices, (capacity,), dtype=np.int32),
            padded(matrix.data, (capacity,), dtype=np.float64),
            np.int64(matrix.nnz),
        )
        return cls(*jax.device_put(parts))

    def to_matrix(self, size: int) -> sp.csr_array:
        starts, counts, cols, values, _ = jax.device_get(self)
        indptr = np.append(0, np.cumsum(counts[:size]))
        places = np.repeat(starts[:size] - indptr[:-1], counts[:size]) + np.arange(indptr[-1])
        indptr = indptr.astype(sp.get_index_dtype(maxval=len(places)))
        return sp.csr_array((values[places], cols[places], indptr), shape=(size, size))

    def compacted(self, capacity: int) -> "RowPool":
        """The same rows back to back, in new arrays of this length."""
        starts = jnp.cumsum(self.counts) - self.counts

        def move(new: tuple[jax.Array, jax.Array], piece: Piece) -> tuple[jax.Array, jax.Array]:
            shift = (starts - self.starts)[piece.owners]
            places = jnp.where(piece.exists, piece.places + shift, capacity)
            cols = new[0].at[places].set(self.cols[piece.places], mode="drop")
            return cols, new[1].at[places].set(self.values[piece.places], mode="drop")

        empty = jnp.zeros(capacity, self.cols.dtype), jnp.zeros(capacity)
        moved = self.visit(jnp.arange(len(starts)), move, empty)
        return RowPool(starts, jnp.copy(self.counts), *moved, self.counts.sum())

    def visit(self, rows: jax.Array, step: Callable[[Carry, Piece], Carry], carry: Carry) -> Carry:
        """Run `step` over the entries of `rows`, in order. A row of -1 has none.

        Pieces have one shape and only their number varies, so the work follows the entries.
        """
        counts = jnp.where(rows >= 0, self.counts[rows], 0)
        starts, ends = self.starts[rows], jnp.cumsum(-(-counts // _SEGMENT))
        firsts = ends + (-counts // _SEGMENT)

        def piece(number: jax.Array, carry: Carry) -> Carry:
            segments = number * _SEGMENTS_PER_PIECE + jnp.arange(_SEGMENTS_PER_PIECE)
            owners = jnp.minimum(jnp.searchsorted(ends, segments, side="right"), len(rows) - 1)
            offsets = ((segments - firsts[owners]) * _SEGMENT)[:, None] + jnp.arange(_SEGMENT)
            exists = offsets < counts[owners, None]
            places = jnp.where(exists, starts[owners, None] + offsets, 0)
            return step(carry, Piece(owners[:, None], places, exists))

        return lax.fori_loop(0, -(-ends[-1] // _SEGMENTS_PER_PIECE), piece, carry)
