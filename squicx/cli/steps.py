"""The steps that a fit, a joint fit and a comparison share."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from squicx.backend import factor_kernels
from squicx.cli.analysis import Analysis
from squicx.cli.config import Config, Job
from squicx.cli.data import Data
from squicx.cli.kernel_clock import kernel_clock
from squicx.cli.record import note_input
from squicx.distributed.checkpoint import digest
from squicx.distributed.marks import mark_of
from squicx.runtime.team import Solo
from squicx.runtime.threads import single_threaded_blas

Result = TypeVar("Result")


def take_inputs(
    job: Job, loaded: Data, *, team: Solo | None = None, with_labels: bool = False
) -> tuple[Any, list[str]]:
    """Record each input's digest. Gives the penalty, and what is doubtful about the inputs.

    With a `team`, each of its ranks has loaded a slice.
    """
    penalty = _penalty_from_file(job.config, loaded)
    doubts = [*(loaded.table.warnings if loaded.table else ())]
    doubts += note_input(job, "data", loaded.digest(team))
    if with_labels and loaded.labels is not None:
        doubts += note_input(job, "labels", mark_of([*map(str, loaded.labels)]))
    if penalty is not None:
        doubts += note_input(job, "pairs", digest(str(sorted(map(str, penalty.pairs.items())))))
    if loaded.covariates:
        columns = {name: [*map(str, column)] for name, column in loaded.covariates.items()}
        doubts += note_input(job, "covariates", mark_of(columns))
    return job.config.alpha if penalty is None else penalty, doubts


def _penalty_from_file(config: Config, loaded: Data) -> Any:
    if config.graph_file is not None:
        from squicx.io.pairs import read_graph

        return read_graph(config.graph_file, loaded.names)
    if config.penalty_file is not None:
        from squicx.io.pairs import read_penalty

        return read_penalty(config.penalty_file, config.alpha or 0.0, loaded.names)
    return None


def timed(job: Job, work: Callable[[Analysis], Result]) -> tuple[Result, dict[str, float]]:
    """The result, and its `seconds` apart from its `compile_seconds`."""
    before = time.perf_counter()
    analysis = Analysis.of(job)  # This imports the backend.
    if job.place is not None:
        # A process's first fit would load numba's kernels and find the BLAS half-way.
        with single_threaded_blas():
            factor_kernels()
    with kernel_clock(with_imports=job.place is not None) as clock:
        started = time.perf_counter()
        result = work(analysis)
        seconds = time.perf_counter() - started
    compiling = min(clock.seconds, seconds)
    return result, {
        "seconds": seconds - compiling,
        "compile_seconds": round(compiling + started - before, 3),
    }
