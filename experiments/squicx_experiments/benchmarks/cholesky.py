"""Our supernodal factor beside CHOLMOD's, on the precision matrices of the workloads.

Both are timed in float64 on the numbers alone, as a solver repeats them: each has made its own
ordering and symbolic analysis before. `ratio` is our time over CHOLMOD's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx.linalg.cholesky import plan_cholesky
from squicx.runtime.run import Run
from squicx_experiments import stopwatch, workloads
from squicx_experiments.benchmarks.timing import Case, own_process_options, parse_case
from squicx_experiments.findings import columns, span
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    cases: list[str]
    repeats: int


def run(study: Study, settings: Settings) -> None:
    if settings.repeats < 1:
        raise squicx.InputError(f"repeats must be 1 or more, not {settings.repeats}.")
    study.require_backend("numba", because="sparse factors are always made by numba")
    for text, case in {text: parse_case(text) for text in settings.cases}.items():
        if reason := workloads.why_missing(case.workload):
            study.add(case=text, status="skipped", detail=reason)
        else:
            study.add(case=text, **study.once(text, _measure, study, case, settings.repeats))


def _measure(study: Study, case: Case, repeats: int) -> dict[str, Any]:
    options: dict[str, Any] = own_process_options(study) | case.options
    with stopwatch.warming_up(options):
        fit = squicx.glasso(workloads.load(case.workload).samples, case.alpha, **options)
    row = _ours(fit.precision, study.config.threads, repeats)
    if (theirs := _cholmod(fit.precision)) is not None:
        row["cholmod_seconds"] = _after_one_call(theirs, repeats).seconds
        row["ratio"] = row["seconds"] / row["cholmod_seconds"]
    return {"backend": fit.backend, "status": "ok" if fit.converged else fit.status, **row}


def draw(study: Study, settings: Settings) -> None:
    ratios = study.summary["ratios"] = {r["case"]: r["ratio"] for r in study.rows if "ratio" in r}
    if not ratios:
        study.notes.append('There is no ratio without CHOLMOD: pip install ".[cholmod]".')
    if rows := [row for row in study.rows if "seconds" in row]:
        said = f"Our factor takes {span(1000 * row['seconds'] for row in rows)} ms"
        said += f", which is {span(ratios.values())} times CHOLMOD's time." if ratios else "."
        shown = "case factor_per_row seconds cholmod_seconds ratio inversion_seconds"
        study.conclude(said, columns(rows, shown), repeats=settings.repeats)


def _ours(T: sp.csr_array, threads: int | None, repeats: int) -> dict[str, Any]:
    lower = sp.tril(T, format="coo")
    with Run(threads) as own:
        plan = plan_cholesky(T, "supernodal", own.fits)
        factor = plan.supernodes.new_factor(np.float64)
        places = plan.supernodes.locate(lower.row, lower.col)
        factoring = _after_one_call(partial(factor.factorise, places, lower.data, own), repeats)
        inverting = _after_one_call(partial(factor.selected_inverse, own), repeats)
        return {
            "factor_per_row": plan.analysis.entries / T.shape[0],
            "gflop": plan.analysis.flops / 1e9,
            **factoring.row(),
            "inversion_seconds": inverting.seconds,
            "compile_seconds": factoring.compile_seconds + inverting.compile_seconds,
        }


def _cholmod(T: sp.csr_array) -> Callable[[], Any] | None:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    matrix = sp.csc_array((T.data, T.indices.astype(np.int32), T.indptr.astype(np.int32)))
    if hasattr(cholmod, "cho_factor"):  # From scikit-sparse 0.5.
        return partial(cholmod.cho_factor(matrix).factorize, matrix)
    older = sp.csc_matrix(matrix)
    return partial(cholmod.analyze(older).cholesky_inplace, older)


def _after_one_call(work: Callable[[], Any], repeats: int) -> stopwatch.Timing:
    """The first call also touches the factor's memory."""
    work()
    return stopwatch.timed(work, repeats)
