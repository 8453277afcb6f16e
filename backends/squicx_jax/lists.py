"""The device's side of a sweep with a truncated list of W for each column, a batch at a time.

Each column of a batch has a line of scratch cells, one for each variable. Only the cells that
its neighbours' lists name are touched, and they are left at zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from squicx_jax.lasso import GRADIENT_STEPS, MAX_ROUNDS, Lasso
from squicx_jax.row_pool import Piece, RowPool

# A candidate this near its bound joins the working set, which saves most second rounds.
_NEAR = 0.05


class State(NamedTuple):
    """`beta` lines up with the known entries. `new` and `old` are the scratch cells."""

    W: RowPool
    beta: jax.Array
    pivots: jax.Array
    is_open: jax.Array
    change: jax.Array
    new: jax.Array
    old: jax.Array


class _Batch(NamedTuple):
    """Some columns (-1 for none) and their candidates: the cell, S and penalty of each."""

    columns: jax.Array
    variables: jax.Array
    cells: jax.Array
    S: jax.Array
    penalty: jax.Array


class _Round(NamedTuple):
    """`members` is the working set. `beta` and `w` have a place for every candidate."""

    members: jax.Array
    beta: jax.Array
    w: jax.Array
    is_open: jax.Array
    number: jax.Array


def _cells(W: RowPool, piece: Piece, per_column: int) -> jax.Array:
    """Each entry's scratch cell. Those of the padding are out of range."""
    cells = piece.owners // per_column * len(W.starts) + W.cols[piece.places]
    return jnp.where(piece.exists, cells, np.iinfo(np.int32).max)


def _regress(
    W: RowPool, batch: _Batch, slots: jax.Array, first: _Round, accuracy: jax.Array
) -> _Round:
    """Solve the batch's lassos. `slots` holds one more than each candidate's place."""
    (count, width), length = first.members.shape, batch.S.shape[1]
    lines = jnp.arange(count)[:, None]

    def spread(cross: jax.Array, piece: Piece) -> jax.Array:
        slot = slots.at[_cells(W, piece, width)].get(mode="fill", fill_value=0).astype(int)
        places = jnp.where(slot > 0, piece.owners * length + slot - 1, cross.size)
        return cross.at[places].set(W.values[piece.places], mode="drop")

    def solve(old: _Round) -> _Round:
        nearness = jnp.abs(batch.S - old.w) - (1 - _NEAR) * batch.penalty
        scores = jnp.where(old.beta != 0, jnp.inf, nearness).astype(jnp.float32)
        best, members = lax.top_k(scores, width)
        rows = jnp.where(best >= 0, batch.variables[lines, members], -1)
        cross = W.visit(rows.ravel(), spread, jnp.zeros(count * width * length))
        cross = cross.reshape(count, width, length)
        gram = jnp.take_along_axis(cross, members[:, None, :], axis=2, mode="clip")
        gram = (gram + gram.mT) / 2
        penalty = jnp.where(rows >= 0, batch.penalty[lines, members], jnp.inf)
        target, beta = batch.S[lines, members], old.beta[lines, members]
        beta = Lasso(gram, target, penalty).descend(beta, accuracy, 10 * GRADIENT_STEPS)[0]
        w = jnp.einsum("jk,jki->ji", beta, cross)
        is_member = jnp.zeros(w.shape, bool).at[lines, members].set(rows >= 0)
        is_open = (~is_member & (jnp.abs(batch.S - w) > batch.penalty + accuracy)).any(axis=1)
        beta = jnp.zeros_like(w).at[lines, members].set(beta)
        return _Round(members, beta, w, is_open, old.number + 1)

    def goes_on(state: _Round) -> jax.Array:
        has_room = jnp.sum(state.beta != 0, axis=1) < width - width // 8
        return (state.number == 0) | (state.is_open & has_room).any() & (state.number < MAX_ROUNDS)

    return lax.while_loop(goes_on, solve, first)


def _rewrite(state: State, batch: _Batch, solved: _Round, drop: jax.Array) -> State:
    """Append the batch's new lists to W, and clear the scratch cells."""
    W, (count, width) = state.W, solved.members.shape
    lines = jnp.arange(count)
    beta = solved.beta[lines[:, None], solved.members]
    rows = jnp.where(beta != 0, batch.variables[lines[:, None], solved.members], -1)

    def add(new: jax.Array, piece: Piece) -> jax.Array:
        terms = beta.ravel()[piece.owners] * W.values[piece.places]
        return new.at[_cells(W, piece, width)].add(terms, mode="drop")

    new = W.visit(rows.ravel(), add, state.new)
    diagonal = jnp.where(batch.columns >= 0, lines * len(W.starts) + batch.columns, len(new))
    new = new.at[diagonal].set(1, mode="drop")

    def collect(carry: tuple[State, jax.Array], piece: Piece) -> tuple[State, jax.Array]:
        now, counts = carry
        cells = _cells(now.W, piece, width + 1).ravel()
        value, before = (part.at[cells].get(mode="fill", fill_value=0) for part in now[-2:])
        # Of the entries that name one cell, the one whose mark stays there speaks for it.
        marks = jnp.arange(1.0, len(cells) + 1)
        old = now.old.at[cells].set(marks + 0 * before, mode="drop")
        is_kept = (old.at[cells].get(mode="fill", fill_value=0) == marks) & (jnp.abs(value) > drop)
        change = jnp.max(jnp.abs(value - before) - drop * (before == 0))
        ranks = jnp.cumsum(is_kept)
        places = jnp.where(is_kept, now.W.end + ranks - 1, len(W.cols))
        line, col = jnp.divmod(cells, len(W.starts))
        pool = now.W._replace(
            cols=now.W.cols.at[places].set(col.astype(np.int32), mode="drop"),
            values=now.W.values.at[places].set(value, mode="drop"),
            end=now.W.end + ranks[-1],
        )
        zeros = 0.0 * ranks
        new, old = (part.at[cells].set(zeros, mode="drop") for part in (now.new, old))
        now = now._replace(W=pool, change=jnp.maximum(now.change, change), new=new, old=old)
        return now, counts.at[line].add(is_kept.astype(int), mode="drop")

    # A column's own old list is visited too, for its diagonal and for the entries that it loses.
    sources = jnp.concatenate([rows, batch.columns[:, None]], axis=1).ravel()
    state, counts = W.visit(sources, collect, (state._replace(new=new), jnp.zeros(count, int)))
    columns = jnp.where(batch.columns >= 0, batch.columns, len(W.starts))
    return state._replace(
        W=state.W._replace(
            starts=W.starts.at[columns].set(W.end + jnp.cumsum(counts) - counts, mode="drop"),
            counts=W.counts.at[columns].set(counts, mode="drop"),
        ),
        pivots=state.pivots.at[columns].set(1 - jnp.sum(solved.beta * solved.w, 1), mode="drop"),
        is_open=state.is_open.at[columns].set(solved.is_open, mode="drop"),
    )


@partial(jax.jit, static_argnames=("length", "width"), donate_argnames="state")
def update_columns(
    state: State,
    known: RowPool,
    penalty: jax.Array,
    batches: jax.Array,
    accuracy: jax.Array,
    drop: jax.Array,
    length: int,
    width: int,
) -> State:
    """Update columns of at most `length` candidates, with working sets of `width`."""
    height, count = len(known.starts), batches.shape[1]

    def update(number: jax.Array, state: State) -> State:
        columns, W = batches[number], state.W
        exists = jnp.arange(length) < jnp.where(columns >= 0, known.counts[columns], 0)[:, None]
        places = jnp.where(exists, known.starts[columns, None] + jnp.arange(length), len(penalty))
        variables, S, limits, beta = (
            part.at[places].get(mode="fill", fill_value=fill)
            for part, fill in (
                (known.cols, -1),
                (known.values, 0),
                (penalty, np.inf),
                (state.beta, 0),
            )
        )
        cells = jnp.where(exists, jnp.arange(count)[:, None] * height + variables, len(state.new))
        batch = _Batch(columns, variables, cells, S, limits)

        def recall(old: jax.Array, piece: Piece) -> jax.Array:
            return old.at[_cells(W, piece, 1)].set(W.values[piece.places], mode="drop")

        old = W.visit(columns, recall, state.old)
        slots = state.new.at[cells].set(jnp.arange(1.0, length + 1), mode="drop")
        w, members = old.at[cells].get(mode="fill", fill_value=0), jnp.zeros((count, width), "i4")
        first = _Round(members, beta, w, jnp.ones(count, bool), jnp.array(0))
        solved = _regress(W, batch, slots, first, accuracy)
        beta = state.beta.at[places].set(solved.beta, mode="drop")
        new = slots.at[cells].set(0.0 * solved.number, mode="drop")
        return _rewrite(state._replace(beta=beta, new=new, old=old), batch, solved, drop)

    return lax.fori_loop(0, jnp.sum(batches[:, 0] >= 0), update, state)


class Tally(NamedTuple):
    """The counts after a sweep. `visits` are the listed entries that the next one will follow."""

    change: float
    entries: float
    coefficients: float
    failed: float
    visits: float


@partial(jax.jit, static_argnames=("capacity", "cells"))
def fresh_state(W: RowPool, beta: jax.Array, capacity: int, cells: int) -> State:
    """A copy that a sweep may use up, without the old versions of W's rows."""
    columns = jnp.ones(len(W.starts)), jnp.zeros(len(W.starts), bool)
    scratch = jnp.zeros(cells), jnp.zeros(cells)
    return State(W.compacted(capacity), jnp.copy(beta), *columns, jnp.zeros(()), *scratch)


@jax.jit
def tally(state: State, known: RowPool) -> tuple[jax.Array, jax.Array]:
    """The `Tally` as one array, and each column's number of coefficients."""
    is_active, lengths = state.beta != 0, state.W.counts
    before = jnp.append(0, jnp.cumsum(is_active))
    active = before[known.starts + known.counts] - before[known.starts]
    counts = lengths, is_active, ~(state.pivots > 0), jnp.where(is_active, lengths[known.cols], 0)
    return jnp.array([state.change, *(each.sum() for each in counts)], float), active
