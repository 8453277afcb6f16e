"""Inverses of several matrices that share a pattern. Only their entries there leave the device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_jax.device import Scope
from squicx_jax.memory import require_memory
from squicx_jax.shapes import bucket, fine_bucket, padded


class PairInverses:
    def __init__(
        self, rows: Array, cols: Array, shape: tuple[int, int], run: Run, scope: Scope
    ) -> None:
        size, self._scope = shape[1], scope
        side, length = fine_bucket(size, 64), bucket(len(rows), 4096, growth=4)
        require_memory(run, 8 * (4 * side**2 + 2 * shape[0] * length), "A dense inverse")
        # Padding points outside the matrix, where writes are dropped.
        self._pairs = [
            jnp.asarray(padded(ends, (length,), side, np.int32)) for ends in (rows, cols)
        ]
        self._is_padding = jnp.asarray(np.arange(side) >= size)

    def __call__(self, values: Array) -> tuple[Array, Array] | None:
        with self._scope():
            given = padded(values, (len(values), len(self._pairs[0])))
            found = [_invert(own, *self._pairs, self._is_padding) for own in given]
            logdets, inverses = map(np.array, zip(*jax.device_get(found), strict=True))
        return (logdets, inverses[:, : values.shape[1]]) if np.isfinite(logdets).all() else None


@jax.jit
def _invert(
    values: jax.Array, rows: jax.Array, cols: jax.Array, is_padding: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One matrix at a time, since LAPACK on a CPU must not get a stack."""
    matrix = jnp.diag(is_padding.astype(values.dtype))
    matrix = matrix.at[rows, cols].set(values, mode="drop").at[cols, rows].set(values, mode="drop")
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    half = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    return 2 * jnp.log(lower.diagonal()).sum(), (half.T @ half).at[rows, cols].get(mode="clip")
