"""Small components, stacked by size and solved in one call to the backend."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from squicx.backend import Backend
from squicx.linalg.dense import SINGULAR, is_definite
from squicx.methods.convergence import Certificate, Goal, Iteration
from squicx.methods.glasso.column import initial
from squicx.methods.glasso.merging import Part
from squicx.methods.glasso.screening import Screened
from squicx.protocol.columns import SmallProblems, SmallSolutions
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import is_overdue
from squicx.runtime.pool import pooled
from squicx.runtime.run import Run, Stopped
from squicx.runtime.status import Status

SMALL_UP_TO = 128
_ENTRIES_PER_BATCH = 2**20
# A problem that needs more is handed on, to where there are fallbacks and limits are watched.
MOST_SWEEPS = 300


def solve_all(
    screened: Screened, is_small: Array, start: sp.csr_array | None, goal: Goal
) -> tuple[list[Part], list[Array]]:
    """The components that were solved, and the variables of each one that was not."""
    parts, left = [], []
    for batch in _batches(screened.groups(is_small)):
        try:
            part, unfinished = _solve(screened, batch, start, goal)
            parts.append(part)
        except Stopped:  # As one problem, they all get their diagonal at once.
            unfinished = [np.sort(np.concatenate([group.ravel() for group in batch]))]
        left += unfinished
    return parts, left


def as_one_problem(is_small: Array) -> tuple[list[Part], list[Array]]:
    """Sparse solvers solve none here, and take them all as one block-diagonal problem."""
    return [], [np.flatnonzero(is_small).astype(np.int32)]


def _batches(groups: list[Array]) -> Iterator[list[Array]]:
    """Cut (components, size) arrays of variables into batches of bounded memory."""
    batch, entries = [], 0
    for group in groups:
        size = group.shape[1]
        count = -(-group.size * size // _ENTRIES_PER_BATCH)
        for piece in np.array_split(group, count) if count > 1 else [group]:
            batch.append(piece)
            entries += piece.size * size
            if entries >= _ENTRIES_PER_BATCH:
                yield batch
                batch, entries = [], 0
    if batch:
        yield batch


def _solve(
    screened: Screened, groups: list[Array], start: sp.csr_array | None, goal: Goal
) -> tuple[Part, list[Array]]:
    run = screened.run
    if is_overdue(run):
        run.check()
    rows = np.concatenate([np.repeat(group, group.shape[1]) for group in groups])
    cols = np.concatenate([np.tile(group, group.shape[1]).ravel() for group in groups])
    problems = _problems(screened, groups, rows, cols, start)
    most = MOST_SWEEPS if goal.max_iter is None else min(goal.max_iter, MOST_SWEEPS)
    with run.phase("sweeps"):
        solved = call_backend(
            screened.backend, problems, goal.tol, 1 if run.stop_status else most, run
        )
    is_out_of_sweeps = goal.max_iter == most or run.stop_status is not None
    is_done = _is_proven(screened, problems, solved) & (
        np.isfinite(solved.kkt) if is_out_of_sweeps else solved.kkt <= goal.tol
    )
    stored = np.flatnonzero(np.repeat(is_done, problems.sizes**2) & (solved.precision != 0))
    values, size = solved.precision[stored], int(problems.sizes[is_done].sum())
    kkt = float(solved.kkt[is_done].max(initial=0))
    squares = float((problems.sizes[is_done] ** 2).sum())
    part = Part(
        Entries(rows[stored], cols[stored], values),
        size,
        float(problems.S[stored] @ values + problems.penalty[stored] @ np.abs(values)),
        Certificate(kkt, is_exact=True),
        Status.CONVERGED if kkt <= goal.tol else run.stop_status or Status.MAX_ITER,
        "column (small)",
        [
            Iteration(change, nnz_precision=len(values), nnz_covariance=squares)
            for change in solved.changes[: solved.sweeps[is_done].max(initial=0)]
        ],
    )
    ends = np.cumsum([len(group) for group in groups])[:-1]
    by_group = zip(groups, np.split(~is_done, ends), strict=True)
    return part, [variables for group, is_left in by_group for variables in group[is_left]]


def call_backend(
    backend: Backend, problems: SmallProblems, tol: float, sweeps: int, run: Run
) -> SmallSolutions:
    if not hasattr(backend, "solve_pooled"):
        return backend.solve_small(problems, tol, sweeps, run)
    return pooled(
        (tol, sweeps), lambda each: backend.solve_pooled(each, tol, sweeps, run), problems
    )


def _problems(
    screened: Screened, groups: list[Array], rows: Array, cols: Array, start: sp.csr_array | None
) -> SmallProblems:
    scale = screened.shrink.take(rows) * screened.shrink.take(cols)
    with screened.run.phase("covariance"):
        S = screened.source.entries(rows, cols, screened.backend, screened.run) * scale
    penalty = screened.penalty.off_diagonal.at(rows, cols) * scale
    diagonal = np.flatnonzero(rows == cols)
    S[diagonal], penalty[diagonal] = 1, 0
    guess = np.zeros(len(S)) if start is None else np.asarray(start[rows, cols])
    W, end = np.empty(len(S)), 0
    for group in groups:
        part = slice(end, end := end + group.size * group.shape[1])
        stacks = [array[part].reshape(*group.shape, -1) for array in (S, penalty, guess)]
        W[part] = _start(start is not None, *stacks).ravel()
    sizes = np.concatenate([np.full(*group.shape) for group in groups])
    return SmallProblems(sizes, S, penalty, W, guess)


def _start(is_warm: bool, S: Array, penalty: Array, guess: Array) -> Array:
    if is_warm and is_definite(guess):
        W = initial.clip_to_box(np.linalg.inv(guess), S, penalty)
        if is_definite(W):
            return (W + W.swapaxes(1, 2)) / 2
    return initial.shrunk_stack(S, penalty)


def _is_proven(screened: Screened, problems: SmallProblems, solved: SmallSolutions) -> Array:
    """Whether each problem is known to have a minimum; see `existence` for both tests."""
    sizes = problems.sizes
    begins = np.cumsum(sizes**2) - sizes**2
    free_entries = np.add.reduceat(problems.penalty == 0, begins, dtype=int)
    is_guaranteed = (free_entries == sizes) & screened.source.is_semidefinite
    if is_guaranteed.all():
        return is_guaranteed
    lengths = np.repeat(sizes, sizes)
    row_sums = np.add.reduceat(np.abs(solved.precision), np.cumsum(lengths) - lengths)
    norms = np.maximum.reduceat(row_sums, np.cumsum(sizes) - sizes)
    return is_guaranteed | (np.maximum(solved.kkt * sizes, SINGULAR) < 1 / norms.clip(1))
