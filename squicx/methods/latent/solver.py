"""Alternate between the network and the factors until the certificate passes.

The factors account for a part `common` of S. The network is the graphical lasso of the rest, and
gives new factors. This map overshoots, so its steps are damped, mixed and kept inside the cone
of definite matrices. The model is that of Chandrasekaran, Parrilo and Willsky (2012).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.backend import Backend
from squicx.errors import InputError
from squicx.linalg import dense
from squicx.methods.convergence import FLOAT32_DOWN_TO, UNMEASURED, Certificate, Goal, Iteration
from squicx.methods.latent import certificate
from squicx.methods.latent.factors import FactorFinder, Factors
from squicx.methods.latent.mixing import Mixer
from squicx.methods.latent.network import Network
from squicx.methods.latent.problem import Problem
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array
from squicx.runtime.run import Run, Stopped
from squicx.runtime.status import Status

_DEFAULT_MAX_ITER = 2000
_MIXED_STEPS = 10
_MOST_DAMPING, _STIFF_DAMPING, _LEAST_DAMPING = 0.7, 0.3, 0.02
# The network's sweeps end at this share of the factors' last change. It falls if progress slows.
_FIRST_SLACK, _LEAST_SLACK = 0.3, 1e-3
# Steps without a new low, before the sweeps are sharpened and before the run has stalled.
_SLOW_AFTER, _STALLED_AFTER = 3, 150
# Under this many variables, float32 saves nothing.
_FLOAT32_FROM = 150
# From a cold start, a rank's mu begins no lower than this share of a typical variance.
_FIRST_MU = 0.1
_SHARES_KEPT = (1, 0.98, 0.9, 0.7, 0.4, 0)


class Answer(NamedTuple):
    """T and L's columns, on the problem's scale. T - L is positive definite."""

    precision: sp.csr_array
    low_rank: Array
    mu: float
    certificate: Certificate


@dataclass
class Pace:
    """How far to step and how well to sweep, judged from the lengths of the residuals."""

    damping: float = _MOST_DAMPING
    slack: float = _FIRST_SLACK
    since_low: int = 0
    _most_damping: float = _MOST_DAMPING
    _last: float = math.inf
    _low: float = math.inf

    def was_cut_short(self) -> None:
        """Steps that W cannot spare come from strong factors, which overshoot most."""
        self._most_damping = max(self._most_damping * 0.7, _STIFF_DAMPING)

    def has_overshot(self, length: float) -> bool:
        has_jumped = length > 2 * self._last
        if has_jumped:
            self.damping = max(self.damping / 2, _LEAST_DAMPING)
        else:
            self.damping = min(self.damping * 1.1, self._most_damping)
        self.since_low = 0 if length < 0.9 * self._low else self.since_low + 1
        if length > self._last or self.since_low % _SLOW_AFTER == _SLOW_AFTER - 1:
            self.slack = max(self.slack / 3, _LEAST_SLACK)
        self._last, self._low = length, self._low if self.since_low else length
        return has_jumped


@dataclass
class Alternation:
    problem: Problem
    backend: Backend
    goal: Goal
    run: Run
    history: list[Iteration] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.finder = FactorFinder(self.problem)
        self.network = Network(self.problem, self.backend, self.run)

    def solve(
        self, start: sp.csr_array | None, on_step: Callable[[], None]
    ) -> tuple[Answer, Status]:
        """Raises `InputError` if there is no minimum."""
        try:
            return self._converge(start, on_step), Status.CONVERGED
        except Stopped as stop:
            T = self.network.precision() if self.history or start is None else start
            answer = self.best_of(T)
            return answer, answer.certificate.verdict(stop.status, self.goal.tol)

    def steps(self, start: sp.csr_array | None, least_gap: Callable[[], float]) -> Iterator[float]:
        """After each step, the most that an entry of W or `common` has still to move, roughly.

        It goes on until it raises `Stopped`. No sweep aims beyond `least_gap`.
        """
        network, run = self.network, self.run
        self._check_limits()
        with run.phase("factors"):
            factors, gap = self._start(start)
        if self.problem.size >= _FLOAT32_FROM and not network.is_cautious:
            network.set_precision(np.float32)
        mixer, pace = Mixer(self.problem.size**2, _MIXED_STEPS), Pace()
        while True:
            with run.phase("sweeps"):
                change = network.sweep(pace.slack * max(gap, least_gap()))
            with run.phase("factors"):
                try:
                    factors = self.finder.improved(
                        network.W, network.solve, least_mu=factors.mu / 2
                    )
                except np.linalg.LinAlgError:  # W has become singular to working precision.
                    raise Stopped(Status.STALLED) from None
                residual = factors.common(network.W.dtype) - network.common
            gap = max(float(residual.max()), -float(residual.min()), change)
            self._record(gap)
            yield gap
            self._check_limits()
            with run.phase("factors"):
                if pace.has_overshot(float(np.linalg.norm(residual)) + change):
                    mixer.forget()
                if pace.since_low > _STALLED_AFTER:
                    raise Stopped(Status.STALLED)
                if gap < FLOAT32_DOWN_TO or pace.since_low > 2 * _SLOW_AFTER:
                    network.set_precision(np.float64)
                step = mixer.step(residual, pace.damping)
                if not np.vdot(step, residual) > 0:
                    mixer.forget()
                    step = pace.damping * residual
                mixer.took(taken := network.shift(step), residual)
                if taken is not step:
                    pace.was_cut_short()

    def answer(self, T: sp.csr_array, exactly: bool = False) -> Answer | None:
        """T with its best L, and their certificate. None unless T is positive definite."""
        with self.run.phase("certificate"), suppress(np.linalg.LinAlgError):
            if (W := dense.inverse(T.toarray(), self.run)) is None:
                return None
            if not exactly:
                answer, of_low_rank = self._judged(T, self.finder.improved(W, T.dot))
                if of_low_rank > self.goal.tol / 10 and not self.run.stop_status:
                    answer, of_low_rank = self._judged(T, self.finder.improved(W, T.dot, rounds=3))
                # Only a factor that the iteration has missed is worth a full decomposition.
                is_missed = self.goal.tol < of_low_rank == answer.certificate.kkt
                if not is_missed or self.run.stop_status:
                    return answer
            return self._judged(T, self.finder.exact(W))[0]
        return None

    def best_of(self, T: sp.csr_array) -> Answer:
        """T, with its edges weakened until it is definite. Past the run's grace, unmeasured."""
        try:
            answers = (self.answer(weaker) for weaker in _weakened(T))
            return next(each for each in answers if each and each.certificate.kkt < math.inf)
        except Stopped:
            pass
        if (known := self.finder.latest) is not None:
            low_rank = certificate.principal(self.problem, T, known.low_rank.astype(float))
            if dense.is_definite(T.toarray() - low_rank @ low_rank.T):
                return Answer(T, low_rank, known.mu, UNMEASURED)
        return unsolved(self.problem.size, self.problem.mu)

    def _converge(self, start: sp.csr_array | None, on_step: Callable[[], None]) -> Answer:
        tol, kkt_per_gap = self.goal.tol, 1.0
        steps = self.steps(start, least_gap=lambda: tol / kkt_per_gap / 10)
        while True:
            gap = next(steps)
            on_step()
            if gap * kkt_per_gap <= tol:
                answer = self.answer(self.network.precision())
                kkt = math.inf if answer is None else answer.certificate.kkt
                self.history[-1] = self.history[-1]._replace(kkt=kkt)
                if answer is not None and kkt <= tol:
                    return answer
                kkt_per_gap = 1.2 * min(kkt, 100 * tol) / max(gap, float(np.finfo(float).eps))

    def _start(self, T: sp.csr_array | None) -> tuple[Factors, float]:
        """The first factors, and a guess of how far they will move."""
        problem, finder = self.problem, self.finder
        if T is not None and (W := dense.inverse(T.toarray(), self.run)) is not None:
            factors = finder.improved(W, T.dot)
            if self.network.resume(factors.common(), T, W):
                return factors, 0.03
        finder.latest, least_mu = None, _FIRST_MU / float(np.median(problem.metric))
        factors = finder.improved(np.eye(problem.size), lambda block: block, least_mu=least_mu)
        # This form of F leaves S - F F' semidefinite, even where the vectors are not S's own.
        vectors, values = factors.vectors[:, : factors.rank], factors.values[: factors.rank]
        images = problem.S @ vectors
        loadings = images @ np.linalg.solve(vectors.T @ images, np.diag(np.sqrt(values - 1)))
        try:
            self.network.begin(loadings @ loadings.T)
        except InputError:
            if problem.is_semidefinite:
                raise
            # These factors may be to blame. Only without any is the verdict on the problem itself.
            self.network.begin(np.zeros_like(problem.S))
        return factors, 0.1

    def _check_limits(self) -> None:
        self.run.check()
        most = self.goal.max_iter
        if len(self.history) >= (_DEFAULT_MAX_ITER if most is None else most):
            raise Stopped(Status.MAX_ITER)

    def _record(self, gap: float) -> None:
        entries = self.network.regressions.coefficients.nnz / self.problem.size + 1
        self.history.append(Iteration(gap, nnz_precision=entries, nnz_covariance=self.problem.size))
        self.run.report("factors", self.goal.progress(gap), gap)

    def _judged(self, T: sp.csr_array, factors: Factors) -> tuple[Answer, float]:
        """The answer, and the residual of its low-rank part."""
        low_rank = certificate.principal(self.problem, T, factors.low_rank)
        residuals = certificate.residuals(self.problem, T, low_rank, factors.mu, self.run)
        found = Certificate(max(residuals), is_exact=True)
        return Answer(T, low_rank, factors.mu, found), residuals[1]


def unsolved(size: int, mu: float | None) -> Answer:
    """No edge and no factor."""
    identity = sp.eye_array(size, format="csr")
    return Answer(identity, np.empty((size, 0)), math.inf if mu is None else mu, UNMEASURED)


def _weakened(T: sp.csr_array) -> Iterator[sp.csr_array]:
    is_diagonal = row_indices(T) == T.indices
    for share in _SHARES_KEPT:
        weaker = with_values(T, T.data * np.where(is_diagonal, 1, share)).copy()
        weaker.eliminate_zeros()
        yield weaker
    yield sp.eye_array(T.shape[0], format="csr")
