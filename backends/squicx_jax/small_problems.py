"""The column method on a stack of whole small problems, as a pure function."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from squicx_jax.lasso import Lasso, violations
from squicx_jax.linalg import definite_inverse


class Sweeps(NamedTuple):
    """The problems' progress. Row j of a problem's `coefficients` is column j's `beta`.

    `changes` holds W's largest change in the latest sweeps: that of sweep k at k modulo its length.
    """

    W: jax.Array
    coefficients: jax.Array
    precision: jax.Array
    kkt: jax.Array
    done: jax.Array
    changes: jax.Array


def exact_kkt(S: jax.Array, penalty: jax.Array, precision: jax.Array) -> jax.Array:
    """The largest violation of the optimality conditions, or inf if not positive definite."""
    sizes = jnp.abs(violations(precision, S - definite_inverse(precision), penalty))
    return jnp.where(jnp.isnan(sizes).any(), jnp.inf, jnp.max(sizes))


def sweep_until(
    S: jax.Array,
    penalty: jax.Array,
    start: Sweeps,
    tol: jax.Array,
    max_sweeps: jax.Array,
    columns: jax.Array | int,
    recovery: float = jnp.inf,
) -> Sweeps:
    """The first `columns` one by one, so that W stays definite. Any others are padding.

    Each S has a unit diagonal and each `penalty` none. A problem that is solved stands still, so
    its answer does not depend on the others. So does one with a failed column after more sweeps
    than its `recovery`.
    """
    size = S.shape[1]
    is_diagonal = jnp.eye(size, dtype=bool)
    limits = jnp.where(is_diagonal, jnp.inf, penalty)

    def is_open(now: Sweeps) -> jax.Array:
        is_sound = (jnp.diagonal(now.precision, axis1=1, axis2=2) > 0).all(axis=1)
        return (now.kkt > tol) & (now.done < max_sweeps) & (is_sound | (now.done <= recovery))

    def sweep(old: Sweeps) -> Sweeps:
        # An error in a lasso grows with the size of the precision matrix on its way into `kkt`.
        largest, moves = jnp.maximum(jnp.abs(old.precision).max(axis=(1, 2)), 1), is_open(old)
        accuracy = jnp.where(moves, jnp.clip(old.kkt, tol, 1e-2) / (30 * largest), jnp.inf)

        def update(j: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            W, coefficients, pivots = state
            lasso = Lasso(W, S[:, j], limits[:, j])
            beta = lasso.solve(old.coefficients[:, j], accuracy, 4 * size)[0]
            column = jnp.einsum("kij,kj->ki", W, beta)
            pivot = 1 - jnp.sum(column * beta, axis=1)
            column = jnp.where(pivot[:, None] > 0, jnp.where(is_diagonal[j], 1, column), W[:, j])
            put = partial(lax.dynamic_update_index_in_dim, index=j, axis=1)
            W = put(put(W, column), column, axis=2)
            return W, put(coefficients, beta), put(pivots, pivot)

        first = old.W, old.coefficients, jnp.ones(S.shape[:2], S.dtype)
        W, coefficients, pivots = lax.fori_loop(0, columns, update, first)
        half = jnp.where(is_diagonal, 1, -coefficients) / pivots[:, :, None]
        precision = jnp.where((half != 0) & (half.mT != 0), (half + half.mT) / 2, 0)
        length = old.changes.shape[1]
        is_now = jnp.arange(length) == old.done[:, None] % length
        changes = jnp.where(is_now, jnp.abs(W - old.W).max(axis=(1, 2))[:, None], old.changes)
        kkt = jax.vmap(exact_kkt)(S, penalty, precision)
        new = Sweeps(W, coefficients, precision, kkt, old.done + 1, changes)
        return jax.tree.map(partial(jax.vmap(jnp.where), moves), new, old)

    return lax.while_loop(lambda now: is_open(now).any(), sweep, start)
