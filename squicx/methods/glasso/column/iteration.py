"""Sweep the columns until the certificate passes, noticing divergence and stalls."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import Goal, Iteration
from squicx.methods.glasso.column.initial import assemble
from squicx.methods.glasso.column.sweepers import Failed, Sweeper
from squicx.methods.glasso.component import Component, Solution
from squicx.protocol.columns import Regressions
from squicx.protocol.resident import Snapshot
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_DEFAULT_MAX_SWEEPS = 5000
_MOST_WIDENINGS = 200
_FIRST_ACCURACY = 3e-3


@dataclass
class Sweeping:
    """One component's sweeps, counted across every way of sweeping that is tried."""

    component: Component
    goal: Goal
    latest: Snapshot
    history: list[Iteration] = field(default_factory=list)
    coarsest: float = field(init=False)

    def __post_init__(self) -> None:
        # W is definite by about the penalty, so a lasso must be solved well within that.
        penalty = self.component.penalty
        least = penalty.level * penalty.weights.min() ** 2 or math.inf
        self.coarsest = min(max(least / 40, 1e-6), _FIRST_ACCURACY)

    @property
    def regressions(self) -> Regressions:
        """Those of the last whole sweep, on the host."""
        return self.latest.fetch()

    @regressions.setter
    def regressions(self, start: Regressions) -> None:
        self.latest = Snapshot.of(start)

    def run(self, sweeper: Sweeper, relaxation: float | None, kkt_per_change: float) -> Solution:
        """Raises `Failed` or `Stopped` if it does not converge.

        `kkt_per_change` is a guess of `kkt` over the change in W, which each certificate
        corrects. With no `relaxation` given, it follows the rate of convergence.
        """
        tol, accuracy, changes = self.goal.tol, self.coarsest, list[float]()
        overshoot = Relaxation(relaxation)
        best_kkt, misses = math.inf, 0
        while True:
            before = self.latest
            change = self._sweep(sweeper, accuracy, overshoot.after(changes))
            changes.append(change)
            if not change < 2 or (len(changes) > 2 and self.latest.has_failed):
                raise Failed
            accuracy = min(change / 30 / max(kkt_per_change, 1) ** 0.5, self.coarsest)
            accuracy = max(accuracy, sweeper.resolution / 4)
            is_stuck = change <= sweeper.resolution or _has_stalled(changes, sweeper.patience)
            if not (is_stuck or change * kkt_per_change <= tol):
                continue
            if sweeper.widen() and is_stuck and len(changes) < _MOST_WIDENINGS:
                continue
            precision = assemble(self.regressions)
            suspicion = _suspicion(before.fetch(), self.regressions, precision)
            W = sweeper.covariance()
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
            self.latest = sweeper.snapshot()
        entries = self.latest.entries + self.component.size
        self.history.append(Iteration(change, nnz_precision=entries, nnz_covariance=sweeper.held))
        self.component.effort += sweeper.cost(entries)
        run.report("sweeps", self.goal.progress(change), change)
        return change


class Relaxation:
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
