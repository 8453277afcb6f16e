"""The column method on many small problems, each solved and certified in one call."""

from contextlib import suppress

import numpy as np

from squicx.protocol.columns import SmallProblems, SmallSolutions
from squicx.protocol.types import Array
from squicx.runtime.run import Run, Stopped
from squicx_numba.column_update import update_column
from squicx_numba.compiler import kernel
from squicx_numba.lasso import factorize_row
from squicx_numba.meter import Meter, has_stopped
from squicx_numba.vectors import copy_into

_ENTRIES_PER_TASK = 2**13
# A singular start makes columns fail at first. Later failures mean that W is lost.
_SWEEPS_TO_RECOVER = 3
# The next sweep may gain so many times less than the last one did.
CAUTION = 4.0


def solve_small(problems: SmallProblems, tol: float, max_sweeps: int, run: Run) -> SmallSolutions:
    sizes = problems.sizes.astype(np.int64)
    starts = np.concatenate([[0], np.cumsum(sizes**2)])
    cuts = [0, *(np.flatnonzero(np.diff(starts[:-1] // _ENTRIES_PER_TASK)) + 1), len(sizes)]
    precision, kkt = problems.precision.copy(), np.empty(len(sizes))
    sweeps, changes = np.empty(len(sizes), np.int64), np.zeros((len(cuts) - 1, max_sweeps))
    given = (sizes, starts, problems.S, problems.penalty, problems.W)

    def solve(task: int) -> None:
        first, last, meter = int(cuts[task]), int(cuts[task + 1]), Meter(run)
        results = precision, kkt, sweeps, changes[task]
        _solve_each(first, last, *given, float(tol), *results, meter.state)
        with suppress(Stopped):  # Each problem still has an answer, with its exact `kkt`.
            meter.raise_if_stopped()

    run.map(solve, range(len(changes)))
    return SmallSolutions(precision, kkt, sweeps, changes[:, : sweeps.max(initial=0)].max(axis=0))


@kernel
def _solve_each(
    first: int,
    last: int,
    sizes: Array,
    starts: Array,
    S: Array,
    penalty: Array,
    W: Array,
    tol: float,
    precision: Array,
    kkt: Array,
    sweeps: Array,
    changes: Array,
    meter: Array,
) -> None:
    for k in range(first, last):
        part, shape = slice(starts[k], starts[k + 1]), (sizes[k], sizes[k])
        kkt[k], sweeps[k] = _solve(
            S[part].reshape(shape),
            penalty[part].copy().reshape(shape),
            W[part].copy().reshape(shape),
            precision[part].reshape(shape),
            tol,
            changes,
            meter,
        )


@kernel
def _solve(
    S: Array, penalty: Array, W: Array, T: Array, tol: float, changes: Array, meter: Array
) -> tuple[float, int]:
    size = len(S)
    active, beta = np.empty((size, size), np.int32), np.empty((size, size))
    counts, pivots = np.zeros(size, np.int64), np.ones(size)
    for j in range(size):
        penalty[j, j] = np.inf
        if T[j, j] > 0:
            pivots[j] = 1 / T[j, j]
            for i in range(size):
                if i != j and T[j, i] != 0 and penalty[j, i] < np.inf:
                    active[j, counts[j]], beta[j, counts[j]] = i, -T[j, i] / T[j, j]
                    counts[j] += 1
    coarsest = 1e-3  # W is definite by about the penalty, so a lasso must stay well within that.
    for bound in penalty.ravel():
        if bound > 0:
            coarsest = min(coarsest, max(bound / 100, 1e-7))
    # Errors in W grow in the precision matrix by a factor that only a certificate reveals.
    accuracy, growth = (tol / 100 if T[0, 0] > 0 else coarsest), 1.0
    before = 1e-300
    for sweep in range(changes.size):
        change = _sweep(S, penalty, W, active, beta, counts, pivots, accuracy, meter)
        changes[sweep] = max(changes[sweep], change)
        # The residual is about the next change, which is far less where they fall quickly.
        expected, before = change * min(CAUTION * change / before, 1.0), max(change, 1e-300)
        if expected * growth <= tol or has_stopped(meter):
            _assemble(active, beta, counts, pivots, T)
            kkt = _residual(S, penalty, T)
            if kkt <= tol or change < 1e-15 or has_stopped(meter):
                return kkt, sweep + 1
            growth = 1.5 * min(kkt, 1000 * tol) / expected
        smallest_pivot = 1.0
        for pivot in pivots:
            smallest_pivot = min(smallest_pivot, pivot)
        if smallest_pivot == 0 and sweep >= _SWEEPS_TO_RECOVER:
            return np.inf, sweep + 1
        accuracy = max(min(change * max(smallest_pivot, 1e-6) / 100, coarsest), 1e-15)
    _assemble(active, beta, counts, pivots, T)
    return _residual(S, penalty, T), changes.size


@kernel
def _sweep(
    S: Array,
    penalty: Array,
    W: Array,
    active: Array,
    beta: Array,
    counts: Array,
    pivots: Array,
    accuracy: float,
    meter: Array,
) -> float:
    size = len(S)
    w, excess, candidates = np.empty(size), np.empty(size), np.empty(size, np.int32)
    change = 0.0
    for j in range(size):
        counts[j], pivots[j] = update_column(
            j, S[j], penalty[j], W, W, j, active[j], beta[j], counts[j], accuracy, w, candidates,
            excess, meter,
        )  # fmt: skip
        if not 0 < pivots[j] <= 2:
            counts[j], pivots[j] = 0, 0
            continue
        for i in range(size):
            change = max(change, abs(w[i] - W[j, i]))
            W[i, j] = w[i]
        copy_into(W[j], w, size)
    return change


@kernel
def _assemble(active: Array, beta: Array, counts: Array, pivots: Array, T: Array) -> None:
    for j in range(len(T)):
        for i in range(len(T)):
            T[j, i] = 0
    for j in range(len(T)):
        T[j, j] = 1 / pivots[j] if pivots[j] > 0 else 1.0
        for a in range(counts[j]):
            i = active[j, a]
            T[j, i] -= beta[j, a] * T[j, j] / 2
            T[i, j] = T[j, i]


@kernel
def _residual(S: Array, penalty: Array, T: Array) -> float:
    """The exact `kkt` of T, or inf if it is not positive definite."""
    size, factor = len(T), T.copy()
    for row in range(size):
        if not factorize_row(factor, row):
            return np.inf
    root = np.zeros((size, size))  # Row j is column j of the factor's inverse.
    worst = 0.0
    for j in range(size - 1, -1, -1):
        root[j, j] = 1 / factor[j, j]
        for i in range(j + 1, size):
            total = 0.0
            for k in range(np.uint64(j), np.uint64(i)):
                total += factor[i, k] * root[j, k]
            root[j, i] = -total / factor[i, i]
        for i in range(j, size):
            gap = -S[j, i]
            for k in range(np.uint64(i), np.uint64(size)):
                gap += root[i, k] * root[j, k]
            if i == j:
                worst = max(worst, abs(gap))
            elif T[j, i] == 0:
                worst = max(worst, abs(gap) - penalty[j, i])
            else:
                worst = max(worst, abs(gap - np.sign(T[j, i]) * penalty[j, i]))
    return worst
