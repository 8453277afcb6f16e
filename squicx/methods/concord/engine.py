"""CONCORD on one data set, at one penalty after another."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx import registry
from squicx.errors import InputError
from squicx.methods.base import Engine, Estimate, OnStep
from squicx.methods.concord import estimate
from squicx.methods.concord.column import REACH, ConcordColumn
from squicx.methods.concord.existence import check_penalty, check_semidefinite
from squicx.methods.concord.memory import affordable_pairs
from squicx.methods.concord.problem import Problem, SolveState, objective_terms, symmetric
from squicx.methods.concord.products import (
    DENSE_BYTES,
    BlockProducts,
    DenseProducts,
    FactorProducts,
    GradientProducts,
    Products,
)
from squicx.methods.concord.proximal import ConcordCov, ConcordObs, ConcordProximal, cov_is_cheaper
from squicx.methods.concord.survey import (
    affordable_floor,
    exact_kkt,
    gradient_at,
    list_budget,
    sampled_sizes,
)
from squicx.methods.convergence import UNMEASURED, UNMEASURED_NOTE, Certificate, measuring_only
from squicx.methods.scales import scale_advice
from squicx.problem.options import Options
from squicx.problem.penalty import Alpha, scale_penalty
from squicx.problem.prepare import Prepared
from squicx.problem.sources.base import SampleSource
from squicx.protocol.sparse import scaled
from squicx.protocol.types import Entries
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped
from squicx.runtime.status import Status

# Up to here, passes over a dense gradient cost less than keeping lists of its large entries.
_MOST_DENSE = 1000
# The multiplications, some seconds' worth, that a stopped run may spend on its `kkt`.
_MOST_WORK_ONCE_STOPPED = 2**37
# Merely filling new arrays of this size outlasts the grace.
_MOST_BYTES_ONCE_STOPPED = 2**30
_OUT_OF_TIME = (Status.MAX_SECONDS, Status.INTERRUPTED)


class ConcordEngine(Engine):
    """Keeps what several penalties can share: S or its large entries, and the checks on it."""

    def __init__(self, method: Any, data: Prepared, options: Options, run: Run) -> None:
        super().__init__(method, data, options, run)
        self.ridge = float(method.ridge)
        self._is_trusted = registry.is_built_in(method.solver_kind, self.solver)
        # What ended the check, if anything did. Then no fit can be called converged.
        self._unchecked: tuple[Status, str] | None = None
        try:
            with run.phase("check"), run.alone():
                check_semidefinite(data.source, self.units, self.ridge, run)
        except Stopped as stop:
            self._unchecked = stop.status, stop.detail
        self._products: Products | None = None
        self._screened_level, self._screened_floor = math.inf, math.inf
        self._screened = Entries.join([])

    def screen(self, alpha: Alpha) -> None:
        self._screen(self._problem(alpha))

    def solve(self, alpha: Alpha, start: sp.csr_array | None, on_step: OnStep | None) -> Estimate:
        problem = self._problem(alpha)
        products: Products = self.gradient_products(may_hold=False)

        def moved(omega: Entries) -> None:
            if on_step is not None:
                on_step(lambda: estimate.to_precision(self._in_units(products.whole(omega))))

        state = SolveState(self._first_point(start, problem), [], moved)
        status, detail, exists = Status.CONVERGED, "", False
        try:
            if self._unchecked:
                raise Stopped(*self._unchecked)
            if self.ridge == 0:
                check_penalty(self.data, problem.penalty, self.run)
            exists = True
            products = self._screen(problem)
            state.omega = products.own(state.omega)
            if isinstance(self.solver, ConcordColumn):
                assert isinstance(products, GradientProducts)
                self.solver.descend(problem, products, state, self.goal, *self._watched(problem))
            else:
                self.solver.descend(problem, products, state, self.goal)
        except Stopped as stop:
            status, detail = stop.status, stop.detail
        state.omega = products.whole(state.omega)
        wants_exact = self.goal.certificate == "exact"
        is_unmeasured = state.certificate is None or not self._is_trusted
        if state.certificate is None or is_unmeasured:
            state.certificate, state.objective = UNMEASURED, math.nan
        if is_unmeasured or (wants_exact and not state.certificate.is_exact):
            has_time = status == Status.CONVERGED or (wants_exact and status not in _OUT_OF_TIME)
            try:
                self._measure(problem, state, is_stopped=not has_time)
            except Stopped as stop:
                status = Status.worst([status, stop.status])
        if exists:
            status = state.certificate.verdict(status, self.goal.tol)
        else:
            detail = f"{detail} A minimum may not exist.".lstrip()
        return self._estimate(problem, state, status, detail)

    def certify(self, alpha: Alpha, precision: sp.csr_array) -> float:
        omega = estimate.from_precision(scaled(precision, self.divisors))
        state = SolveState(omega, [], lambda _: None)
        with measuring_only():
            self._measure(self._problem(alpha), state)
        return (state.certificate or UNMEASURED).kkt

    def gradient_products(self, may_hold: bool) -> GradientProducts:
        """The quickest way to multiply by S. It is held whole only if `may_hold`."""
        source, size = self.data.source, len(self.units)
        kind: type[GradientProducts] = BlockProducts
        if isinstance(source, SampleSource):
            kind = FactorProducts
            may_hold &= size <= max(_MOST_DENSE, source.factor.shape[1])
        if may_hold and self.can_hold_covariance():
            kind = DenseProducts
        return kind(source, self.units, self.backend, self.run)

    def proximal_products(self, solver: ConcordProximal) -> Products:
        if (solver.replicate_data, solver.replicate_omega) != (1, 1):
            raise InputError(
                "Replication needs several MPI ranks. With one, the only possible "
                "(replicate_data, replicate_omega) is (1, 1)."
            )
        if isinstance(solver, ConcordObs):
            return self.gradient_products(may_hold=False)
        if not self.can_hold_covariance():
            needed = DENSE_BYTES * len(self.units) ** 2
            raise InputError(
                f"The solver cov holds p x p arrays, which need {format_size(needed)} of memory, "
                f'and {format_size(self.run.memory)} is allowed. Use solver="auto" or "obs".'
            )
        return DenseProducts(self.data.source, self.units, self.backend, self.run)

    def _problem(self, alpha: Alpha) -> Problem:
        penalty = scale_penalty(alpha, self.data.names, np.ones(len(self.units)), False)
        parts = (self.data.source, self.units, penalty.off_diagonal, self.ridge)
        return Problem(*parts, self.backend, self.run)

    def _first_point(self, start: sp.csr_array | None, problem: Problem) -> Entries:
        if start is None:
            return problem.empty_graph()
        rows, cols, values = estimate.from_precision(scaled(start, self.divisors))
        is_allowed = (rows == cols) | np.isfinite(problem.penalty.at(rows, cols))
        return Entries(rows[is_allowed], cols[is_allowed], values[is_allowed])

    def _screen(self, problem: Problem) -> Products:
        with self.run.phase("covariance"):
            if type(self.solver) is ConcordProximal:
                self.solver = self._cheaper_variant(problem)(**asdict(self.solver))
            if self._products is None:
                self._products = (
                    self.gradient_products(may_hold=True)
                    if isinstance(self.solver, ConcordColumn)
                    else self.proximal_products(self.solver)
                )
            if self._keeps_lists and problem.penalty.level < self._screened_level:
                # At the empty graph, the gradient is R_ij (s_i + s_j) / 2. This is close to it.
                weights, level = np.sqrt(self.units), problem.penalty.level
                size, reserved = problem.size, self._products.reserved
                budget = affordable_pairs(list_budget(size), size, size, reserved, self.run)
                floor = affordable_floor(problem.source, weights, REACH * level, budget, self.run)
                floors = math.sqrt(floor) / weights
                rows, cols, values = problem.source.large_entries(floors, self.backend, self.run)
                self._screened = Entries(rows, cols, np.abs(values) * weights[rows] * weights[cols])
                self._screened_level, self._screened_floor = level, floor
        return self._products

    def _cheaper_variant(self, problem: Problem) -> type[ConcordProximal]:
        """Lemma 3.1, with the entries in a row of O after the first step."""
        size = problem.size
        sizes = sampled_sizes(problem.source, np.sqrt(self.units), 1 / size, self.run)
        per_row = 1 + size * np.count_nonzero(sizes > problem.penalty.level) / max(sizes.size, 1)
        is_cheaper = cov_is_cheaper(self.data.n_samples or size, size, per_row)
        return ConcordCov if is_cheaper and self.can_hold_covariance() else ConcordObs

    def can_hold_covariance(self) -> bool:
        return self.run.fits(DENSE_BYTES * len(self.units) ** 2)

    @property
    def _keeps_lists(self) -> bool:
        is_column = isinstance(self.solver, ConcordColumn)
        return is_column and not isinstance(self._products, DenseProducts)

    def _watched(self, problem: Problem) -> tuple[Entries | None, float]:
        level = problem.penalty.level
        if not self._keeps_lists or math.isinf(level):
            return None, 0.0
        is_near = self._screened.values > REACH * level
        watched = Entries(*(array[is_near] for array in self._screened))
        return watched, max(self._screened_floor - level, 0.0)

    def _measure(self, problem: Problem, state: SolveState, is_stopped: bool = False) -> None:
        """Give the point its objective, and then its exact `kkt`. May raise `Stopped`."""
        products = self._products
        if not isinstance(products, GradientProducts):
            products = self.gradient_products(may_hold=False)
        if isinstance(products, FactorProducts) and products.reserved > _MOST_BYTES_ONCE_STOPPED:
            self.run.check()
        with self.run.phase("certificate"):
            gradient = products.gradient(products.image(state.omega))
            listed = gradient_at(problem, gradient, state.omega, Entries.join([]))
            state.objective = products.total(listed.rows, listed.cols, objective_terms(listed))
            depth = 1 if isinstance(products, DenseProducts) else self.data.n_samples or 1
            if not is_stopped or depth * problem.size**2 <= _MOST_WORK_ONCE_STOPPED:
                state.certificate = Certificate(exact_kkt(problem, gradient, listed), is_exact=True)

    def _in_units(self, omega: Entries) -> Any:
        return scaled(symmetric(omega, len(self.units)), np.sqrt(self.units / self.data.scale))

    def _estimate(
        self, problem: Problem, state: SolveState, status: Status, detail: str
    ) -> Estimate:
        assert state.certificate is not None
        omega, size = self._in_units(state.omega), len(self.units)
        notes = [] if status == Status.CONVERGED else [detail]
        if state.certificate == UNMEASURED:
            notes.append(UNMEASURED_NOTE)
        try:
            with self.run.phase("certificate"), self.run.alone():
                if not estimate.is_definite(omega, self.run):
                    notes.append(estimate.NOT_DEFINITE)
        except Stopped:
            notes.append(estimate.NOT_TESTED)
        notes += scale_advice(self, problem.penalty.level, status)
        history = [
            {"iteration": k, **line._asdict(), "nnz_precision": line.nnz_precision / size}
            for k, line in enumerate(state.history, 1)
        ]
        ran, precision = {self.solver.name: size}, estimate.to_precision(omega)
        return Estimate(
            precision,
            state.certificate,
            state.objective,
            status,
            history,
            ran,
            notes,
            {"omega": omega},
        )
