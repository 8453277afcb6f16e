"""The device's side of a sweep on a dense W: a panel of columns, a batch at a time.

A batch is solved against the same W. With the coefficients as the columns of M, the new W is
M' W M with its diagonal raised to one, which is positive definite. Only the batch's own entries
are then clipped to their bounds. A cautious sweep has batches of one, and clips nothing.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx_jax.device import is_accelerated
from squicx_jax.lasso import GRADIENT_STEPS, MAX_ROUNDS, Lasso, attainable
from squicx_jax.working_sets import Candidates, WorkingSets

_ROWS_AT_ONCE = 8
# A variable joins a working set if it is within so many times the `patience` of its bound.
_NEAR = 1.5
# What is spent on a lasso that needs linear solves, in a kernel that was compiled without them.
TOO_HARD = 2**30


class Problem(NamedTuple):
    """`penalty` is a whole matrix, or the vector whose outer product it is.

    S is NaN where an entry has no bound: on the diagonal, the padding, and where it is not known.
    """

    S: jax.Array
    penalty: jax.Array
    size: jax.Array

    def rows(self, first: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        """Rows of S and of the penalty, which is infinite where there is no bound."""
        S, penalty = (lax.dynamic_slice_in_dim(part, first, count) for part in self[:2])
        if penalty.ndim == 1:
            penalty = penalty[:, None] * self.penalty
        return jnp.where(jnp.isnan(S), 0, S), jnp.where(jnp.isnan(S), jnp.inf, penalty)


class Panel(NamedTuple):
    """A row for each column. One that `is_due` has not yet been updated in this sweep."""

    sets: WorkingSets
    pivots: jax.Array
    is_due: jax.Array


class Orders(NamedTuple):
    """What the host asks of a call. It goes as one array, since each transfer is dear.

    A violation under `patience` can wait for the next sweep. The device cannot check the run's
    limits, so a call ends after `allowance` rounds and linear solves, with the rest still due.
    """

    first: float
    is_new_sweep: float
    allowance: float
    accuracy: float
    patience: float
    relaxation: float


class Report(NamedTuple):
    """What a call did, and the panel's counts after it. It too comes as one array."""

    change: float
    spent: float
    updated: float
    due: float
    crowded: float
    entries: float
    failed: float


class _Round(NamedTuple):
    sets: WorkingSets
    columns: jax.Array
    is_open: jax.Array
    number: jax.Array
    spent: jax.Array


def gathered(values: jax.Array, *places: jax.Array) -> jax.Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _extent(is_used: jax.Array) -> jax.Array:
    """How many places it takes to reach the last one that any column uses."""
    return jnp.max(jnp.where(is_used, jnp.arange(1, is_used.shape[1] + 1), 0))


def _gram(W: jax.Array, members: jax.Array, tile: int) -> jax.Array:
    """W among each column's members. Only the tiles in use are fetched, and of one triangle."""

    def fetch(rows: jax.Array, cols: jax.Array) -> jax.Array:
        return gathered(W, jnp.maximum(rows, 0)[:, :, None], jnp.maximum(cols, 0)[:, None, :])

    count, width = members.shape
    if tile == width:
        return fetch(members, members)
    corners = tile * jnp.array(np.tril_indices(width // tile), jnp.int32).T
    used = _extent(members >= 0)

    def put(number: jax.Array, gram: jax.Array) -> jax.Array:
        i, j = corners[number]
        part = fetch(*(lax.dynamic_slice_in_dim(members, at, tile, 1) for at in (i, j)))
        gram = lax.dynamic_update_slice(gram, part, (0 * i, i, j))
        return lax.dynamic_update_slice(gram, part.mT, (0 * i, j, i))

    zeros = jnp.zeros((count, width, width), W.dtype)
    return lax.fori_loop(0, jnp.sum(corners[:, 0] < used), put, zeros)


def _combine(W: jax.Array, members: jax.Array, beta: jax.Array) -> jax.Array:
    """`beta @ W` for each column, reading rows only as far as the last nonzero coefficient."""
    used = _extent(beta != 0)
    members = jnp.where(beta != 0, members, 0)  # One row that stays in the cache.

    def add(step: jax.Array, total: jax.Array) -> jax.Array:
        rows, weights = (
            lax.dynamic_slice_in_dim(part, step * _ROWS_AT_ONCE, _ROWS_AT_ONCE, 1)
            for part in (members, beta)
        )
        terms = (gathered(W, rows[:, k]) * weights[:, k, None] for k in range(_ROWS_AT_ONCE))
        return sum(terms, total)

    zeros = jnp.zeros((len(beta), len(W)), W.dtype)
    return lax.fori_loop(0, -(-used // _ROWS_AT_ONCE), add, zeros)


def _regress(
    W: jax.Array,
    S: jax.Array,
    penalty: jax.Array,
    part: Panel,
    old: jax.Array,
    orders: Orders,
    spent: jax.Array,
    is_hard: bool,
) -> _Round:
    """Solve the batch's lassos, taking in violators until there is none or no room for one.

    The first candidates are the entries of the `old` rows of W that are nearest their bounds.
    """
    width = part.sets.beta.shape[1]
    tile = width if is_accelerated() else max(16, width // 8)

    def solve(before: _Round) -> _Round:
        excess, sets = jnp.abs(S - before.columns) - penalty, before.sets
        candidates = Candidates.best_of(sets.outside(excess), width)
        sets = sets.renewed(sets.take(excess, -jnp.inf), candidates, _NEAR * orders.patience, tile)
        lasso = Lasso(_gram(W, sets.members, tile), sets.take(S, 0), sets.take(penalty, jnp.inf))
        accuracy, most = attainable(orders.accuracy, sets.beta), jnp.asarray(orders.allowance)
        if is_hard:
            beta, solves = lasso.solve(sets.beta, accuracy, most)
        else:
            beta, is_unsolved = lasso.descend(sets.beta, accuracy, GRADIENT_STEPS)
            solves = jnp.where(is_unsolved, TOO_HARD, 0)
        columns = _combine(W, sets.members, beta)
        # What is left among the members is rounding, which a further round would not cure.
        left = (jnp.abs(lasso.target - sets.take(columns, 0)) - lasso.penalty).max(axis=1)
        worst = (jnp.abs(S - columns) - penalty).max(axis=1)
        is_open = (worst > jnp.maximum(orders.patience, 2 * left)) | (solves >= orders.allowance)
        counts = before.number + 1, before.spent + 1 + solves.max()
        return _Round(sets._replace(beta=beta), columns, is_open, *counts)

    def goes_on(now: _Round) -> jax.Array:
        is_open = now.is_open & part.is_due
        needs_room = (width < len(W)) & (is_open & now.sets.is_crowded()).any()
        may_go_on = (now.number < MAX_ROUNDS) & (now.spent < orders.allowance)
        return (now.number == 0) | (is_open.any() & ~needs_room & may_go_on)

    first = _Round(part.sets, old, jnp.ones(len(S), bool), jnp.array(0), spent)
    return lax.while_loop(goes_on, solve, first)


class _Update(NamedTuple):
    """A batch's rows of W, but for the square `among` its columns, and its part of the panel."""

    rows: jax.Array
    among: jax.Array
    part: Panel
    change: jax.Array
    spent: jax.Array


def _update(
    W: jax.Array,
    problem: Problem,
    start: jax.Array,
    part: Panel,
    orders: Orders,
    spent: jax.Array,
    is_hard: bool,
) -> _Update:
    batch = len(part.pivots)
    own = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=batch, axis=1)
    (S, penalty), old = problem.rows(start, batch), lax.dynamic_slice_in_dim(W, start, batch)
    solved = _regress(W, S, penalty, part, old, orders, spent, is_hard)
    sets, columns = solved[:2]
    among = jnp.einsum("jk,jki->ij", sets.beta, gathered(columns.T, jnp.maximum(sets.members, 0)))
    pivots = 1 - jnp.diagonal(among)
    moves = (pivots > 0) & ~solved.is_open
    plain = jnp.where(moves[:, None], columns, old)
    # A column that stays as it is has the unit vector for its column of M.
    among = jnp.where(moves, jnp.where(moves[:, None], among, own(plain).T), own(plain))

    def is_own(variables: jax.Array) -> jax.Array:
        return (variables >= start) & (variables < start + batch)

    def overshot() -> jax.Array:
        # Two tightly coupled columns that overshoot at the same time would oscillate.
        coupling = jnp.sum(jnp.where(is_own(sets.members), jnp.abs(sets.beta), 0), axis=1)
        share = (orders.relaxation - 1) * jnp.maximum(1 - coupling, 0)
        low, high = jnp.minimum(S - penalty, plain), jnp.maximum(S + penalty, plain)
        return jnp.clip(plain + share[:, None] * (plain - old), low, high)

    def finished(rows: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        step = jnp.where(is_own(jnp.arange(len(W), dtype=start.dtype)), 0, plain - old)
        square = jnp.clip((among + among.T) / 2, own(S) - own(penalty), own(S) + own(penalty))
        square = jnp.where(jnp.eye(batch, dtype=bool) | ~(moves[:, None] | moves), own(old), square)
        return rows, square, jnp.maximum(jnp.abs(step).max(), jnp.abs(square - own(old)).max())

    # The branch also ends every read of W before the writes begin, or XLA would copy it.
    rows, among, change = lax.cond(
        orders.relaxation > 1, lambda: finished(overshot()), lambda: finished(plain)
    )
    is_due = part.is_due & solved.is_open & (solved.number < MAX_ROUNDS)
    return _Update(rows, among, Panel(sets, pivots, is_due), change, solved.spent)


class _Pass(NamedTuple):
    W: jax.Array
    batches: Panel
    turn: jax.Array
    change: jax.Array
    spent: jax.Array


@partial(jax.jit, static_argnames=("batch", "is_hard"), donate_argnames="W")
def update_panel(
    W: jax.Array, problem: Problem, panel: Panel, packed: jax.Array, batch: int, is_hard: bool
) -> tuple[jax.Array, Panel, jax.Array]:
    """Update the batches that have a column due. `packed` has the `Orders`.

    Linear solves take long to compile and are seldom needed, so they come only if `is_hard`.
    """
    orders, count = Orders(*packed.astype(W.dtype)), len(panel.pivots)
    first = packed[0].astype(jnp.int32)
    exists = first + jnp.arange(count) < problem.size
    panel = panel._replace(is_due=panel.is_due | (exists & (orders.is_new_sweep > 0)))
    batches = jax.tree.map(lambda part: part.reshape(-1, batch, *part.shape[1:]), panel)
    turns = jnp.cumsum(batches.is_due.any(axis=1))

    def update(old: _Pass) -> _Pass:
        number = jnp.sum(turns <= old.turn, dtype=jnp.int32)
        start, part = first + number * batch, jax.tree.map(lambda x: x[number], old.batches)
        rows, among, part, change, spent = _update(
            old.W, problem, start, part, orders, old.spent, is_hard
        )
        W = lax.dynamic_update_slice_in_dim(old.W, rows, start, axis=0)
        W = lax.dynamic_update_slice_in_dim(W, rows.T, start, axis=1)
        W = lax.dynamic_update_slice(W, among, (start, start))
        batches = jax.tree.map(lambda whole, x: whole.at[number].set(x), old.batches, part)
        return _Pass(W, batches, old.turn + 1, jnp.maximum(old.change, change), spent)

    def goes_on(now: _Pass) -> jax.Array:
        return (now.turn < turns[-1]) & (now.spent < orders.allowance)

    done = _Pass(W, batches, jnp.array(0), jnp.zeros((), W.dtype), jnp.array(0))
    done = lax.while_loop(goes_on, update, done)
    new = jax.tree.map(lambda part: part.reshape(count, *part.shape[2:]), done.batches)
    flags = (
        panel.is_due & ~new.is_due,
        new.is_due,
        new.is_due & new.sets.is_crowded(),
        new.sets.beta != 0,
        ~(new.pivots > 0),
    )
    return done.W, new, jnp.array([done.change, done.spent, *(flag.sum() for flag in flags)], float)


@partial(jax.jit, static_argnames="width")
def widened(panel: Panel, width: int) -> Panel:
    (members, beta), more = panel.sets, ((0, 0), (0, width - panel.sets.beta.shape[1]))
    sets = WorkingSets(jnp.pad(members, more, constant_values=-1), jnp.pad(beta, more))
    return panel._replace(sets=sets)


@jax.jit
def scattered(roots: jax.Array, rows: jax.Array, cols: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.outer(roots, roots).at[rows, cols].set(values, mode="drop")
