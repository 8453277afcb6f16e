"""Sweep the columns until the certificate passes, noticing divergence and stalls."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import Goal, Iteration
from squicx.methods.glasso import costs
from squicx.methods.glasso.column.initial import assemble
from squicx.methods.glasso.component import Component, Solution
from squicx.protocol.columns import DenseSweeps, Regressions, SparseState
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_DEFAULT_MAX_SWEEPS = 5000
_MOST_WIDENINGS = 200
_FIRST_ACCURACY = 3e-3
# What one sweep drops shows in the next. At 1, the clusters often need a further sweep.
_DROP_PER_ACCURACY = 0.6


class Failed(Exception):
    """This way of sweeping will not converge. If W `has_settled`, only rounding is to blame."""

    def __init__(self, has_settled: bool = False) -> None:
        self.has_settled = has_settled


class Sweeper(Protocol):
    method: str
    # The smallest change that means anything, and how many sweeps may pass with no progress.
    resolution: float
    patience: int

    def sweep(self, accuracy: float, relaxation: float) -> float: ...

    def regressions(self) -> Regressions: ...

    def covariance(self) -> Array | sp.csr_array: ...

    def widen(self) -> bool:
        """Fetch the entries of S that W may now violate. Returns whether there were any."""

    def sharpen(self) -> None:
        """Leave less out of W, since it has settled and the answer is still not good enough."""


@dataclass
class DenseSweeper:
    sweeps: DenseSweeps
    method: str
    resolution: float
    patience: int = 20

    def sweep(self, accuracy: float, relaxation: float) -> float:
        return self.sweeps.sweep(accuracy, relaxation)

    def regressions(self) -> Regressions:
        return self.sweeps.regressions()

    def covariance(self) -> Array:
        return self.sweeps.covariance()

    def widen(self) -> bool:
        return False

    def sharpen(self) -> None:
        """A dense W leaves nothing out."""


@dataclass
class SparseSweeper:
    component: Component
    state: SparseState
    drop: float
    is_hopeless: Callable[[SparseState], bool]
    method = "column (sparse)"
    resolution = 1e-15
    patience = 10

    def sweep(self, accuracy: float, relaxation: float) -> float:
        component = self.component
        # While W is still far off, its smallest entries are not worth carrying.
        drop = max(self.drop, _DROP_PER_ACCURACY * accuracy)
        self.state, change = component.backend.sparse_sweep(
            component.known, component.known_penalty(), self.state, accuracy, drop, component.run
        )
        if self.is_hopeless(self.state):
            raise Failed
        return change

    def regressions(self) -> Regressions:
        return self.state.regressions

    def covariance(self) -> sp.csr_array:
        return self.state.W

    def sharpen(self) -> None:
        self.drop /= 3

    def widen(self) -> bool:
        return self.component.learn_suspects(self.state.W) > 0


@dataclass
class Sweeping:
    """One component's sweeps, counted across every way of sweeping that is tried."""

    component: Component
    goal: Goal
    regressions: Regressions
    history: list[Iteration] = field(default_factory=list)
    coarsest: float = field(init=False)

    def __post_init__(self) -> None:
        # W is definite by about the penalty, so a lasso must be solved well within that.
        penalty = self.component.penalty
        least = penalty.level * penalty.weights.min() ** 2 or math.inf
        self.coarsest = min(max(least / 40, 1e-6), _FIRST_ACCURACY)

    def run(self, sweeper: Sweeper, relaxation: float | None, kkt_per_change: float) -> Solution:
        """Raises `Failed` or `Stopped` if it does not converge.

        `kkt_per_change` is a guess of `kkt` over the change in W, which each certificate
        corrects. With no `relaxation` given, it follows the rate of convergence.
        """
        tol, accuracy, changes = self.goal.tol, self.coarsest, list[float]()
        overshoot = _Relaxation(relaxation)
        best_kkt, misses = math.inf, 0
        while True:
            before = self.regressions
            change = self._sweep(sweeper, accuracy, overshoot.after(changes))
            changes.append(change)
            if not change < 2 or (len(changes) > 2 and not (self.regressions.pivots > 0).all()):
                raise Failed
            accuracy = min(change / 30 / max(kkt_per_change, 1) ** 0.5, self.coarsest)
            accuracy = max(accuracy, sweeper.resolution / 4)
            is_stuck = change <= sweeper.resolution or _has_stalled(changes, sweeper.patience)
            if not (is_stuck or change * kkt_per_change <= tol):
                continue
            if sweeper.widen() and is_stuck and len(changes) < _MOST_WIDENINGS:
                continue
            precision = assemble(self.regressions)
            suspicion, W = _suspicion(before, self.regressions, precision), sweeper.covariance()
            certificate = self.component.certify(precision, self.goal.seed, W, suspicion)
            self.history[-1] = self.history[-1]._replace(kkt=certificate.kkt)
            if certificate.meets(tol):
                return Solution(precision, Status.CONVERGED, sweeper.method, self.history)
            misses = 0 if certificate.kkt < 0.8 * best_kkt else misses + 1
            best_kkt = min(best_kkt, certificate.kkt)
            if (is_stuck and misses > 1) or misses > 4:
                raise Failed(has_settled=change < 100 * sweeper.resolution)
            if misses or certificate.kkt > change:
                sweeper.sharpen()
            slack = 1.2 if certificate.is_exact else 2.2
            kkt_per_change = (
                slack * min(certificate.kkt, 100 * tol) / max(change, sweeper.resolution)
            )

    def _sweep(self, sweeper: Sweeper, accuracy: float, relaxation: float) -> float:
        run, most = self.component.run, self.goal.max_iter
        if len(self.history) >= (_DEFAULT_MAX_SWEEPS if most is None else most):
            raise Stopped("max_iter")
        with run.phase("sweeps"):
            change = sweeper.sweep(accuracy, relaxation)
            self.regressions = sweeper.regressions()
        size = self.component.size
        is_sparse = isinstance(sweeper, SparseSweeper)
        entries = self.regressions.coefficients.nnz + size
        held = sweeper.covariance().size + size if is_sparse else size**2
        self.history.append(Iteration(change, nnz_precision=entries, nnz_covariance=held))
        self.component.effort += (
            costs.sparse_sweep(size, entries, held)
            if is_sparse
            else costs.dense_sweep(size, entries)
        )
        run.report("sweeps", self.goal.progress(change), change)
        return change


class _Relaxation:
    """Successive over-relaxation, raised by Young's formula while convergence stays slow."""

    def __init__(self, fixed: float | None) -> None:
        self._is_fixed, self._value = fixed is not None, fixed or 1.35

    def after(self, changes: list[float]) -> float:
        if len(changes) < 2:
            return 1.0
        if not self._is_fixed and len(changes) >= 8 and len(changes) % 4 == 0:
            rate, value = (changes[-1] / max(changes[-5], 1e-300)) ** 0.25, self._value
            if rate >= 1:
                self._value = (1 + value) / 2
            elif rate > value - 0.8:
                jacobi_rate_squared = (rate + value - 1) ** 2 / (value**2 * rate)
                best = 2 / (1 + math.sqrt(1 - jacobi_rate_squared))
                self._value = min(best, value + 0.15, 1.85)
        return self._value


def _suspicion(before: Regressions, after: Regressions, precision: sp.csr_array) -> Array:
    """By column: how far it moved, and how far another column disagrees with it on their pair."""
    moved = abs(after.coefficients - before.coefficients).sum(axis=1) / before.pivots.clip(1e-9)
    own = after.coefficients
    gaps = precision + with_values(own, own.data * precision.diagonal()[row_indices(own)])
    sizes = np.abs(gaps.data) * (row_indices(gaps) != gaps.indices)
    return np.array([moved, np.maximum.reduceat(sizes, gaps.indptr[:-1])])


def _has_stalled(changes: list[float], patience: int) -> bool:
    return len(changes) > patience and min(changes[-patience:]) > 0.9 * min(changes[:-patience])
