"""The lassos inside column updates, many at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from squicx_jax.linalg import one_by_one_on_cpu, solve_by_cholesky

# A column takes in new violators at most this often in one update.
MAX_ROUNDS = 40
# On real data, 10 to 35 steps settle a lasso.
GRADIENT_STEPS = 60


def soft_threshold(values: jax.Array, threshold: jax.Array) -> jax.Array:
    return values - jnp.clip(values, -threshold, threshold)


def violations(point: jax.Array, gradient: jax.Array, penalty: jax.Array) -> jax.Array:
    """The smallest subgradient of a smooth function plus `sum(penalty * |point|)`."""
    at_zero = soft_threshold(gradient, penalty)
    return jnp.where(point == 0, at_zero, gradient + jnp.copysign(penalty, point))


def attainable(accuracy: jax.Array | float, beta: jax.Array) -> jax.Array:
    """For each lasso, `accuracy` or else what rounding allows."""
    rounding = 4 * jnp.finfo(beta.dtype).eps * (1 + jnp.sum(jnp.abs(beta), axis=-1))
    return jnp.maximum(accuracy, rounding).astype(beta.dtype)


class Lasso(NamedTuple):
    """Minimise `beta' gram beta / 2 - beta' target + penalty' |beta|`, or a stack of such.

    `gram` has a unit diagonal. An infinite penalty holds a coefficient at zero, as for padding.
    No lasso's answer depends on the others in its stack.
    """

    gram: jax.Array
    target: jax.Array
    penalty: jax.Array

    def gradient(self, beta: jax.Array) -> jax.Array:
        return jnp.einsum("...ij,...j->...i", self.gram, beta) - self.target

    def residual(self, beta: jax.Array, gradient: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(violations(beta, gradient, self.penalty)), axis=-1)

    def solve(
        self, beta: jax.Array, accuracy: jax.Array, most: jax.Array | int
    ) -> tuple[jax.Array, jax.Array]:
        """Gradient steps settle most of a stack. The ill-conditioned go on to linear solves, of
        which each is allowed `most`. Also returns how many each made."""
        accuracy = attainable(accuracy, beta)
        beta, is_open = self.descend(beta, accuracy, GRADIENT_STEPS)
        allowed = jnp.where(is_open, most, 0).astype(jnp.int32)
        return lax.cond(
            is_open.any(),
            lambda: jax.vmap(one_by_one_on_cpu(_active_set))(self, beta, accuracy, allowed),
            lambda: (beta, allowed),
        )

    def descend(
        self, beta: jax.Array, accuracy: jax.Array, most: int
    ) -> tuple[jax.Array, jax.Array]:
        """Proximal gradient steps alone, which ask no factorisation of a truncated `gram`.

        Their lengths are Barzilai and Borwein's (1988), which take about half as many steps as
        momentum does. Also returns which lassos are not yet solved.
        """

        def step(old: _Steps) -> _Steps:
            length = old.length[:, None]
            new = soft_threshold(old.beta - length * old.gradient, length * self.penalty)
            new = jnp.where(old.is_open[:, None], new, old.beta)
            gradient, move = self.gradient(new), new - old.beta
            turn = jnp.where(move != 0, gradient - old.gradient, 0)
            moved, met, turned = jnp.stack([move * move, move * turn, turn * turn]).sum(axis=-1)
            long, short = moved / met, met / turned
            length = jnp.where(met > 0, jnp.where(2 * short < long, short, long), old.length)
            is_open = old.is_open & (self.residual(new, gradient) > accuracy)
            return _Steps(new, gradient, length, is_open, old.number + 1)

        gradient = self.gradient(beta)
        length = jnp.full(len(beta), 4 / max(beta.shape[1], 8), beta.dtype)
        first = _Steps(beta, gradient, length, self.residual(beta, gradient) > accuracy, 0)
        last = lax.while_loop(lambda now: now.is_open.any() & (now.number < most), step, first)
        # Such steps may rise on their way, so one that was cut short may be worse than its start.
        move, sizes = last.beta - beta, jnp.abs(last.beta) - jnp.abs(beta)
        rise = (
            move * (gradient + last.gradient) / 2 + jnp.where(sizes != 0, self.penalty, 0) * sizes
        )
        is_open = last.is_open | ~jnp.isfinite(move).all(axis=-1)
        return jnp.where((is_open & ~(rise.sum(axis=-1) < 0))[:, None], beta, last.beta), is_open


class _Steps(NamedTuple):
    beta: jax.Array
    gradient: jax.Array
    length: jax.Array
    is_open: jax.Array
    number: jax.Array | int


class _Face(NamedTuple):
    """`signs` is zero for the coefficients that are held at zero."""

    beta: jax.Array
    gradient: jax.Array
    signs: jax.Array
    steps: jax.Array
    is_final: jax.Array


def _active_set(
    lasso: Lasso, beta: jax.Array, accuracy: jax.Array, most: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Head for the minimum with the signs fixed, and stop where a coefficient reaches zero.

    Violators enter only at such a minimum, where at least one of them moves the way it should.
    So the objective falls from one minimum to the next, and the search ends.
    """
    size = len(beta)
    ridge = size * jnp.finfo(beta.dtype).eps  # Lets a singular face be factorised.

    def step(old: _Face) -> _Face:
        is_free = old.signs != 0
        slope = jnp.where(is_free, old.gradient + jnp.copysign(lasso.penalty, old.signs), 0)
        gram = jnp.where(is_free[:, None] & is_free, lasso.gram, 0)
        gram += jnp.diag(jnp.where(is_free, ridge, 1).astype(beta.dtype))
        move = -solve_by_cholesky(gram, slope)
        shrinks = (move * old.signs < 0) & (lasso.penalty > 0)
        reach = jnp.where(shrinks, -old.beta / move, jnp.inf)
        length = jnp.minimum(reach.min(), 1)
        leaves = reach <= length
        is_definite = jnp.isfinite(move).all()
        new = jnp.where(is_definite, jnp.where(leaves, 0, old.beta + length * move), old.beta)
        gradient = lasso.gradient(new)
        enters = ~leaves.any() & ~is_free & (jnp.abs(gradient) > lasso.penalty + accuracy)
        signs = jnp.where(enters, -jnp.sign(gradient), jnp.where(leaves, 0, old.signs))
        signs = jnp.where(new != 0, jnp.sign(new), signs)
        is_final = ~is_definite | ~(leaves | enters).any()
        return _Face(new, gradient, signs, old.steps + 1, is_final)

    def goes_on(face: _Face) -> jax.Array:
        is_open = (lasso.residual(face.beta, face.gradient) > accuracy) & ~face.is_final
        return is_open & (face.steps < jnp.minimum(most, 4 * size))

    first = _Face(beta, lasso.gradient(beta), jnp.sign(beta), jnp.int32(0), jnp.array(False))
    last = lax.while_loop(goes_on, step, first)
    return last.beta, last.steps
