"""The one way from data to fits: in one process or on ranks, with or without a checkpoint."""

import time
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from squicx import registry
from squicx.distributed.checkpoint import Checkpoint, EstimateKeeper, digest
from squicx.distributed.marks import SAME_CALL, mark_of
from squicx.distributed.pieces import in_pieces
from squicx.distributed.ring import RingSource
from squicx.distributed.run import TeamRun, open_run
from squicx.distributed.slices import (
    Slice,
    all_column_marks,
    covariate_marks,
    prepare_together,
    side_by_side,
)
from squicx.distributed.team import Team
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.methods.base import Engine, Estimate, Method
from squicx.problem.autocorrelation import (
    ENOUGH_ROWS,
    Autocorrelation,
    chosen_series,
    is_ranking,
    measure,
)
from squicx.problem.correlations.base import Prepared, correlation_of
from squicx.problem.covariates import with_covariates
from squicx.problem.doubts import doubts, spread_over, strongest_pairs
from squicx.problem.kinds import suggestion
from squicx.problem.null_direction import Parts
from squicx.problem.options import Options, custom_parts, plain
from squicx.problem.penalty import Alpha, scale_penalty
from squicx.problem.prepare import Covariance, prepare
from squicx.problem.residuals import residuals
from squicx.problem.samples import Samples
from squicx.problem.start import check_start
from squicx.protocol.sparse import row_indices, scaled
from squicx.runtime.run import Run


class Session:
    """One data set, prepared once, and fits of it by one method.

    Entered with `with`, it opens a run of its own. Given a `run`, it is ready at once.
    """

    def __init__(self, data: Any, method: Method, options: Options, run: Run | None = None) -> None:
        method.check(options)
        self.method, self.options, self._given = method, options, data
        self.correlation = correlation_of(options)
        if run is not None:
            self._prepare(run)

    def __enter__(self) -> Self:
        given = self.options
        limits = given.threads, given.max_seconds, given.max_memory, given.progress
        with ExitStack() as stack:
            self._prepare(stack.enter_context(open_run(given.comm, *limits)))
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *details: Any) -> None:
        self._exit.__exit__(*details)

    @cached_property
    def engine(self) -> Engine:
        return self.method.engine(self.data, self.options, self.run)

    def with_options(self, **changes: Any) -> "Session":
        """The same prepared data and run, with an engine of its own."""
        other = copy(self)
        other.options = replace(self.options, **changes)
        vars(other).pop("engine", None)
        return other

    def with_method(self, method: Method) -> "Session":
        """The same prepared data, options and run, under another method."""
        method.check(self.options)
        other = self.with_options()
        other.method = method
        return other

    def for_scoring(self) -> "Session":
        """One whose S has a bounded likelihood. That is this one, but for compositions."""
        if not self.correlation.is_compositional:
            return self
        other = self.with_options()
        other.data = Parts.of(self.data.scale).filled(self.data, self.run)
        return other

    def samples(self, purpose: str) -> Samples:
        if self.data.samples is None:
            raise InputError(
                f"{purpose} resamples rows, which a covariance matrix does not have. "
                "Pass the samples."
            )
        return self.data.samples

    @cached_property
    def autocorrelation(self) -> Autocorrelation | None:
        """That of the rows, once the covariates are removed. None if there is none to speak of."""
        if (samples := self.data.samples) is None:
            return None
        some = chosen_series(len(samples.names), samples.values.shape[0])
        series = residuals(samples.take(slice(ENOUGH_ROWS)), self.correlation).columns(some).T
        found = measure(series)
        return None if found is None or is_ranking(series) else found

    def examine(self, fit: Fit) -> None:
        """Add to the fit's `warnings` what in the data may have made its edges, and any advice."""
        if isinstance(self._given, Covariance):
            return
        edges, samples = strongest_pairs(fit.precision), self.data.samples
        columns = np.union1d(edges, spread_over(len(fit.names)))
        if samples is None:
            assert isinstance(self.run, TeamRun)
            some = side_by_side(self._given, self.run.team, columns)
        else:
            some = samples.among(columns)
        found = doubts(some, np.searchsorted(columns, edges), self.correlation)
        fit.warnings = [*fit.warnings, *found]
        if self.correlation.is_covariance:
            fit.notes = [*dict.fromkeys([*fit.notes, *suggestion(some)])]

    def screen(self, alpha: Alpha) -> None:
        """Make the one pass over the covariance that serves this penalty and any larger one."""
        self.engine.screen(alpha)

    def fit(self, alpha: Alpha, start: Any = None) -> Fit:
        """Never warns. The fit's timings cover what was done since the one before."""
        names, team, on_step = self.data.names, self.run.team, None
        start = None if start is None else check_start(start, names)
        if self._checkpoint or team.size > 1:
            problem = self._problem_name(alpha)
            parts = self.method.solver(self.options.solver), self.correlation
            settings = plain(self.options) | {
                "backend": None,
                "certificate": self.options.certificate,
            }
            call = mark_of([problem, start, parts, settings]) if team.size > 1 else None
            team.check_same("call", call, SAME_CALL)
            keeper = EstimateKeeper(self._checkpoint, problem, team)
            start, on_step = keeper.resumed(len(names), start), keeper.on_step
        return self.fit_of(alpha, self.engine.solve(alpha, start, on_step))

    def trace(self, matrix: Any) -> float:
        """tr(S matrix), for a symmetric sparse matrix."""
        matrix = scaled(matrix, self.data.scale)
        rows, cols = row_indices(matrix), matrix.indices.astype(np.int32)
        above = rows < cols
        S = self.data.source.entries(rows[above], cols[above], self.engine.backend, self.run)
        return float(matrix.diagonal().sum() + 2 * matrix.data[above] @ S)

    def _prepare(self, run: Run) -> None:
        self.run, self._checkpoint, data, options = run, None, self._given, self.options
        self._reported, self._reported_until = dict[str, float](), run.started
        with run.phase("prepare"):
            if options.covariates is not None and data is not None:
                data = self._with_covariates(data)
            if any(run.team.meet("data", data is None)[1:]):
                first = run.team.gather(data if run.team.rank == 0 else None)[0]
                data = first if data is None else data
            self._given = data
            if isinstance(run, TeamRun):
                prepared = prepare_together(data, self.correlation, options.missing, run)
            else:
                whole = data.data if isinstance(data, Slice) else data
                prepared = prepare(whole, self.correlation, options.missing, run)
            if options.checkpoint is not None:
                parts = all_column_marks(data, run.team), self.correlation.name, options.missing
                mark = digest(*parts, *self._correlation_marks(prepared), *covariate_marks(data))
                self._checkpoint = Checkpoint(options.checkpoint, mark)
        if isinstance(source := prepared.source, RingSource):
            self.data = replace(prepared, source=replace(source, checkpoint=self._checkpoint))
        else:
            self.data = replace(prepared, source=in_pieces(source, self._checkpoint, run))

    def _with_covariates(self, data: Any) -> Samples:
        if isinstance(data, Covariance):
            raise InputError(
                "Covariates are removed from samples, but the data are already a covariance. "
                "Pass the samples, or leave the option out."
            )
        if isinstance(data, Slice):
            is_shared = isinstance(self.run, TeamRun)
            data = side_by_side(data, cast(Team, self.run.team)) if is_shared else data.data
        return with_covariates(data, self.options.covariates, self.options.missing)

    def _correlation_marks(self, prepared: Prepared) -> list[Any]:
        """Its settings. Outside code may change under one name, so a corner of its S counts too."""
        settings = vars(self.correlation).values()
        marks: list[Any] = [mark_of(value) for value in settings if value is not None]
        if not registry.is_built_in("correlation", self.correlation):
            corner = np.arange(min(len(prepared.names), 8))
            marks.append(prepared.source.block(corner, corner).round(6) + 0)
        return marks

    def _problem_name(self, alpha: Alpha) -> str:
        """Saved checkpoints have this name, so what goes into it may not change."""
        names, options = self.data.names, self.options
        penalty = scale_penalty(alpha, names, np.ones(len(names)), options.penalize_diagonal)
        form, own = penalty.off_diagonal, vars(self.method).values()
        fixed = form.overrides
        pairs = [] if fixed is None else [fixed.indptr, fixed.indices, fixed.data]
        mark = digest(form.level, penalty.diagonal, *pairs, *own, options.standardize)
        return f"{self.method.name}-{mark}"

    def fit_of(self, alpha: Alpha, found: Estimate) -> Fit:
        before, since = self._reported, self._reported_until
        self._reported, self._reported_until = dict(self.run.timings), time.perf_counter()
        timings = {name: seconds - before.get(name, 0) for name, seconds in self._reported.items()}
        is_short = found.status == "converged" and not found.certificate.kkt <= self.options.tol
        return Fit(
            **plain(self.options) | {**self.data.settled},
            precision=found.precision,
            names=self.data.names,
            n_samples=self.data.n_samples,
            alpha=alpha,
            method_object=self.method,
            custom=custom_parts(self.options),
            status="stalled" if is_short else str(found.status),
            kkt=found.certificate.kkt,
            certificate="exact" if found.certificate.is_exact else "sampled",
            asked_certificate=self.options.certificate,
            n_iter=len(found.history),
            history=found.history,
            timings=timings | {"total": self._reported_until - since},
            ran=found.ran,
            notes=[*filter(None, dict.fromkeys([*self.data.notes, *found.notes]))],
            matrices=found.matrices,
            low_rank=found.low_rank,
            mu=found.mu,
            centre=self.data.centre,
            ranks=self.run.team.size,
            _objective_offset=found.objective,
        )
