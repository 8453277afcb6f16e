"""Conjugate gradients on a sparse matrix, for a batch of right-hand sides."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from squicx.protocol.types import Array
from squicx.runtime.run import Run, spans
from squicx_jax.shapes import bucket, fine_bucket, padded, segments

_SEGMENT = 8
_TARGETS = 16
_MAX_STEPS = 5000


class SegmentedMatrix(NamedTuple):
    """A sparse matrix as short pieces of its rows, so that a hub pads no other row."""

    rows: jax.Array
    cols: jax.Array
    values: jax.Array

    @classmethod
    def of(cls, matrix: sp.csr_array, height: int) -> "SegmentedMatrix":
        rows, cols, values = segments(matrix, _SEGMENT)
        count = bucket(len(rows), height)
        shape = (count, _SEGMENT)
        parts = padded(rows, (count,), height), padded(cols, shape), padded(values, shape)
        return cls(*jax.device_put(parts))

    def times(self, X: jax.Array) -> jax.Array:
        pieces = sum(self.values[:, k, None] * X[self.cols[:, k]] for k in range(_SEGMENT))
        return jnp.zeros_like(X).at[self.rows].add(pieces, indices_are_sorted=True, mode="drop")


class _Search(NamedTuple):
    X: jax.Array
    residual: jax.Array
    direction: jax.Array
    energy: jax.Array
    is_definite: jax.Array
    steps: jax.Array


@jax.jit
def conjugate_gradients(
    matrix: SegmentedMatrix,
    diagonal: jax.Array,
    targets: jax.Array,
    guess: jax.Array,
    accuracy: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The solutions, and whether all were found. The diagonal is the preconditioner."""

    def is_open(residual: jax.Array) -> jax.Array:
        return ~(jnp.sum(residual**2, axis=0) <= accuracy**2)

    def step(old: _Search) -> _Search:
        moves = is_open(old.residual)
        smoothed = old.residual / diagonal[:, None]
        energy = jnp.sum(old.residual * smoothed, axis=0)
        direction = smoothed + jnp.where(moves, energy / old.energy, 0) * old.direction
        image = matrix.times(direction)
        curvature = jnp.sum(direction * image, axis=0)
        length = jnp.where(moves, energy / curvature, 0)
        X, residual = old.X + length * direction, old.residual - length * image
        is_definite = jnp.all(~moves | (curvature > 0))
        return _Search(X, residual, direction, energy, is_definite, old.steps + 1)

    def goes_on(search: _Search) -> jax.Array:
        return search.is_definite & is_open(search.residual).any() & (search.steps < _MAX_STEPS)

    residual, ones = targets - matrix.times(guess), jnp.ones(targets.shape[1])
    first = _Search(guess, residual, jnp.zeros_like(guess), ones, jnp.array(True), jnp.array(0))
    last = lax.while_loop(goes_on, step, first)
    return last.X, last.is_definite & ~is_open(last.residual).any()


def solve_definite(
    matrix: sp.csr_array, targets: Array, guess: Array, accuracy: float, run: Run
) -> Array | None:
    size, diagonal = len(targets), matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    height = fine_bucket(size, 256)
    operator = SegmentedMatrix.of(matrix, height), jax.device_put(padded(diagonal, (height,), 1))
    solutions = np.empty(targets.shape)
    for start, stop in spans(targets.shape[1], _TARGETS):
        sides = (padded(part[:, start:stop], (height, _TARGETS)) for part in (targets, guess))
        X, is_solved = conjugate_gradients(*operator, *sides, np.float64(accuracy))
        if not is_solved:
            return None
        solutions[:, start:stop] = np.asarray(X)[:size, : stop - start]
    return solutions
