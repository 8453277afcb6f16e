"""Sparse sweeps of a W that fills in, done on whole rows while those fit in memory.

Following a list costs a scatter for each entry, and streaming a whole row next to nothing.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from squicx.protocol.resident import Snapshot
from squicx.protocol.types import PenaltyForm
from squicx.runtime.run import Run, spans
from squicx_jax.columns_dense import DenseSweeps
from squicx_jax.device import Scope
from squicx_jax.layout import HOST_ROWS, Layout, dense_bytes
from squicx_jax.memory import fits
from squicx_jax.panels import Problem
from squicx_jax.row_pool import Piece, RowPool
from squicx_jax.shapes import padded

# The listed entries that a sweep visits, as a share of a dense W, from which it counts as filled.
_FILLED_FROM = 0.02
_SMALLEST = 512
# Float32 is used while the accuracy and the drop tolerance are both above this.
_FLOAT32_FLOOR = 5e-7


def is_filled(visits: float, penalty: PenaltyForm, run: Run) -> bool:
    size = len(penalty.weights)
    if size < _SMALLEST or visits <= _FILLED_FROM * size**2:
        return False
    # There must be room to turn to float64, and on the host for the certificate's copy of W.
    return fits(2 * dense_bytes(size, penalty, np.float64), run) and run.fits(8 * size**2)


@partial(jax.jit, static_argnames=("side", "dtype"))
def whole_rows(lists: RowPool, places: jax.Array, side: int, dtype: Any) -> jax.Array:
    """The mean of the lists' matrix and its transpose, with each variable at its place."""

    def add(W: jax.Array, piece: Piece) -> jax.Array:
        rows = jnp.where(piece.exists, places[piece.owners], side)
        cols, half = places[lists.cols[piece.places]], lists.values[piece.places].astype(dtype) / 2
        return W.at[rows, cols].add(half, mode="drop").at[cols, rows].add(half, mode="drop")

    return lists.visit(jnp.arange(len(lists.starts)), add, jnp.zeros((side, side), dtype))


@jax.jit
def count_above(W: jax.Array, drop: jax.Array) -> jax.Array:
    """Band by band, since XLA would otherwise store a number for each entry."""

    def count(band: jax.Array) -> jax.Array:
        return jnp.sum((jnp.abs(band) > drop.astype(W.dtype)).astype(W.dtype), axis=1)

    return jax.lax.map(count, W.reshape(-1, 32, len(W))).astype(int).sum()


class FilledSweeps:
    """It drops nothing, but counts and hands out only the entries that lists would keep."""

    def __init__(
        self,
        lists: RowPool,
        coefficients: sp.csr_array,
        known: sp.csr_array,
        penalty: PenaltyForm,
        run: Run,
        scope: Scope,
        dtype: Any,
    ) -> None:
        self._layout = layout = Layout(np.diff(known.indptr))
        self._known, self._penalty, self._scope, self._run = known, penalty, scope, run
        self._drop, self.entries = 0.0, 0
        W = whole_rows(lists, padded(layout.places, lists.starts.shape), layout.side, dtype)
        self._dense = DenseSweeps(layout, self._problem(dtype), W, coefficients, False, run, scope)

    def _problem(self, dtype: Any) -> Problem:
        layout = self._layout
        S = layout.scattered(np.full(layout.side, np.nan), self._known, dtype)
        return Problem(
            S, layout.penalty(self._penalty, dtype), jax.device_put(np.int32(layout.size))
        )

    def sweep(self, known: sp.csr_array, accuracy: float, drop: float) -> float:
        held = self._dense.W.dtype
        dtype = held if min(accuracy, drop) > _FLOAT32_FLOOR else np.dtype(np.float64)
        if known is not self._known or dtype != held:
            self._known = known
            self._dense.restate(self._problem(dtype))
        change, self._drop = self._dense.sweep(accuracy, 1.0), drop
        self.entries = int(count_above(self._dense.W, np.float64(drop))) - self._layout.size
        return change

    def snapshot(self) -> Snapshot:
        return self._dense.snapshot()

    def covariance(self) -> sp.csr_array:
        W, layout = jax.device_get(self._dense.W), self._layout

        def listed(span: tuple[int, int]) -> tuple[Any, ...]:
            places = layout.places[slice(*span)]
            rows = W[places]
            rows[np.arange(len(rows)), places] = 0
            kept = np.flatnonzero(np.abs(rows) > self._drop).astype(np.int32)
            counts = np.diff(np.searchsorted(kept, len(W) * np.arange(len(rows) + 1)))
            return rows.ravel()[kept], layout.order[kept % len(W)], counts

        parts = zip(*self._run.map(listed, spans(layout.size, HOST_ROWS)), strict=True)
        values, cols, counts = map(np.concatenate, parts)
        indptr = np.append(0, np.cumsum(counts)).astype(sp.get_index_dtype(maxval=len(cols)))
        return sp.csr_array((values, cols, indptr), shape=(layout.size, layout.size))
