"""Fits on some of the rows, run through joblib."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar, cast

import numpy as np

from squicx.errors import InputError
from squicx.fit import EdgeList, Fit
from squicx.problem.checks import is_constant
from squicx.problem.correlations.base import find_correlation
from squicx.problem.penalty import penalty_level
from squicx.problem.residuals import Explained
from squicx.problem.samples import Samples
from squicx.protocol.sparse import submatrix
from squicx.protocol.types import Array
from squicx.runtime.memory import parse_size
from squicx.runtime.pool import in_turns
from squicx.runtime.run import Run, Stopped, spans
from squicx.runtime.status import Status
from squicx.selection.spec import Spec
from squicx.session import Session

Summary = TypeVar("Summary")

# The resamples of a pool are all held at once, each in a few copies.
_LARGEST_POOL, _POOL_BYTES, _BYTES_PER_CELL = 128, 2**28, 3 * 8
# A worker's resamples in a first round. Rounds grow until they outlast joblib's own delays.
_FIRST_ROUND, _SHORT_ROUND = 4, 0.25


@dataclass(frozen=True, eq=False)
class Subsample:
    """Some rows, prepared. It has only those `variables` that still vary in them."""

    session: Session
    variables: Array
    spec: Spec

    @classmethod
    def of(cls, samples: Samples, spec: Spec, run: Run) -> "Subsample":
        is_varying = np.ones(len(samples.names), bool)
        if not find_correlation(spec.options.correlation).allows_constant:
            is_varying = ~is_constant(samples.values)
        try:
            return cls._among(np.flatnonzero(is_varying), samples, spec, run)
        except Explained as explained:
            variables = np.delete(np.flatnonzero(is_varying), explained.columns)
            return cls._among(variables, samples, spec, run)

    @classmethod
    def _among(cls, variables: Array, samples: Samples, spec: Spec, run: Run) -> "Subsample":
        if not len(variables):
            raise InputError("Every variable is constant in a resample.")
        if len(variables) < len(samples.names):
            samples = samples.among(variables)
            if spec.entries is not None:
                spec = replace(spec, entries=submatrix(spec.entries, variables))
        return cls(Session(samples, spec.method, spec.options, run), variables, spec)


@dataclass(frozen=True, eq=False)
class Resample(Generic[Summary]):
    """`summariser` is called once in the worker, and gives what to make of each fit there.

    `own_level` gives the one penalty to fit, in place of those that all resamples share.
    `own_fit` chooses that penalty and fits it too.
    """

    rows: Array
    summariser: Callable[[Samples, Subsample], Callable[[Fit], Summary]]
    own_level: Callable[[Subsample], float] | None = None
    own_fit: Callable[[Subsample], Fit] | None = None


@dataclass
class Outcome(Generic[Summary]):
    """A resample's summary at each penalty that has a fit, and the last reason why one has none."""

    summaries: dict[float, Summary] = field(default_factory=dict)
    fits: dict[float, Fit] = field(default_factory=dict)
    unconverged: int = 0
    failure: str = ""


def keyed_edges(samples: Samples, part: Subsample) -> Callable[[Fit], tuple[Array, Array]]:
    """A summariser: each edge's key `row * p + col` among all variables, and its strength."""

    def summarise(fit: Fit) -> tuple[Array, Array]:
        edges = EdgeList.of(fit.precision)
        keys = part.variables[edges.rows] * len(samples.names) + part.variables[edges.cols]
        return keys, edges.partial_correlation

    return summarise


class Resampler:
    """Runs resamples on threads, or on the backend that `joblib.parallel_config` has set.

    Each resample has one thread, so the results do not depend on how many there are. Where the
    backend solves many small problems in one call, a worker takes a whole `pool` of resamples.
    """

    def __init__(self, spec: Spec, samples: Samples, run: Run, n_jobs: int | None) -> None:
        self.spec, self.samples, self.run = spec, samples, run
        self.n_jobs, self.pool = _job_count(n_jobs, run), _pool_size(spec, samples)

    def fit(
        self,
        resamples: Sequence[Resample[Summary]],
        levels: list[float],
        starts: Sequence[Fit | None],
    ) -> list[Outcome[Summary]]:
        """Walk down `levels` on each resample. Raises `Stopped` if a limit cut any short."""
        from joblib import Parallel, delayed

        pools = spans(len(resamples), self.pool)
        limits = _Limits.of(self.run, self.spec, min(self.n_jobs, len(pools)))
        walks = [
            partial(_walk, self.spec, self.samples, resample, levels, start, limits)
            for resample, start in zip(resamples, starts, strict=True)
        ]
        tasks = [delayed(in_turns)(walks[first:last]) for first, last in pools]
        with self.run.phase("resampling"):
            try:
                outcomes = Parallel(self.n_jobs, prefer="threads")(tasks)
            except (RuntimeError, AttributeError) as error:
                self.run.use_fewer_threads(1, error)
                self.n_jobs, outcomes = 1, Parallel(1)(tasks)
        self.run.check()
        return [outcome for pool in outcomes for outcome in pool]

    def in_rounds(
        self, draws: Iterator[Resample[Summary]], count: int, level: float, phase: str
    ) -> Iterator[tuple[Resample[Summary], Outcome[Summary]]]:
        """The first `count` draws at one penalty. A limit raises `Stopped`, and loses one round."""
        done, per_worker = 0, self.pool * math.ceil(_FIRST_ROUND / self.pool)
        while done < count:
            self.run.report(phase, done / count)
            started, some = (
                time.perf_counter(),
                [*islice(draws, min(per_worker * self.n_jobs, count - done))],
            )
            yield from zip(some, self.fit(some, [level], [None] * len(some)), strict=True)
            done += len(some)
            if time.perf_counter() - started < _SHORT_ROUND and per_worker < _LARGEST_POOL:
                per_worker *= 2


class Resamples(Generic[Summary]):
    """The same resamples at more and more penalties, each fit started from its neighbour above."""

    def __init__(self, resampler: Resampler, resamples: Sequence[Resample[Summary]]) -> None:
        self.resampler, self.resamples = resampler, resamples
        self.unconverged = 0
        self.failure = ""
        self._fits: list[dict[float, Fit]] = [{} for _ in resamples]

    def at(self, levels: list[float]) -> list[list[Summary | None]]:
        """For each of `levels` (descending), each resample's summary, or None if it has no fit."""
        nearest = [min((k for k in fits if k >= levels[0]), default=-1.0) for fits in self._fits]
        starts = [fits.get(level) for fits, level in zip(self._fits, nearest, strict=True)]
        outcomes = self.resampler.fit(self.resamples, levels, starts)
        for fits, outcome in zip(self._fits, outcomes, strict=True):
            fits.update(outcome.fits)
            self.unconverged += outcome.unconverged
            self.failure = outcome.failure or self.failure
        return [[outcome.summaries.get(level) for outcome in outcomes] for level in levels]


def check_jobs(n_jobs: Any) -> None:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer | None) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")


def _pool_size(spec: Spec, samples: Samples) -> int:
    (n, p), pools_calls = samples.values.shape, getattr(spec.method, "pools_calls", None)
    if pools_calls is None or not pools_calls(spec.options, p):
        return 1
    most = spec.options.max_memory
    room = _POOL_BYTES if most is None else min(_POOL_BYTES, parse_size(most) / 4)
    return int(np.clip(room // (_BYTES_PER_CELL * max(n, p) * p), 1, _LARGEST_POOL))


def _job_count(n_jobs: int | None, run: Run) -> int:
    from joblib import effective_n_jobs
    from joblib.parallel import get_active_backend

    check_jobs(n_jobs)
    if n_jobs is None:
        backend, n_jobs = get_active_backend(prefer="threads")
        if n_jobs in (None, 1):
            n_jobs = run.threads if getattr(backend, "uses_threads", False) else -1
    return effective_n_jobs(n_jobs)


@dataclass(frozen=True)
class _Limits:
    """A worker's share of the limits. In another process it knows the deadline, but no Ctrl-C."""

    deadline: float | None
    max_memory: float | None
    parent: Run | None

    @classmethod
    def of(cls, run: Run, spec: Spec, workers: int) -> "_Limits":
        seconds, memory = spec.options.max_seconds, spec.options.max_memory
        started = time.time() - (time.perf_counter() - run.started)
        deadline = None if seconds is None else started + seconds
        return cls(deadline, None if memory is None else parse_size(memory) / workers, run)

    def __reduce__(self) -> tuple[type, tuple[float | None, float | None, None]]:
        return _Limits, (self.deadline, self.max_memory, None)


class _WorkerRun(Run):
    def __init__(self, limits: _Limits) -> None:
        seconds = None if limits.deadline is None else limits.deadline - time.time()
        super().__init__(1, None if limits.parent else seconds, limits.max_memory)
        self._parent = limits.parent

    @property
    def stop_status(self) -> Status | None:
        return self._parent.stop_status if self._parent else super().stop_status


def _walk(
    spec: Spec,
    samples: Samples,
    resample: Resample[Summary],
    levels: list[float],
    start: Fit | None,
    limits: _Limits,
) -> Outcome[Summary]:
    outcome: Outcome[Summary] = Outcome()
    # Nobody sees the certificate of a resample.
    spec = replace(spec, options=replace(spec.options, certificate="sampled"))
    with _WorkerRun(limits) as run:
        if run.stop_status:
            return outcome
        try:
            part = Subsample.of(samples.take(resample.rows), spec, run)
            summarise = resample.summariser(samples, part)
            part.session.engine  # noqa: B018  (It may refuse these rows at any penalty.)
            if resample.own_level is not None:
                levels = [resample.own_level(part)]
            if resample.own_fit is not None:
                own = resample.own_fit(part)
                level = cast(float, penalty_level(own.alpha))
                return Outcome({level: summarise(own)}, unconverged=int(not own.converged))
        except InputError as error:
            return Outcome(failure=str(error))
        except Stopped as stop:
            return Outcome(failure=stop.detail)
        if len(levels) > 1:
            part.spec.screen(part.session, levels)
        for level, fit in zip(levels, part.spec.walk(part.session, levels, start), strict=True):
            if run.stop_status:
                break
            if isinstance(fit, InputError):
                outcome.failure = str(fit)
                continue
            outcome.fits[level], outcome.summaries[level] = fit, summarise(fit)
            outcome.unconverged += not fit.converged
    return outcome
