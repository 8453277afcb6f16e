"""The graphical lasso's course: screen, solve each part, and put the parts together."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from squicx.backend import missing_calls
from squicx.errors import InputError
from squicx.methods.base import Engine, Estimate, OnStep
from squicx.methods.convergence import UNMEASURED, UNMEASURED_NOTE, Certificate, measuring_only
from squicx.methods.glasso import existence, refit
from squicx.methods.glasso.batches import SMALL_UP_TO
from squicx.methods.glasso.certificate.exact import cheapest_route, exact
from squicx.methods.glasso.closed_forms import solve_singles_and_pairs
from squicx.methods.glasso.component import Component
from squicx.methods.glasso.crew import with_crew
from squicx.methods.glasso.driver import solve_component, unsolved
from squicx.methods.glasso.memory_forecast import check_capacity
from squicx.methods.glasso.merging import Part, merge_histories
from squicx.methods.glasso.screening import Screened, floor_of, shrink_of
from squicx.methods.scales import scale_advice
from squicx.problem.penalty import Alpha, ScaledPenalty, on_graph, scale_penalty
from squicx.problem.sources.base import MatrixSource, SampleSource, Source
from squicx.protocol.sparse import by_rows, scaled, submatrix
from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

# Up to this many variables, S is held whole: its entries are asked for many times.
_HELD_UP_TO = 600
_THREADED_FROM = 1500
# From this size, a component that is most of the work has its surveys shared among the ranks.
_CREW_FROM = 2001
_SWEEPS_BEFORE_NEWTON = 50


class GlassoEngine(Engine):
    """All penalties share one pass over the covariance."""

    _held: Source | None = None
    _large, _screened_down_to = Entries.join([]), math.inf

    def screen(self, alpha: Alpha) -> None:
        self._screen(self._penalty(alpha))

    def solve(self, alpha: Alpha, start: sp.csr_array | None, on_step: OnStep | None) -> Estimate:
        penalty = self._penalty(alpha)
        shrink = shrink_of(penalty)
        if start is not None:
            start = scaled(start, self.data.scale / shrink)
        try:
            self._screen(penalty)
            with self.run.phase("screening"):
                parts = self._share_among_ranks(self._screened(penalty), start)
        except Stopped as stop:
            everything = np.arange(len(shrink), dtype=np.int32)
            parts = [unsolved(everything, self._certify_diagonal(penalty), stop, self.goal)]
        return self._estimate(penalty, parts)

    def certify(self, alpha: Alpha, precision: sp.csr_array) -> float:
        penalty, everything = self._penalty(alpha), np.arange(len(self.units), dtype=np.int32)
        T = scaled(precision, self.data.scale / shrink_of(penalty))
        is_large = len(everything) >= _CREW_FROM
        has_crew = is_large and self.run.team.size > 1

        def measure(whole: Component) -> float:
            return exact(whole, T, cheapest_route(whole, T)).kkt

        with measuring_only(), self.run.phase("certificate"):
            if is_large:
                with suppress(InputError):  # A penalty that cannot be solved can still be judged.
                    self._screen(penalty)
            screened = self._screened(penalty)
            whole = _held_by_all(screened, everything) if has_crew else screened.whole()
            whole.is_screened = penalty.off_diagonal.level >= self._screened_down_to
            return with_crew(whole, measure) if has_crew else measure(whole)

    def _certify_diagonal(self, penalty: ScaledPenalty) -> Certificate:
        """Before screening nothing hints at the worst entries, so it takes all of S."""
        source, form, shrink = (
            self._held or self.data.source,
            penalty.off_diagonal,
            shrink_of(penalty),
        )
        floor = math.sqrt(form.level) * form.weights
        try:
            with self.run.phase("certificate"):
                kkt = source.largest_excess(floor, shrink, form.overrides, self.run)
                if form.overrides is not None:
                    own = sp.triu(form.overrides, 1, format="coo")
                    S = source.entries(own.row, own.col, self.backend, self.run)
                    excess = (np.abs(S) - own.data) * (shrink[own.row] * shrink[own.col])
                    kkt = float(excess.max(initial=kkt))
        except Stopped:
            return UNMEASURED
        return Certificate(kkt, is_exact=True)

    def refit_loss(
        self, pairs: tuple[Array, Array], is_enough: Callable[[float, float], bool]
    ) -> float | None:
        source, fixed = self.data.source, len(self.units) + 2 * float(np.log(self.units).sum())
        if not self.approximates_refits:
            try:
                logdet = refit.best_log_determinant(
                    source,
                    pairs,
                    lambda value, rest: is_enough(fixed + value, rest),
                    self.backend,
                    self.run,
                )
                return None if logdet is None else fixed + logdet
            except refit.TooCostly:
                self.approximates_refits = True
        return fixed + refit.sequential_log_determinant(source, pairs, self.backend, self.run)

    def refit_start(self, pairs: tuple[Array, Array]) -> sp.csr_array | None:
        """Closed forms, and a solver on the graph's core. Sweeps crawl there, so Newton ends it."""
        from squicx.methods.glasso.newton import BlockSolver

        peeled, core = refit.peeled_and_core(pairs, len(self.units))
        if core is None or missing_calls(self.backend, BlockSolver.needs):
            return None
        T, penalty, tol = None, on_graph(core, len(self.units)), self.options.tol / 4
        for solver, steps in (("column", _SWEEPS_BEFORE_NEWTON), ("block", None)):
            options = replace(self.options, solver=solver, max_iter=steps, tol=tol)
            T = (
                GlassoEngine(self.method, self.data, options, self.run)
                .solve(penalty, T, None)
                .precision
            )
        whole = refit.with_regressions(
            scaled(T, self.data.scale), self.data.source, peeled, self.run
        )
        if whole is None:
            raise existence.no_minimum(is_singular=True)
        return scaled(whole, 1 / self.data.scale)

    def _penalty(self, alpha: Alpha) -> ScaledPenalty:
        return scale_penalty(alpha, self.data.names, 1 / self.units, self.options.penalize_diagonal)

    def _screen(self, penalty: ScaledPenalty) -> None:
        form, source = penalty.off_diagonal, self._held or self.data.source
        if form.level >= self._screened_down_to:
            return
        has_penalty = form.level > 0 or form.overrides is not None or penalty.diagonal.any()
        if not has_penalty and isinstance(source, SampleSource) and source.is_wide:
            raise existence.no_minimum(is_singular=True)
        with self.run.phase("covariance"):
            check_capacity(source, form, self.options.tol, self.run)
            if source.size <= _HELD_UP_TO and not isinstance(source, MatrixSource):
                everything = np.arange(source.size)
                whole = source.square(everything, np.ones(source.size), np.float64, self.run)
                source = self._held = MatrixSource(whole, source.is_semidefinite)
            self._large = source.large_entries(floor_of(form), self.backend, self.run)
        self._screened_down_to = form.level

    def _screened(self, penalty: ScaledPenalty) -> Screened:
        source = self._held or self.data.source
        return Screened.build(source, self._large, penalty, self.backend, self.run)

    def _share_among_ranks(self, screened: Screened, start: sp.csr_array | None) -> list[Part]:
        labels = screened.labels if self.solver.screen else np.zeros(screened.source.size, int)
        sizes = np.bincount(labels)
        # Singles and pairs have closed forms, which take no time and need no samples.
        costs = np.where((sizes > 2) | (not self.solver.screen), sizes**2, 0)
        components, parts = np.arange(len(sizes)), []
        largest, ranks = int(sizes.argmax()), self.run.team.size
        if ranks > 1 and sizes[largest] >= _CREW_FROM and 2 * costs[largest] > costs.sum():
            shared = _held_by_all(screened, np.flatnonzero(labels == largest).astype(np.int32))
            parts.append(with_crew(shared, partial(self._solve_component, start=start)))
            components = np.delete(components, largest)

        def fetch(components: Array) -> Screened:
            if self.run.team.size == 1:
                return screened
            is_own = np.bincount(components, minlength=len(sizes))[labels] > 0
            needed = np.flatnonzero(is_own & (costs[labels] > 0))
            own = replace(screened, source=screened.source.held_here(needed))
            own.is_edge, own.labels, own.sizes = screened.is_edge, labels, sizes[labels] * is_own
            return own

        work = partial(self._solve_parts, start=start)
        return parts + self.run.share(work, components, costs[components], fetch)

    def _solve_parts(self, screened: Screened, start: sp.csr_array | None) -> list[Part]:
        solver, sizes = self.solver, screened.sizes
        parts, members = [], [np.arange(len(sizes), dtype=np.int32)]
        if solver.screen:
            is_small = (sizes > 2) & (sizes <= SMALL_UP_TO) & hasattr(solver, "solve_batch")
            members = [row for group in screened.groups((sizes > 2) & ~is_small) for row in group]
            if sizes.min() <= 2:
                parts.append(solve_singles_and_pairs(screened))
            if is_small.any():
                solved, left = solver.solve_batch(screened, is_small, start, self.goal)
                parts, members = parts + solved, members + left
        members.sort(key=len, reverse=True)
        solve = partial(self._solve_component, start=start)
        parts += self._share_among_threads(solve, screened.components(members))
        return [part for part in parts if part.size]

    def _solve_component(self, component: Component, start: sp.csr_array | None) -> Part:
        own_start = None if start is None else submatrix(start, component.variables)
        with self.run.phase("solve"):
            return solve_component(component, self.solver, own_start, self.goal)

    def _share_among_threads(
        self, solve: Callable[[Component], Part], components: list[Component]
    ) -> list[Part]:
        """A large component gets all the threads in turn; the others get one each."""
        total = sum(component.size**2 for component in components)
        alone = sum(c.size >= _THREADED_FROM or 2 * c.size**2 > total for c in components)
        return [*map(solve, components[:alone]), *self.run.map(solve, components[alone:])]

    def _estimate(self, penalty: ScaledPenalty, parts: list[Part]) -> Estimate:
        rows, cols, values = Entries.join([part.entries for part in parts])
        units = shrink_of(penalty) / self.data.scale
        precision = by_rows(rows, cols, values * (units.take(rows) * units.take(cols)), len(units))
        precision.eliminate_zeros()
        standardizing = 2 * np.log(self.divisors).sum()
        kkts, are_exact = zip(*(part.certificate for part in parts), strict=True)
        ran = Counter[str]()
        for part in parts:
            ran[part.ran] += part.size
        status = Status.worst(part.status for part in parts)
        notes = [part.detail for part in parts if part.status != Status.CONVERGED]
        if any(part.certificate == UNMEASURED for part in parts):
            notes.append(UNMEASURED_NOTE)
        return Estimate(
            precision,
            Certificate(max(kkts), all(are_exact)),
            objective=float(sum(part.linear for part in parts) - standardizing),
            status=status,
            history=merge_histories(parts, -2 * np.log(units).sum() - standardizing),
            ran=dict(ran),
            notes=notes + scale_advice(self, penalty.off_diagonal.level, status),
        )


def _held_by_all(screened: Screened, variables: Array) -> Component:
    """All ranks call it together, and each can then read the component's S alone."""
    return replace(screened, source=screened.source.held_here(variables)).components([variables])[0]
