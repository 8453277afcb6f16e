"""Sweep the columns until the certificate passes, noticing divergence and stalls."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from squicx.protocol.columns import DenseSweeps, Regressions, SparseState
from squicx.protocol.types import Array
from squicx.solvers.certificate import certify
from squicx.solvers.component import Component, Goal, Iteration, Solution
from squicx.solvers.starts import assemble

_DEFAULT_MAX_SWEEPS = 5000


class Failed(Exception):
    """This way of sweeping will not converge. With `has_diverged`, its W is of no use."""

    def __init__(self, has_diverged: bool) -> None:
        self.has_diverged = has_diverged


class OutOfSweeps(Exception):
    pass


class Sweeper(Protocol):
    method: str
    # The smallest change that means anything, and how many sweeps may pass with no progress.
    resolution: float
    patience: int

    def sweep(self, accuracy: float, relaxation: float) -> float: ...

    def regressions(self) -> Regressions: ...

    def covariance(self) -> Array | sp.csr_array: ...

    def refine(self, has_missed: bool) -> bool:
        """Remove what keeps a settled W from the optimum. Returns whether there was anything."""


@dataclass
class DenseSweeper:
    sweeps: DenseSweeps
    method: str
    resolution: float
    patience: int

    def sweep(self, accuracy: float, relaxation: float) -> float:
        return self.sweeps.sweep(accuracy, relaxation)

    def regressions(self) -> Regressions:
        return self.sweeps.regressions()

    def covariance(self) -> Array:
        return self.sweeps.covariance()

    def refine(self, has_missed: bool) -> bool:
        return False


@dataclass
class SparseSweeper:
    component: Component
    state: SparseState
    drop: float
    is_hopeless: Callable[[SparseState], bool]
    method = "column (sparse)"
    resolution = 1e-15
    patience = 10

    def __post_init__(self) -> None:
        self._penalty = self.component.known_penalty()

    def sweep(self, accuracy: float, relaxation: float) -> float:
        component = self.component
        # While W is still far off, its smallest entries are not worth carrying.
        drop = max(self.drop, accuracy)
        self.state, change = component.backend.sparse_sweep(
            component.known, self._penalty, self.state, accuracy, drop, component.run
        )
        if self.is_hopeless(self.state):
            raise Failed(has_diverged=True)
        return change

    def regressions(self) -> Regressions:
        return self.state.regressions

    def covariance(self) -> sp.csr_array:
        return self.state.W

    def refine(self, has_missed: bool) -> bool:
        if has_missed:
            self.drop /= 3
        has_learned = self.component.learn_suspects(self.state.W) > 0
        if has_learned:
            self._penalty = self.component.known_penalty()
        return has_learned


@dataclass
class Sweeping:
    """One component's sweeps, counted across every way of sweeping that is tried."""

    component: Component
    goal: Goal
    regressions: Regressions
    history: list[Iteration] = field(default_factory=list)

    def run(self, sweeper: Sweeper, relaxation: float, is_warm: bool = False) -> Solution:
        """Raises `Failed`, `OutOfSweeps` or `Stopped` if it does not converge."""
        tol, changes = self.goal.tol, []
        # The change in W under-reports `kkt`, by a factor that each certificate measures.
        growth, accuracy = 1.0, (1e-4 if is_warm else 3e-3)
        best_kkt, misses = math.inf, 0
        while True:
            change = self._sweep(sweeper, accuracy, relaxation if len(changes) > 1 else 1.0)
            changes.append(change)
            if not change < 2 or (len(changes) > 2 and not (self.regressions.pivots > 0).all()):
                raise Failed(has_diverged=True)
            accuracy = max(min(change, 0.1) / 30 / growth**0.5, sweeper.resolution / 4)
            is_stuck = change <= sweeper.resolution or _has_stalled(changes, sweeper.patience)
            if not (is_stuck or change * growth <= tol):
                continue
            if sweeper.refine(has_missed=False) and not is_stuck:
                continue
            precision = assemble(self.regressions)
            certificate = certify(self.component, precision, sweeper.covariance(), self.goal.seed)
            self.history[-1] = self.history[-1]._replace(kkt=certificate.kkt)
            if certificate.meets(tol) or (is_stuck and certificate.kkt <= tol):
                return Solution(precision, certificate, "converged", sweeper.method, self.history)
            misses = 0 if certificate.kkt < 0.8 * best_kkt else misses + 1
            best_kkt = min(best_kkt, certificate.kkt)
            if (is_stuck and misses) or misses > 3:
                raise Failed(has_diverged=math.isinf(best_kkt))
            sweeper.refine(has_missed=True)
            growth = 2 * min(certificate.kkt, 100 * tol) / max(change, sweeper.resolution)

    def _sweep(self, sweeper: Sweeper, accuracy: float, relaxation: float) -> float:
        run, most = self.component.run, self.goal.max_iter
        if len(self.history) >= (_DEFAULT_MAX_SWEEPS if most is None else most):
            raise OutOfSweeps
        with run.phase("sweeps"):
            change = sweeper.sweep(accuracy, relaxation)
            self.regressions = sweeper.regressions()
        W, size = sweeper.covariance(), self.component.size
        self.history.append(
            Iteration(
                kkt=change,
                nnz_precision=self.regressions.coefficients.nnz + size,
                nnz_covariance=W.size if isinstance(W, np.ndarray) else W.nnz + size,
            )
        )
        run.report("sweeps", self.goal.progress(change), change)
        return change


def _has_stalled(changes: list[float], patience: int) -> bool:
    return len(changes) > patience and min(changes[-patience:]) > 0.9 * min(changes[:-patience])
