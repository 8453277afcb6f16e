"""The joint course: screen, solve each block, and give each group its matrix."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.backend import find_backend
from squicx.errors import InputError
from squicx.joint_fit import TIE
from squicx.methods.base import Engine, Estimate
from squicx.methods.convergence import UNMEASURED_NOTE, Certificate, Goal, measuring_only
from squicx.methods.glasso.merging import Part, merge_histories
from squicx.methods.glasso.method import Glasso
from squicx.methods.glasso.screening import MARGIN
from squicx.methods.joint import screening
from squicx.methods.joint.auto import JointAuto
from squicx.methods.joint.block import (
    Block,
    Solution,
    Verdict,
    as_matrix,
    from_matrices,
    joined,
    taken,
)
from squicx.methods.joint.certificate import certify, residual
from squicx.methods.joint.couplings import find_coupling
from squicx.methods.joint.routes import is_small
from squicx.problem.correlations.base import Prepared
from squicx.problem.options import Options
from squicx.problem.penalty import Alpha, scale_penalty
from squicx.problem.sources.base import MatrixSource, Source
from squicx.protocol.joint import Stacked
from squicx.protocol.sparse import scaled, submatrix
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import is_overdue
from squicx.runtime.run import Run, Stopped
from squicx.runtime.status import Status

# Up to this many variables, each S is held whole: its entries are asked for many times.
_HELD_UP_TO = 600
_AHEAD = 0.84
# Groups whose standard deviations are this close were standardised already.
_SAME_SCALE = 1e-13


class Solved(NamedTuple):
    """An estimate for each group. `residuals` are each `W - S` on the correlation scale, at the
    diagonal and the edges of any group, if they are known; `values` are T there as penalised."""

    estimates: list[Estimate]
    values: Stacked | None = None
    residuals: Array | None = None


class _Piece(NamedTuple):
    """A block's solution in the whole problem's numbers. `linear` is each group's objective but
    for the log determinant, with an equal share of the coupling."""

    solution: Solution
    size: int
    linear: Array


class GroupsEngine:
    """All penalties share one pass over each covariance."""

    def __init__(self, method: Any, data: Sequence[Prepared], options: Options, run: Run) -> None:
        self.method, self.data, self.options, self.run = method, data, options, run
        self.solver, self.backend = method.solver(options.solver), find_backend(options.backend)
        self.goal = Goal(options.tol, options.max_iter, options.seed, options.certificate)
        self.coupling = find_coupling(method.penalty, len(data))
        self.weights = method.group_weights([each.n_samples for each in data])
        scales = np.array([each.scale for each in data])
        self.units = np.ones(scales.shape) if options.standardize else scales
        self.divisors = scales / self.units
        if np.allclose(self.divisors, self.divisors[0], rtol=_SAME_SCALE, atol=0):
            self.divisors[:] = self.divisors[0]  # So that ties stay exact in the data's units.
        self._common = np.exp(np.log(self.units).mean(axis=0))
        self._sources = tuple(each.source for each in data)
        self._large: Stacked | None = None
        self._screened_down_to = math.inf

    @cached_property
    def alone(self) -> list[Engine]:
        """The plain graphical lasso of each group."""
        options = replace(self.options, solver="auto")
        return [Glasso().engine(each, options, self.run) for each in self.data]

    def is_plain(self, alpha: Alpha, beta: float) -> bool:
        """Whether nothing couples the groups, so that the graphical lasso's solvers serve."""
        is_coupled = beta > 0 and (len(self.data) > 1 or not self.coupling.fuses)
        can_weigh = isinstance(alpha, Real) or bool((self.weights == 1).all())
        return not is_coupled and can_weigh and isinstance(self.solver, JointAuto)

    def solve(self, alpha: Alpha, beta: float, start: list[sp.csr_array] | None) -> Solved:
        """Never warns. At a limit of the run, it returns the best answer so far."""
        whole = self.problem(alpha, beta)
        if self.is_plain(alpha, beta):
            return self._solve_alone(alpha, start)
        try:
            whole = self.screen(whole)
            with self.run.phase("screening"):
                pieces = self._share_among_ranks(whole, start and self._scaled(start))
        except Stopped as stop:
            T = whole.empty_graph()
            solution = Solution(
                T, self._verdict_unscreened(whole), stop.status, "none", [], stop.detail
            )
            pieces = [_piece(whole, solution, T._replace(values=whole.variances))]
        return self._solved(pieces)

    def certify(self, alpha: Alpha, beta: float, precisions: list[sp.csr_array]) -> float:
        whole, T = self.problem(alpha, beta), from_matrices(self._scaled(precisions))
        if self.coupling.fuses and (self.divisors != self.divisors[0]).any():
            _restore_ties(T.values)
        with measuring_only():
            if not is_small(whole):
                whole = _held_here(self.screen(whole), whole.variables)
            return certify(whole, T, self.goal.tol).kkt

    def problem(self, alpha: Alpha, beta: float) -> Block:
        names, penalize_diagonal = self.data[0].names, self.options.penalize_diagonal
        penalty = scale_penalty(alpha, names, 1 / self._common, penalize_diagonal)
        scales, none = self.units / self._common, np.empty(0, np.int32)
        return Block(
            sources=self._sources,
            variables=np.arange(len(names), dtype=np.int32),
            scales=scales,
            variances=scales**2 + penalty.diagonal / self.weights[:, None],
            weights=self.weights,
            coupling=self.coupling,
            alpha=penalty.off_diagonal,
            beta=beta,
            couples_diagonal=self.method.fuse_diagonal
            if self.coupling.fuses
            else penalize_diagonal,
            known=Stacked(none, none, np.empty((len(scales), 0))),
            is_linked=np.empty(0, bool),
            margin=MARGIN,
            backend=self.backend,
            run=self.run,
        )

    def screen(self, whole: Block) -> Block:
        """Passes over the covariances only if no earlier pass went as low. May raise `Stopped`."""
        with self.run.phase("covariance"):
            if whole.size <= _HELD_UP_TO and is_small(whole):
                self._sources = tuple(self._sources[0].map(self._held, self._sources, self.run))
            whole = replace(whole, sources=self._sources)
            if self._large is None or whole.quiet.level < self._screened_down_to:
                self._large = screening.large_pairs(whole, self.goal.tol)
                self._screened_down_to = whole.quiet.level
        with self.run.phase("screening"):
            return screening.screened(whole, self._large)

    def screen_ahead(self, alpha: Alpha, beta: float) -> Block:
        """For a search, whose next penalties are a little smaller and can share the pass."""
        whole = self.problem(alpha, beta)
        if whole.quiet.level < self._screened_down_to:
            with suppress(InputError):
                self.screen(self.problem(_AHEAD * whole.alpha.level, _AHEAD * beta))
        return self.screen(whole)

    def _held(self, source: Source) -> Source:
        if isinstance(source, MatrixSource):
            return source
        square = source.square(np.arange(source.size), np.ones(source.size), np.float64, self.run)
        return MatrixSource(square, source.is_semidefinite)

    def _scaled(self, precisions: list[sp.csr_array]) -> list[sp.csr_array]:
        return [*map(scaled, precisions, self.divisors * self._common)]

    def _verdict_unscreened(self, whole: Block) -> Verdict:
        with suppress(Stopped):
            if is_small(whole):
                return certify(whole, whole.empty_graph(), self.goal.tol)
        return Verdict(math.inf)

    def _solve_alone(self, alpha: Any, start: list[sp.csr_array] | None) -> Solved:
        starts = start or [None] * len(self.data)
        estimates = [
            engine.solve(alpha if weight == 1 else alpha / weight, own, None)
            for engine, weight, own in zip(self.alone, self.weights, starts, strict=True)
        ]
        return Solved(estimates)

    def _share_among_ranks(self, whole: Block, start: list[sp.csr_array] | None) -> list[_Piece]:
        labels, pieces = screening.bundles(whole), []
        sizes = np.bincount(labels)
        if sizes[0]:
            (singles,) = screening.blocks(whole, labels, np.zeros(1, int))
            T = singles.empty_graph()
            verdict = Verdict(0.0, np.zeros(T.values.shape))
            solution = Solution(T, verdict, Status.CONVERGED, "closed form", [])
            pieces.append(_piece(singles, solution, T._replace(values=singles.variances)))

        def fetch(wanted: Array) -> list[Block]:
            own = _held_here(whole, np.flatnonzero(np.isin(labels, wanted)))
            return screening.blocks(own, labels, wanted)

        work = partial(self._share_among_threads, start=start)
        return pieces + self.run.share(work, np.arange(1, len(sizes)), sizes[1:] ** 2, fetch)

    def _share_among_threads(
        self, blocks: list[Block], start: list[sp.csr_array] | None
    ) -> list[_Piece]:
        """A block that is most of the work gets all the threads, and the others one each."""
        blocks.sort(key=lambda block: block.size, reverse=True)
        total = sum(block.size**2 for block in blocks)
        alone = sum(block.size > _HELD_UP_TO or 2 * block.size**2 > total for block in blocks)
        solve = partial(self._solve_block, start=start)
        return [*map(solve, blocks[:alone]), *self.run.map(solve, blocks[alone:])]

    def _solve_block(self, block: Block, start: list[sp.csr_array] | None) -> _Piece:
        block = replace(block)  # Its dense S goes when it is solved.
        first = block.empty_graph()
        try:
            if is_overdue(self.run):
                self.run.check()
            if start is not None:
                first = _allowed(
                    block, from_matrices([submatrix(T, block.variables) for T in start])
                )
            with self.run.phase("solve"):
                solution = self.solver.solve(block, first, self.goal)
            solution = _without_zeros(solution)
            pairs = taken(solution.T, slice(block.size, None))
            S = block.with_diagonal(block.entries(pairs.rows, pairs.cols), block.variances)
        except Stopped as stop:
            # Every pair that breaks the conditions at the empty graph is known.
            known = block.with_diagonal(block.known, block.variances)
            zeros = block.known._replace(values=np.zeros(block.known.values.shape))
            T = block.with_diagonal(zeros, 1 / block.variances)
            kkt = residual(block, T, -block.weights[:, None] * known.values * (T.rows != T.cols))
            solution = Solution(
                block.empty_graph(), Verdict(kkt), stop.status, "none", [], stop.detail
            )
            S = taken(known, slice(block.size))
        return _piece(block, solution, S)

    def _solved(self, pieces: list[_Piece]) -> Solved:
        tol, size = self.goal.tol, self.units.shape[1]
        parts = [_part(piece, tol) for piece in pieces]
        T = joined([piece.solution.T for piece in pieces])
        order = np.argsort(np.where(T.rows == T.cols, T.rows, size), kind="stable")
        T, slopes = taken(T, order), [piece.solution.verdict.slopes for piece in pieces]
        ran = Counter[str]()
        for part in parts:
            ran[part.ran] += part.size
        kkt, notes = max(part.certificate.kkt for part in parts), [part.detail for part in parts]
        shared = Estimate(
            sp.csr_array((size, size)),
            Certificate(kkt, is_exact=math.isfinite(kkt)),
            objective=math.nan,
            status=Status.worst(part.status for part in parts),
            history=merge_histories(parts, 0.0),
            ran=dict(ran),
            notes=notes if math.isfinite(kkt) else [*notes, UNMEASURED_NOTE],
        )
        linear = sum(piece.linear for piece in pieces) - 2 * np.log(self.divisors).sum(axis=1)
        estimates = [
            replace(
                shared,
                precision=scaled(as_matrix(T, k, size), 1 / units),
                objective=float(linear[k]),
            )
            for k, units in enumerate(self.divisors * self._common)
        ]
        if any(own is None for own in slopes):
            return Solved(estimates)
        roots = np.sqrt(self.weights[:, None]) * self.units / self._common
        residuals = np.concatenate(slopes, axis=1)[:, order] / (roots[:, T.rows] * roots[:, T.cols])  # type: ignore[arg-type]
        return Solved(estimates, T, residuals)


def _held_here(whole: Block, variables: Array) -> Block:
    """All ranks call it together, and each can then read its own variables alone."""
    if whole.run.team.size == 1:
        return whole
    return replace(whole, sources=tuple(source.held_here(variables) for source in whole.sources))


def _restore_ties(values: Array) -> None:
    """Groups with different units store a tie as values that differ by rounding."""
    order = np.argsort(values, axis=0)
    ranked = np.take_along_axis(values, order, axis=0)
    for lower, upper in pairwise(ranked):
        np.copyto(upper, lower, where=upper - lower <= TIE * np.abs(upper))
    np.put_along_axis(values, order, ranked, axis=0)


def _allowed(block: Block, start: Stacked) -> Stacked:
    return taken(start, np.isfinite(block.bounds(start.rows, start.cols)[0]))


def _without_zeros(solution: Solution) -> Solution:
    is_used, verdict = np.asarray(solution.T.values.any(axis=0)), solution.verdict
    slopes = None if verdict.slopes is None else verdict.slopes[:, is_used]
    return solution._replace(T=taken(solution.T, is_used), verdict=Verdict(verdict.kkt, slopes))


def _piece(block: Block, solution: Solution, S: Stacked) -> _Piece:
    T = solution.T
    copies, (alpha, beta) = np.where(T.rows == T.cols, 1, 2), block.bounds(T.rows, T.cols)
    penalties = alpha * np.abs(T.values) + beta * block.coupling.size(T.values) / block.groups
    linear = (S.values * T.values + penalties / block.weights[:, None]) @ copies
    placed = Stacked(block.variables[T.rows], block.variables[T.cols], T.values)
    return _Piece(solution._replace(T=placed), block.size, linear)


def _part(piece: _Piece, tol: float) -> Part:
    (T, verdict, status, ran, history, detail), size = piece.solution, piece.size
    certificate = Certificate(verdict.kkt, is_exact=True)
    status, entries = certificate.verdict(status, tol), Entries(T.rows, T.cols, T.values[0])
    detail = "" if status == Status.CONVERGED else detail
    return Part(entries, size, math.nan, certificate, status, ran, history, detail=detail)
