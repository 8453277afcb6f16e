"""The sparse part: the graphical lasso of what the factors leave of S, by the column method."""

import numpy as np
import scipy.sparse as sp

from squicx.backend import Backend
from squicx.linalg.dense import is_definite
from squicx.methods.glasso import existence
from squicx.methods.glasso.column.initial import assemble, regressions_of
from squicx.methods.glasso.screening import Screened, floor_of
from squicx.methods.latent.problem import Problem
from squicx.problem.penalty import ScaledPenalty
from squicx.problem.sources.base import MatrixSource
from squicx.protocol.columns import Regressions
from squicx.protocol.sparse import row_indices, scaled, with_values
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run

# A step of the factors may take at most this share of W in any direction.
_ROOM = 0.8
_MOST_HALVINGS = 30
_MOST_SWEEPS = 30
# It serves from the third sweep on, since two are mostly enough.
_RELAXATION = 1.35
_CLEARLY_DEFINITE = -1e-7


class Network:
    """W is positive definite, and within the penalty of what the factors' `common` leaves of S.

    `regressions` are the columns' own, on the problem's scale.
    """

    def __init__(self, problem: Problem, backend: Backend, run: Run) -> None:
        self.problem, self.backend, self.run = problem, backend, run
        size = problem.size
        self.regressions = Regressions(sp.csr_array((size, size)), np.ones(size))
        self.is_cautious = False
        self.common = self.W = np.empty((0, 0))

    def set_precision(self, dtype: type) -> None:
        if self.W.dtype != dtype:
            self.common, self.W = self.common.astype(dtype), self.W.astype(dtype)

    def resume(self, common: Array, T: sp.csr_array, W: Array) -> bool:
        """Start from T and its inverse W, if those are near enough."""
        rest = self.problem.unexplained(common)
        if not (rest.diagonal() > 0).all():
            return False
        # Moving W into the penalty can cost its definiteness, which moving towards `rest` spares.
        clipped = self.problem.within_penalty(W, rest)
        if not is_definite(clipped, _CLEARLY_DEFINITE, self.run):
            clipped = self._shrunk(W, rest)
            if not is_definite(clipped, _CLEARLY_DEFINITE, self.run):
                return False
        self.common, self.W, self.regressions = common, clipped, regressions_of(T, self.problem)
        return True

    def begin(self, common: Array) -> None:
        """Start from nothing. Raises `InputError` if the problem has no minimum."""
        rest = self.problem.unexplained(common)
        self.common, self.W = common, self._shrunk(np.diag(rest.diagonal()), rest)
        if is_definite(self.W, _CLEARLY_DEFINITE, self.run):
            return
        if self.problem.is_semidefinite:  # A singular start will do, if a sweep makes it definite.
            empty, self.is_cautious = self.regressions, True
            self.sweep(1e-3)
            if is_definite(self.W, _CLEARLY_DEFINITE, self.run):
                return
            self.regressions = empty
        scale = rest.diagonal() ** -0.5
        source = MatrixSource(rest * np.outer(scale, scale), self.problem.is_semidefinite)
        penalty = ScaledPenalty(self._penalty(scale), np.zeros(len(scale)))
        large = source.large_entries(floor_of(penalty.off_diagonal), self.backend, self.run)
        whole = Screened.build(source, large, penalty, self.backend, self.run).whole()
        self.W = existence.feasible_covariance(whole) / np.outer(scale, scale)

    def shift(self, step: Array) -> Array:
        """Add `step` to `common`, or as much of it as W can spare. Returns what was added."""
        for _ in range(_MOST_HALVINGS if step.any() else 0):
            self.run.check()
            if is_definite(_ROOM * self.W - step, 0.0, self.run):
                self.common += step
                self.W -= step
                return step
            step = step / 2
        return np.zeros_like(step)

    def sweep(self, goal: float) -> float:
        """Until a sweep changes no correlation in W by more than `goal`. Returns that change.

        If a column fails, it begins again in the safe way: in float64, a column at a time.
        """
        before, is_safe = (self.W, self.regressions), self.is_cautious
        change = self._sweep(goal)
        if is_safe or (change < 2 and (self.regressions.pivots > 0).all()):
            return change
        (self.W, self.regressions), self.is_cautious = before, True
        self.set_precision(np.float64)
        return self._sweep(goal / 100)

    def _sweep(self, goal: float) -> float:
        rest = self.problem.unexplained(self.common)
        scale = rest.diagonal() ** -0.5
        square = np.outer(scale, scale)
        W = self.W * square
        rest *= square
        for matrix in (rest, W):
            np.fill_diagonal(matrix, 1)
        start, penalty = _rescaled(self.regressions, scale).coefficients, self._penalty(scale)
        sweeps = self.backend.dense_sweeps(rest, penalty, W, start, self.is_cautious, self.run)
        # W is definite by about the penalty, so a lasso must be solved well within that.
        coarsest = max(penalty.level * penalty.weights.min() ** 2 / 40, 1e-6)
        goal = max(goal, getattr(sweeps, "resolution", 8 * float(np.finfo(W.dtype).eps)))
        for count in range(_MOST_SWEEPS):
            change = sweeps.sweep(
                min(goal / 10, coarsest), _RELAXATION if count > 1 and not self.is_cautious else 1.0
            )
            if not change > goal:
                break
        self.regressions = _rescaled(sweeps.regressions(), 1 / scale)
        self.W = np.divide(sweeps.covariance(), square, out=square)
        return change

    def precision(self) -> sp.csr_array:
        """T. Far from the optimum, it need not be positive definite."""
        T = assemble(self.regressions)
        T.eliminate_zeros()
        return T

    def solve(self, block: Array) -> Array:
        """Roughly the inverse of W times `block`."""
        coefficients, pivots = self.regressions
        return (block - coefficients @ block) / np.where(pivots > 0, pivots, 1)[:, None]

    def _penalty(self, scale: Array) -> PenaltyForm:
        form = self.problem.penalty
        overrides = None if form.overrides is None else scaled(form.overrides, scale)
        return PenaltyForm(form.level, form.weights * scale, overrides)

    def _shrunk(self, target: Array, rest: Array) -> Array:
        """As far from `rest` towards `target`, scaled to its diagonal, as the penalty allows."""
        scale = np.sqrt(rest.diagonal() / target.diagonal())
        way = target * np.outer(scale, scale) - rest
        np.fill_diagonal(way, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.fmin(self.problem.bounds / np.abs(way), 1).min()
        return rest + share * way


def _rescaled(regressions: Regressions, scale: Array) -> Regressions:
    """Those of the variables multiplied by `scale`."""
    coefficients, pivots = regressions
    ratios = scale[row_indices(coefficients)] / scale[coefficients.indices]
    return Regressions(with_values(coefficients, coefficients.data * ratios), pivots * scale**2)
