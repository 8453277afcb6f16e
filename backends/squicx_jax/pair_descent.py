"""CONCORD on a fixed set of entries, all of which move at once.

The steps are proximal gradient steps of Barzilai and Borwein's length. The objective may rise
for a while, but never above a running mean of its past values (Zhang and Hager 2004).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx.protocol.concord import PairProblem
from squicx.protocol.resident import PairSolution
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_jax.lasso import soft_threshold, violations
from squicx_jax.pair_products import Operator, lay_out
from squicx_jax.shapes import steps_per_call

_MOST_STEPS = 400
# The weight of the past in that mean.
_MEMORY = 0.95


class _Entries(NamedTuple):
    """A `PairProblem`'s arrays in the operator's layout. Padding has an infinite penalty."""

    mirror: jax.Array
    is_diagonal: jax.Array
    curvature: jax.Array
    penalty: jax.Array
    weights: jax.Array


class _Descent(NamedTuple):
    """`slope` is the quadratic term's gradient, and `slack` how far the objective may rise."""

    values: jax.Array
    slope: jax.Array
    length: jax.Array
    slack: jax.Array
    violation: jax.Array


@jax.jit
def descend(
    operator: Operator, entries: _Entries, start: _Descent, accuracy: jax.Array, steps: jax.Array
) -> _Descent:
    mirror, is_diagonal, curvature, penalty, weights = entries

    def step(old: _Descent) -> _Descent:
        reach = old.length / curvature
        pulled = old.values - reach * old.slope
        # The positive root of x^2 - pulled x - reach, without cancellation.
        root = jnp.abs(pulled) + jnp.sqrt(pulled * pulled + 4 * reach)
        positive = jnp.where(pulled > 0, root / 2, 2 * reach / root)
        values = jnp.where(is_diagonal, positive, soft_threshold(pulled, reach * penalty))
        values = jnp.where(old.length > 0, values, old.values)
        products = operator.apply(values)
        slope, move = (products + products[mirror]) / 2, values - old.values
        turn = jnp.where(move != 0, slope - old.slope, 0)
        growth = jnp.where(is_diagonal, move / old.values, 0)
        sizes = jnp.abs(values) - jnp.abs(old.values)
        terms = (
            move * (old.slope + slope) / 2
            - jnp.log1p(growth)
            + jnp.where(sizes != 0, penalty, 0) * sizes,
            curvature * move * move,
            move * turn,
            turn * turn / curvature,
        )
        rise, moved, met, turned = (term.sum() for term in terms)
        long, short = moved / met, met / turned
        length = jnp.where(met > 0, jnp.where(2 * short < long, short, long), 0.25)
        gradient = slope - jnp.where(is_diagonal, 1 / values, 0)
        violation = jnp.max(jnp.abs(violations(values, gradient, penalty)) * weights)
        taken = _Descent(values, slope, length, _MEMORY * (old.slack - rise), violation)
        retry = old._replace(length=jnp.fmin(old.length / 4, length))
        return jax.tree.map(lambda a, b: jnp.where(rise <= old.slack, a, b), taken, retry)

    def goes_on(state: tuple[_Descent, jax.Array]) -> jax.Array:
        return (state[0].violation > accuracy) & (state[1] < steps)

    return lax.while_loop(goes_on, lambda now: (step(now[0]), now[1] + 1), (start, 0 * steps))[0]


def solve_pairs(problem: PairProblem, values: Array, accuracy: float, run: Run) -> PairSolution:
    operator, layout = lay_out(problem, run)
    own, spread = problem.mirror == np.arange(len(values)), layout.spread
    entries = (
        spread(layout.places[problem.mirror], layout.capacity - 1),
        spread(own),
        spread(problem.curvature, 1),
        spread(problem.penalty, np.inf),
        spread(problem.weights),
    )
    # A first step of length zero finds the slope.
    first = spread(values), np.zeros(layout.capacity), *np.array([0, 0, np.inf])
    fixed, state = jax.device_put((_Entries(*entries), _Descent(*first)))  # type: ignore[arg-type]
    per_call, is_solved = min(steps_per_call(4 * layout.work), _MOST_STEPS), False
    for _ in range(0, _MOST_STEPS, per_call):
        state = descend(operator, fixed, state, np.float64(accuracy), np.int64(per_call))
        if (is_solved := float(state.violation) <= accuracy) or run.stop_status:
            break
    return PairSolution(jax.device_get(state.values)[layout.places], is_solved)
