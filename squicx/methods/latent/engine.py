"""The latent model's course. Factors join every variable to every other, so nothing is screened."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from squicx.backend import fits_on
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.methods.base import Engine, Entering, Estimate, Method, OnStep
from squicx.methods.convergence import UNMEASURED, UNMEASURED_NOTE, Goal, Iteration, measuring_only
from squicx.methods.glasso.method import Glasso
from squicx.methods.glasso.screening import shrink_of
from squicx.methods.latent.counting import count_factors
from squicx.methods.latent.factors import LEAST_MU
from squicx.methods.latent.problem import Problem
from squicx.methods.latent.refit import unpenalised_loss
from squicx.methods.latent.solver import Alternation, Answer, unsolved
from squicx.methods.scales import scale_advice
from squicx.problem.penalty import Alpha, ScaledPenalty, on_graph, scale_penalty
from squicx.problem.samples import counted
from squicx.problem.sources.base import MatrixSource
from squicx.protocol.sparse import scaled
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

Result = TypeVar("Result")

# S, W, their steps and temporaries, the mixer's past, and the certificate's inverses.
_BYTES_PER_ENTRY = 200
# The factors alone give a grid its top, which must not let the first edge in by its error.
_TOP_TOL = 1e-8


class LatentEngine(Engine):
    """S is held whole. Of several ranks, all help to compute it and the first one solves."""

    def screen(self, alpha: Alpha) -> None:
        self._correlations  # noqa: B018

    def solve(self, alpha: Alpha, start: sp.csr_array | None, on_step: OnStep | None) -> Estimate:
        penalty = self._penalty(alpha)
        try:
            problem = self._problem(penalty)
        except Stopped as stop:
            answer = unsolved(len(self.units), self.method.mu)
            return self._estimate(penalty, answer, stop.status, len(self.units), [])
        scale = self.data.scale / shrink_of(penalty)
        if self.rank == 0:
            return self._without_factors(penalty, problem, self._plain.solve(alpha, start, on_step))

        def solve() -> Estimate:
            solver = Alternation(problem, self.backend, self.goal, self.run)

            def after_step() -> None:
                if on_step is not None and self.run.team.size == 1:
                    on_step(lambda: scaled(solver.network.precision(), 1 / scale))

            T = None if start is None else scaled(start, scale)
            answer, status = solver.solve(T, after_step)
            if status == Status.CONVERGED:
                self._check_rank_reached(answer)
            linear = problem.linear_terms(*answer[:3])
            return self._estimate(penalty, answer, status, linear, solver.history)

        return self._on_one_rank(solve)

    def refit_loss_from(
        self, fit: Fit, pairs: tuple[Array, Array], is_enough: Callable[[float, float], bool]
    ) -> float | None:
        """The factors lose their penalty too. Under it, a spare factor would pay by lowering mu."""
        if not fit.rank and not self._plain.approximates_refits:
            loss = self._plain.refit_loss(pairs, is_enough)
            # An approximation would not compare with the scores of other ranks.
            if loss is not None and not self._plain.approximates_refits:
                return loss
        penalty = self._penalty(on_graph(pairs, len(self.units)))
        problem = replace(self._problem(penalty), mu=0.0, rank=fit.rank)
        start = scaled(fit.precision, self.data.scale)
        try:
            loss = unpenalised_loss(problem, start, self.backend, self.run)
        except InputError:
            return math.inf
        except Stopped as stop:
            if stop.status != Status.STALLED:
                raise
            return math.inf
        return loss + 2 * float(np.log(self.units).sum())

    def certify(self, alpha: Alpha, precision: sp.csr_array) -> float:
        """That of the sparse part together with the low-rank part that is best for it."""
        penalty = self._penalty(alpha)
        with measuring_only():
            solver = Alternation(self._problem(penalty), self.backend, self.goal, self.run)
            T = scaled(precision, self.data.scale / shrink_of(penalty))
            answer = solver.answer(T, exactly=True)
        return math.inf if answer is None else answer.certificate.kkt

    @cached_property
    def entering(self) -> Entering:
        """The first edges are those of what the factors leave, when there is no network."""
        try:
            if self.rank == 0:
                return super().entering
            penalty = scale_penalty(math.inf, self.data.names, 1 / self.units, False)
            problem = self._problem(penalty)
            solver = Alternation(problem, self.backend, Goal(_TOP_TOL), self.run)
            T, low_rank, *_ = self._on_one_rank(lambda: solver.solve(None, lambda: None)[0])
        except (Stopped, InputError):  # Any grid will do: its first fit gives the reason.
            return super().entering
        rest = problem.S - np.linalg.inv(T.toarray() - low_rank @ low_rank.T)
        deviations = T.diagonal() ** -0.5
        rest = (rest + rest.T) / np.outer(2 * deviations, deviations)
        np.fill_diagonal(rest, 1)
        return Entering(MatrixSource(rest), self.units * deviations)

    @property
    def settled_method(self) -> Method:
        try:
            return replace(self.method, rank=self.rank)
        except Stopped:  # The first fit reports it.
            return self.method

    @cached_property
    def rank(self) -> int | None:
        """The one that was given, or else counted. None if mu was given."""
        if self.method.mu is not None or self.method.rank is not None:
            return self.method.rank
        return count_factors(self._correlations, self.data.n_effective or self.data.n_samples)

    @cached_property
    def _correlations(self) -> Array:
        size = len(self.units)
        if not fits_on(self.backend, needed := _BYTES_PER_ENTRY * size**2, self.run):
            raise InputError(
                f"A latent fit holds dense matrices, which for {size:,} variables need "
                f"{format_size(needed)}, and {format_size(self.run.memory)} are allowed. Use fewer "
                "variables or raise max_memory. Known factors can be removed as covariates."
            )
        with self.run.phase("covariance"):
            return self.data.source.square(np.arange(size), np.ones(size), np.float64, self.run)

    @cached_property
    def _plain(self) -> Engine:
        return Glasso().engine(self.data, replace(self.options, certificate="exact"), self.run)

    def _without_factors(
        self, penalty: ScaledPenalty, problem: Problem, plain: Estimate
    ) -> Estimate:
        """The graphical lasso's answer, with the mu that keeps every factor out."""
        solver = Alternation(problem, self.backend, self.goal, self.run)
        T = scaled(plain.precision, self.data.scale / shrink_of(penalty))
        answer = self._on_one_rank(lambda: solver.best_of(T))
        status = answer.certificate.verdict(plain.status, self.goal.tol)
        found = self._estimate(penalty, answer, status, problem.linear_terms(*answer[:3]), [])
        return replace(found, history=plain.history, ran=plain.ran)

    def _penalty(self, alpha: Alpha) -> ScaledPenalty:
        return scale_penalty(alpha, self.data.names, 1 / self.units, self.options.penalize_diagonal)

    def _problem(self, penalty: ScaledPenalty) -> Problem:
        S, shrink = self._correlations, shrink_of(penalty)
        return Problem(
            S * np.outer(shrink, shrink) if penalty.diagonal.any() else S,
            lift=1 - shrink**2,
            penalty=penalty.off_diagonal.restricted(np.arange(len(S)), shrink),
            metric=(shrink / self.units) ** 2,
            is_semidefinite=self.data.source.is_semidefinite,
            mu=self.method.mu,
            rank=self.rank,
        )

    def _on_one_rank(self, work: Callable[[], Result]) -> Result:
        return self.run.share(lambda _: [work()], np.zeros(1, int), np.ones(1))[0]

    def _check_rank_reached(self, answer: Answer) -> None:
        found, wanted = answer.low_rank.shape[1], self.method.rank or 0
        if found < wanted:
            is_least = answer.mu <= 2 * LEAST_MU * self.units.min() ** 2
            cause = (
                "even with mu near zero: the edges explain the rest. Use a smaller rank or a "
                "larger alpha"
                if is_least
                else "since the next ones are equally strong and enter together. Use another "
                "rank, or give mu"
            )
            raise InputError(
                f"rank={wanted} cannot be reached at this alpha. The fit has "
                f"{counted(found, 'hidden factor')}, {cause}."
            )

    def _estimate(
        self,
        penalty: ScaledPenalty,
        answer: Answer,
        status: Status,
        linear: float,
        history: list[Iteration],
    ) -> Estimate:
        units, rank = shrink_of(penalty) / self.data.scale, answer.low_rank.shape[1]
        if history:
            history[-1] = history[-1]._replace(kkt=answer.certificate.kkt)
        notes = scale_advice(self, penalty.off_diagonal.level, status)
        if status == Status.STALLED and not self.data.source.is_semidefinite:
            notes.append(
                "The covariance matrix is indefinite, so there may be no minimum. Use a larger "
                "alpha or mu, or a smaller rank."
            )
        if answer.certificate == UNMEASURED:
            notes.append(UNMEASURED_NOTE)
        elif self.method.mu is None and self.method.rank is None:
            notes.append(
                f"The correlation matrix's eigenvalues show {counted(rank, 'hidden factor')}. "
                "Give rank or mu to set their number."
            )
        return Estimate(
            scaled(answer.precision, units),
            answer.certificate,
            objective=float(linear - 2 * np.log(self.divisors).sum()),
            status=status,
            history=[{"iteration": k, **line._asdict()} for k, line in enumerate(history, 1)],
            ran={"column (latent)": len(units)},
            notes=notes,
            low_rank=answer.low_rank * units[:, None],
            mu=answer.mu,
        )
