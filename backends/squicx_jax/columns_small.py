"""Small problems, padded to a few sizes and solved in stacks."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from squicx.protocol.columns import SmallProblems, SmallSolutions
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_jax.device import is_accelerated
from squicx_jax.shapes import bucket, padded, steps_per_call
from squicx_jax.small_problems import Sweeps, sweep_until

# The entries of a short stack, and of a long one on a CPU and on an accelerator.
_FEW, _MANY_ON_CPU, _MANY_ON_ACCELERATOR = 2**13, 2**17, 2**20
_SWEEPS_BETWEEN_CHECKS = 50
# A singular start makes columns fail at first. Later failures mean that W is lost.
_SWEEPS_TO_RECOVER = 3


@jax.jit
def sweep_batch(S: jax.Array, penalty: jax.Array, start: Sweeps, *limits: jax.Array) -> Sweeps:
    """`limits` are the next arguments of `sweep_until`."""
    start = start._replace(changes=jnp.zeros_like(start.changes))
    tol, max_sweeps, columns = limits
    return sweep_until(S, penalty, start, tol, max_sweeps, columns, _SWEEPS_TO_RECOVER)


def solve_pooled(
    calls: list[SmallProblems], tol: float, max_sweeps: int, run: Run
) -> list[SmallSolutions]:
    parts = zip(*(vars(call).values() for call in calls), strict=True)
    problems = SmallProblems(*map(np.concatenate, parts))
    sizes = problems.sizes.astype(np.int64)
    offsets = np.cumsum(sizes**2) - sizes**2
    precision, kkt = np.zeros(len(problems.S)), np.zeros(len(sizes))
    sweeps, changes = np.zeros(len(sizes), np.int64), np.zeros((len(calls), 0))
    owners = np.repeat(np.arange(len(calls)), [len(call.sizes) for call in calls])
    for chosen, height, side in _stacks(sizes):
        inside = np.zeros((height, side), bool)
        inside[: len(chosen)] = np.arange(side) < sizes[chosen, None]
        inside = inside[:, :, None] & inside[:, None, :]
        squares = sizes[chosen] ** 2
        shifts = offsets[chosen] - (np.cumsum(squares) - squares)
        places = np.repeat(shifts, squares) + np.arange(squares.sum())
        solved = _solve_batch(problems, places, inside, tol, max_sweeps, run)
        precision[places] = solved.precision[inside]
        kkt[chosen], sweeps[chosen] = solved.kkt[: len(chosen)], solved.sweeps[: len(chosen)]
        length = solved.changes.shape[1]
        changes = padded(changes, (len(calls), max(changes.shape[1], length)))
        np.maximum.at(changes[:, :length], owners[chosen], solved.changes[: len(chosen)])
    entries, ends = (
        np.cumsum([len(getattr(c, name)) for c in calls])[:-1] for name in ("S", "sizes")
    )
    pieces = np.split(precision, entries), np.split(kkt, ends), np.split(sweeps, ends), changes
    return [
        SmallSolutions(T, residuals, counts, own[: counts.max(initial=0)])
        for T, residuals, counts, own in zip(*pieces, strict=True)
    ]


def _stacks(sizes: Array) -> Iterator[tuple[Array, int, int]]:
    """Each stack's problems, height and side. Smaller problems fill the room that larger leave."""
    order, first = np.argsort(-sizes, kind="stable"), 0
    descending, many = sizes[order], _MANY_ON_ACCELERATOR if is_accelerated() else _MANY_ON_CPU
    while first < len(order):
        side = bucket(int(descending[first]), 8, 4)
        alike = np.count_nonzero(descending[first:] > (side // 4 if side > 8 else 0))
        height = max((_FEW if alike * side**2 <= 3 * _FEW else many) // side**2, 1)
        yield order[first : first + height], height, side
        first += height


def _solve_batch(
    problems: SmallProblems, places: Array, inside: Array, tol: float, max_sweeps: int, run: Run
) -> SmallSolutions:
    """The padding is independent variables of unit variance, which are solved from the start."""
    identity = np.eye(inside.shape[1])

    def stacked(values: Array, padding: Array) -> Array:
        result = np.broadcast_to(padding, inside.shape).copy()
        result[inside] = values[places]
        return result

    S, W, guess = (stacked(part, identity) for part in (problems.S, problems.W, problems.precision))
    penalty = np.where(identity == 1, 0, stacked(problems.penalty, 1 - identity))
    diagonal = np.diagonal(guess, axis1=1, axis2=2)[:, :, None]
    coefficients = -guess / np.where(diagonal > 0, diagonal, np.inf)
    coefficients[(identity == 1) | np.isinf(penalty)] = 0
    kkt, count = np.where(inside[:, 0, 0], np.inf, 0), np.zeros(len(S), np.int64)
    # At worst, each column takes about as many linear solves as it has entries. Few are that hard.
    per_call = min(
        steps_per_call(max(len(S) / 16, 1) * len(identity) ** 5 / 3), _SWEEPS_BETWEEN_CHECKS
    )
    record, changes = np.zeros((len(S), per_call)), []
    S, penalty, *start = jax.device_put((S, penalty, W, coefficients, guess, kkt, count, record))
    state, columns = Sweeps(*start), inside[:, 0].sum(axis=1).max()
    for done in range(0, max(max_sweeps, 1), per_call):
        limit = min(done + per_call, max_sweeps)
        state = sweep_batch(S, penalty, state, np.float64(tol), np.int64(limit), columns)
        kkt, latest, sweeps = jax.device_get((state.kkt, state.changes, state.done))
        changes.append(latest)
        if not ((kkt > tol) & (sweeps == limit)).any() or run.stop_status:
            break
    return SmallSolutions(jax.device_get(state.precision), kkt, sweeps, np.hstack(changes))
