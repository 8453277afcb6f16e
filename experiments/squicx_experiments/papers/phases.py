"""Repeated fits of a workload in a process of their own, as a row each with time by phase."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import squicx
from squicx import registry
from squicx_experiments import stopwatch, workloads
from squicx_experiments.benchmarks import timing
from squicx_experiments.checks import check_at_least
from squicx_experiments.papers import setups
from squicx_experiments.study import Study
from squicx_experiments.workloads import Workload

# More would cost the slow solvers as much as a fit. `timed` sees to any kernel that this misses.
_WARM_UP_VARIABLES = 1000


def measure(
    study: Study,
    workload: str,
    variant: Any,
    changes: dict[str, Any],
    repeats: int,
    *,
    solve: Callable[..., squicx.Fit] = squicx.glasso,
    published: bool = False,
) -> list[dict[str, Any]]:
    """The rows, or a single one that says why there are none. `changes` are to the job's options.

    `variant` names those changes for a resume. The first row has the `compile_seconds` of all.
    """
    check_at_least(1, repeats=repeats)
    if reason := workloads.why_missing(workload):
        return [{"status": "skipped", "detail": reason}]
    options = setups.fit_options(study, max_seconds=None, **changes)
    prepare = partial(
        timing.warmed_up, workload, workloads.WORKLOADS[workload].alpha, options, _WARM_UP_VARIABLES
    )
    work = partial(_fits, solve=partial(solve, **options), published=published)
    measure = partial(study.measure, prepare=prepare, threads=options["threads"])
    ending = study.once((workload, variant), measure, work, repeats)
    return ending.get("rows") or [{"backend": registry.name_of(options["backend"])} | ending]


def median(rows: list[dict[str, Any]], column: str, **where: Any) -> float | None:
    """Over the rows that match `where`. None unless there are some and all of them finished."""
    chosen = [row for row in rows if all(row.get(key) == value for key, value in where.items())]
    if not chosen or any(row["status"] != "ok" for row in chosen):
        return None
    values = [row[column] for row in chosen]
    return None if None in values else statistics.median(values)


def ratio(above: float | None, below: float | None) -> float | None:
    return above / below if above and below else None


def _fits(
    workload: Workload, count: int, solve: Callable[..., squicx.Fit], published: bool
) -> dict[str, Any]:
    def parts(fit: squicx.Fit) -> dict[str, Any]:
        return {"status": setups.status_of(fit, published), **timing.by_phase(fit)}

    with warnings.catch_warnings(action="ignore", category=squicx.ConvergenceWarning):
        times = stopwatch.timed(
            partial(solve, workload.samples, workload.alpha), count, parts=parts
        )
    fit, loading = times.result, [times.compile_seconds, *[0.0] * (count - 1)]
    # A run that stops on the objective does not invert its last iterate.
    fills = [line["nnz_covariance"] for line in fit.history if line["nnz_covariance"] > 0]
    shared = timing.judged(workload, fit) | {"inverse_per_row": fills[-1] if fills else None}
    pairs = zip(times.runs, loading, strict=True)
    return {"rows": [run | {"compile_seconds": seconds} | shared for run, seconds in pairs]}
