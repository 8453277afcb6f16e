"""The column method in numpy, for small problems. It sweeps as the kernels do.

A call to numpy costs as much as a small factorisation, so each lasso is solved exactly on its
support, in as few calls as possible. `spend` is told about how many seconds the work took.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from squicx.protocol.columns import Regressions, SmallProblems, SmallSolutions
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run, Stopped
from squicx_numba.column_update import _MOST_ROUNDS, _PATIENCE
from squicx_numba.columns_small import _SWEEPS_TO_RECOVER, CAUTION

Spend = Callable[[float], None]

_SECONDS_PER_SOLVE = 3e-5
# Turns a singular Gram matrix's free directions into long steps, which a zero cuts short.
_RIDGE = 1e-11


class _Columns:
    """Row j of `beta` is column j's regression. `signs` also marks entries about to enter it."""

    def __init__(self, S: Array, penalty: Array, W: Array, beta: Array, spend: Spend) -> None:
        self.S, self.W, self.beta, self.pivots = S, W, beta, np.ones(len(S))
        self.penalty = np.where(np.eye(len(S), dtype=bool), np.inf, penalty)
        beta[np.isinf(self.penalty)] = 0
        self._signs, self._spend, self._solves = np.sign(beta), spend, 0

    def sweep(self, accuracy: float, relaxation: float = 1.0) -> float:
        W, steps, self._solves = self.W, np.zeros(self.W.shape), 0
        with np.errstate(all="ignore"):
            for j in range(len(W)):
                w = self._regress(j, accuracy)
                pivot = 0.0 if w is None else 1 - self.beta[j].dot(w)
                if w is None or not 0 < pivot <= 2:
                    self.beta[j] = self._signs[j] = self.pivots[j] = 0
                    continue
                w[j], self.pivots[j] = 1, pivot
                step = np.subtract(w, W[j], out=steps[j])
                if relaxation != 1:
                    low, high = self.S[j] - self.penalty[j], self.S[j] + self.penalty[j]
                    further = np.maximum(w + (relaxation - 1) * step, np.minimum(low, w))
                    w = np.minimum(further, np.maximum(high, w))
                W[j] = W[:, j] = w
        self._spend(self._solves * _SECONDS_PER_SOLVE)
        return float(np.abs(steps).max())

    def _regress(self, j: int, accuracy: float) -> Array | None:
        """Solve column j's lasso, and return `W @ beta`, or None if W is indefinite there."""
        s, penalty, beta, signs = self.S[j], self.penalty[j], self.beta[j], self._signs[j]
        for _ in range(_MOST_ROUNDS):
            if not self._solve_on_support(s, penalty, beta, signs):
                return None
            w = beta.dot(self.W)
            slope = s - w
            entering = ((np.abs(slope) > penalty) > signs.astype(bool)).nonzero()[0]
            if not entering.size:
                break
            signs[entering] = np.sign(slope[entering])
            if not (np.abs(slope[entering]) - penalty[entering]).max() > _PATIENCE * accuracy:
                break
        return w

    def _solve_on_support(self, s: Array, penalty: Array, beta: Array, signs: Array) -> bool:
        """Newton steps with the signs held, each cut short where a coefficient reaches zero."""
        while (support := signs.nonzero()[0]).size:
            self._solves += 1
            held, gram = signs[support], self.W.take(support, 0).take(support, 1)
            pull = penalty[support] * held
            _, goal, failure = lapack.dposv(gram, s[support] - pull)
            if failure:
                ridged = gram + _RIDGE * np.eye(len(gram))
                _, goal, failure = lapack.dposv(ridged, s[support] - pull + _RIDGE * beta[support])
            if failure:
                return False
            crossing = (goal * pull < 0).nonzero()[0]
            if not crossing.size:
                beta[support] = goal
                break
            now = beta[support]
            lengths = now[crossing] / (now[crossing] - goal[crossing])
            length = lengths.min()
            beta[support] = now + length * (goal - now)
            blockers = support[crossing[~(lengths > length)]]
            beta[blockers] = signs[blockers] = 0
        return True

    def precision(self) -> Array:
        diagonal = 1 / np.where(self.pivots > 0, self.pivots, 1)
        half = self.beta * diagonal[:, None] / 2
        return np.diag(diagonal) - (half + half.T)


class DenseSweeps:
    """Works in float64 whatever it is given, one column at a time."""

    def __init__(
        self,
        S: Array,
        penalty: PenaltyForm,
        W: Array,
        coefficients: sp.csr_array,
        run: Run,
        spend: Spend,
    ) -> None:
        bounds, beta = penalty.dense_rows(np.arange(len(S))), coefficients.toarray().astype(float)
        self._columns = _Columns(S.astype(float), bounds, W.astype(float), beta, spend)
        self._dtype, self._run = W.dtype, run

    def sweep(self, accuracy: float, relaxation: float) -> float:
        self._run.check()
        return self._columns.sweep(accuracy, relaxation)

    def regressions(self) -> Regressions:
        return Regressions(sp.csr_array(self._columns.beta), self._columns.pivots.copy())

    def covariance(self) -> Array:
        return self._columns.W.astype(self._dtype)


def solve_small(
    problems: SmallProblems, tol: float, max_sweeps: int, run: Run, spend: Spend
) -> SmallSolutions:
    count, precision, end = len(problems.sizes), problems.precision.copy(), 0
    kkt, sweeps, changes = np.empty(count), np.empty(count, np.int64), np.zeros(max_sweeps)
    for k, size in enumerate(problems.sizes.tolist()):
        part = slice(end, end := end + size**2)
        arrays = problems.S, problems.penalty, problems.W, precision
        S, penalty, W, T = (array[part].reshape(size, size) for array in arrays)
        beta = np.divide(
            -T, T.diagonal()[:, None], np.zeros(T.shape), where=T.diagonal()[:, None] > 0
        )
        columns = _Columns(S, penalty, W.copy(), beta, spend)
        kkt[k], sweeps[k] = _solve(columns, T, tol, changes, run)
    return SmallSolutions(precision, kkt, sweeps, changes[: sweeps.max(initial=0)])


def _solve(columns: _Columns, T: Array, tol: float, changes: Array, run: Run) -> tuple[float, int]:
    """Follows `columns_small._solve`, so that both end after the same sweep."""
    least_penalty = columns.penalty[columns.penalty > 0].min()
    coarsest = min(1e-3, max(least_penalty / 100, 1e-7))
    accuracy, growth = (tol / 100 if T[0, 0] > 0 else coarsest), 1.0
    before = 1e-300
    for sweep in range(changes.size):
        change, has_stopped = columns.sweep(accuracy), _has_stopped(run)
        changes[sweep] = max(changes[sweep], change)
        expected, before = change * min(CAUTION * change / before, 1.0), max(change, 1e-300)
        if expected * growth <= tol or has_stopped:
            T[:] = columns.precision()
            kkt = _residual(columns.S, columns.penalty, T)
            if kkt <= tol or change < 1e-15 or has_stopped:
                return kkt, sweep + 1
            growth = 1.5 * min(kkt, 1000 * tol) / expected
        smallest_pivot = min(columns.pivots.min(), 1.0)
        if smallest_pivot == 0 and sweep >= _SWEEPS_TO_RECOVER:
            return np.inf, sweep + 1
        accuracy = max(min(change * max(smallest_pivot, 1e-6) / 100, coarsest), 1e-15)
    T[:] = columns.precision()
    return _residual(columns.S, columns.penalty, T), changes.size


def _has_stopped(run: Run) -> bool:
    with suppress(Stopped):
        run.check()
        return False
    return True


def _residual(S: Array, penalty: Array, T: Array) -> float:
    """The exact `kkt` of T, or inf if it is not positive definite."""
    factor, failure = lapack.dpotrf(T, lower=True)
    if failure or not (factor.diagonal() ** 2 > 1e-14 * T.diagonal()).all():
        return np.inf
    root, _ = lapack.dtrtri(factor, lower=True)
    gap, bound = root.T @ root - S, penalty.copy()
    np.fill_diagonal(bound, 0)
    allowed = np.where(T == 0, gap.clip(-bound, bound), np.copysign(bound, T))
    return float(np.abs(gap - allowed).max())
