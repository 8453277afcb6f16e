"""squicx's own time on a workload, from samples in memory to a certified fit.

`Study.measure` runs `warmed_up`, off the clock, and then `timed_fits` in a process of their own.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil

import squicx
from squicx import InputError, registry
from squicx.arguments import no_such
from squicx.datasets import recovery
from squicx_experiments import stopwatch, workloads
from squicx_experiments.benchmarks import judge
from squicx_experiments.study import Study
from squicx_experiments.workloads import Workload

PHASES = ("covariance", "cholesky", "inversion", "descent", "sweeps", "certificate")

_OUTSIDE_WARM_UP_VARIABLES = 100


class Case(NamedTuple):
    """A workload's name, its penalty, and the options that are the case's own."""

    workload: str
    alpha: float
    options: dict[str, str]


def parse_case(text: str) -> Case:
    """A workload's name, then maybe @alpha for another penalty, and :solver for another solver."""
    problem, has_solver, solver = text.partition(":")
    name, _, alpha = problem.partition("@")
    workloads.why_missing(name)
    if has_solver and solver not in (solvers := registry.names("solver")):
        raise InputError(no_such("solver", solver, solvers))
    try:
        level = float(alpha or workloads.WORKLOADS[name].alpha)
    except ValueError:
        raise InputError(f"The case {text} needs a penalty after the @, as in khan@0.5.") from None
    return Case(name, level, {"solver": solver} if solver else {})


def own_process_options(study: Study) -> dict[str, Any]:
    """The job's options, for the problem that `judge` checks. `measure` keeps the time limit."""
    fixed = {"penalize_diagonal": True, "progress": False, "max_seconds": None, "comm": None}
    return study.options | fixed


def time_squicx(
    study: Study, name: str, alpha: float, repeats: int, **changes: Any
) -> dict[str, Any]:
    """A row for the median of `repeats` fits. A fit of milliseconds is repeated more often."""
    options = own_process_options(study) | changes
    prepare = partial(warmed_up, name, alpha, options)
    row = study.once((name, alpha), study.measure, timed_fits, options, repeats, prepare=prepare)
    return {"backend": study.backend} | row


def time_outside_solver(
    study: Study, name: str, solver: Any, tol: float, max_seconds: float | None
) -> dict[str, Any]:
    """The same row for a solver that may know no `max_iter`, so its warm-up is small."""
    options = own_process_options(study) | {"solver": solver, "tol": tol}
    alpha = workloads.WORKLOADS[name].alpha
    prepare = partial(warmed_up, name, alpha, options, _OUTSIDE_WARM_UP_VARIABLES)
    row = study.measure(timed_fits, options, 1, prepare=prepare, max_seconds=max_seconds)
    return {"backend": study.backend} | row


def warmed_up(
    name: str, alpha: float, options: Any, size: int = stopwatch.WARM_UP_VARIABLES
) -> Workload:
    samples, _, truth = workloads.load(name)
    # Row by row, as most users' arrays are, although the generators' layout would suit us better.
    workload = Workload(np.ascontiguousarray(samples), alpha, truth)
    del samples
    stopwatch.warm_up(workload.samples, alpha, options, size)
    return workload


def timed_fits(workload: Workload, options: dict[str, Any], repeats: int) -> dict[str, Any]:
    samples, alpha, truth = workload
    before = psutil.Process().memory_info().rss / 1e9
    fit, times = stopwatch.repeated_fits(samples, alpha, options, repeats)
    facts = judged(workload, fit)
    verdict = "ok" if facts["kkt"] <= fit.tol else "inexact"
    return {
        "status": verdict if fit.converged else fit.status,
        **times,
        **facts,
        "f1": None if truth is None else recovery(fit, truth).f1,
        "fit_gb": facts["peak_gb"] - before if "peak_gb" in facts else None,
    }


def by_phase(fit: squicx.Fit) -> dict[str, float]:
    return {phase: fit.timings.get(phase, 0.0) for phase in PHASES}


def judged(workload: Workload, fit: squicx.Fit, kkt_of: Any = judge.kkt) -> dict[str, Any]:
    """End a measurement, and describe its last fit. The judge's time and memory do not count."""
    stopwatch.stop_clock()
    memory = stopwatch.own_peak()
    n, p = workload.samples.shape
    kkt = max(fit.kkt, kkt_of(workload.samples, fit.precision, workload.alpha))
    found = {"n_iter": fit.n_iter, "edges": fit.n_edges, "kkt": kkt}
    return {"backend": fit.backend, "n": n, "p": p, **memory, **found}
