"""Fits of one small problem as dense arrays, for searches that are repeated a thousand times.

Screening and sparse matrices take ten times as long there as the kernel does.
"""

import math
from typing import Self

import numpy as np
import scipy.sparse as sp

from squicx.linalg import dense
from squicx.methods.base import Engine, Estimate
from squicx.methods.convergence import Certificate
from squicx.methods.glasso.batches import MOST_SWEEPS, SMALL_UP_TO, call_backend
from squicx.methods.glasso.column import initial
from squicx.protocol.columns import SmallProblems
from squicx.protocol.nearby import DenseFit
from squicx.protocol.types import Array

# Nearer to singular than this, refits need the engine's care.
_LEAST_EIGENVALUE = 1e-3


class Unsolved(Exception):
    """The kernel alone did not reach the tolerance, so the engine must take over."""


class DenseFits:
    """On the correlation scale. `least_loss` is the full graph's, or minus infinity."""

    def __init__(self, engine: Engine, S: Array) -> None:
        self.engine, self.S, self.least_loss = engine, S, -math.inf
        self.weights = 1 / np.outer(engine.units, engine.units)
        np.fill_diagonal(self.weights, 0)
        self._empty = DenseFit(np.eye(len(S)), np.eye(len(S)), len(S), math.inf, 0)
        self._solve_nearby = getattr(engine.backend, "solve_nearby", None)
        if dense.is_definite(S, -_LEAST_EIGENVALUE):
            self.least_loss = len(S) + dense.log_determinant(S.copy())

    @classmethod
    def of(cls, engine: Engine, with_refits: bool) -> Self | None:
        """None unless the problem is small and plain, and is sure to have a minimum."""
        options, source = engine.options, engine.data.source
        is_plain = options.max_iter is None and not options.penalize_diagonal
        if not (is_plain and 2 < source.size <= SMALL_UP_TO and engine.run.team.size == 1):
            return None
        if not (engine.solver.screen and hasattr(engine.solver, "solve_batch")):
            return None
        everything = np.arange(source.size)
        S = source.square(everything, np.ones(source.size), np.float64, engine.run)
        fits = cls(engine, S)
        is_safe = math.isfinite(fits.least_loss) or (source.is_semidefinite and not with_refits)
        return fits if is_safe else None

    def solve(self, level: float, start: DenseFit | None) -> DenseFit:
        if not (level > 0 or math.isfinite(self.least_loss)):
            raise Unsolved
        return self._solve(level * self.weights, start)

    def refit_loss(self, fit: DenseFit) -> float:
        """That of the unpenalised fit on the same graph."""
        return self._solve(np.where(fit.T != 0, 0, np.inf), fit).loss

    def estimate(self, fit: DenseFit, level: float) -> Estimate:
        """What the engine would have made of this answer."""
        scale, size = self.engine.data.scale, len(self.S)
        linear = np.vdot(self.S, fit.T) + level * np.vdot(self.weights, np.abs(fit.T))
        return Estimate(
            sp.csr_array(fit.T / np.outer(scale, scale)),
            Certificate(fit.kkt, is_exact=True),
            float(linear - 2 * np.log(self.engine.divisors).sum()),
            ran={"column (small)": size},
        )

    def _solve(self, penalty: Array, start: DenseFit | None) -> DenseFit:
        self.engine.run.check()
        if self._solve_nearby is not None:
            fit = self._solve_nearby(self.S, penalty, start or self._empty, self.engine.goal.tol)
            if fit is not None:
                return fit
            self._solve_nearby = None  # The other fits of these data are likely to be as hard.
        return self._solve_with_care(penalty, start)

    def _solve_with_care(self, penalty: Array, start: DenseFit | None) -> DenseFit:
        S, engine, size = self.S, self.engine, len(self.S)
        W = None if start is None else np.clip(start.W, S - penalty, S + penalty)
        if W is None or not dense.is_definite(W):
            W = initial.shrunk_stack(S, penalty)
        guess = np.zeros(S.size) if start is None else start.T.ravel()
        problem = SmallProblems(np.array([size]), S.ravel(), penalty.ravel(), W.ravel(), guess)
        solved = call_backend(engine.backend, problem, engine.goal.tol, MOST_SWEEPS, engine.run)
        engine.run.check()
        T, kkt = solved.precision.reshape(size, size), float(solved.kkt[0])
        if not kkt <= engine.goal.tol or (W := dense.inverse(T.copy())) is None:
            raise Unsolved
        loss = float(np.vdot(S, T)) - dense.log_determinant(T.copy())
        return DenseFit(T, W, loss, kkt, int(np.count_nonzero(T) - size) // 2)
