"""CONCORD's coordinate descent: one entry at a time, each row read in short segments."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx.protocol.concord import PairProblem
from squicx.protocol.types import Array
from squicx_jax.shapes import bucket, padded

_SEGMENT = 32


class _Layout(NamedTuple):
    """A `PairProblem`, with each entry's row as the range from `first` to `last`."""

    first: jax.Array
    last: jax.Array
    mirror: jax.Array
    offsets: jax.Array
    places: jax.Array
    curvature: jax.Array
    penalty: jax.Array
    weights: jax.Array


@jax.jit
def sweep(
    table: jax.Array, layout: _Layout, values: jax.Array, order: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def update(turn: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, largest = state
        entry = order[turn]
        both = jnp.stack([entry, layout.mirror[entry]])
        first, last = layout.first[both, None], layout.last[both, None]

        def add_segment(number: jax.Array, total: jax.Array) -> jax.Array:
            k = first + number * _SEGMENT + jnp.arange(_SEGMENT)
            terms = values[k] * table[layout.offsets[both, None] + layout.places[k]]
            return total + jnp.where(k < last, terms, 0).sum() / 2

        old, bend = values[entry], layout.curvature[entry]
        segments = -(-(last - first).max() // _SEGMENT)
        pull = -lax.fori_loop(0, segments, add_segment, -bend * old)
        # The positive root of bend x^2 - pull x - 1, without cancellation.
        root = jnp.abs(pull) + jnp.sqrt(pull * pull + 4 * bend)
        on_diagonal = jnp.where(pull > 0, root / (2 * bend), 2 / root)
        off_diagonal = jnp.sign(pull) * jnp.maximum(jnp.abs(pull) - layout.penalty[entry], 0) / bend
        is_diagonal = both[0] == both[1]
        new = jnp.where(is_diagonal, on_diagonal, off_diagonal)
        bend += jnp.where(is_diagonal, 1 / (old * new), 0)
        violation = jnp.abs(new - old) * bend * layout.weights[entry]
        # Without the barrier, XLA copies all the values so as to read `old` after the write.
        values, new, violation = lax.optimization_barrier((values, new, violation))
        return values.at[both].set(new), jnp.maximum(largest, violation)

    return lax.fori_loop(0, count, update, (values, jnp.zeros(())))


class PairSweeps:
    def __init__(
        self, problem: PairProblem, values: Array, scope: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._scope, self._count = scope, len(values)
        self._shape = (bucket(len(values), 1024, 4),)
        ranges = problem.indptr[problem.rows], problem.indptr[problem.rows + 1]
        parts = (*ranges, *(getattr(problem, name) for name in _Layout._fields[2:]))
        with scope():
            self._table = jax.device_put(
                padded(problem.table, (bucket(problem.table.size, 2**16),))
            )
            self._layout = _Layout(*jax.device_put([padded(part, self._shape) for part in parts]))
            self._values = jax.device_put(padded(values, self._shape))

    def sweep(self, order: Array) -> float:
        with self._scope():
            turns = padded(order, self._shape), np.int64(len(order))
            self._values, largest = sweep(self._table, self._layout, self._values, *turns)
            return float(largest)

    def values(self) -> Array:
        with self._scope():
            return np.array(self._values)[: self._count]
