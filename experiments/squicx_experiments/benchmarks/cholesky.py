"""Our supernodal factor beside CHOLMOD's, on the precision matrices of the workloads.

Both are timed in float64 on the numbers alone, as a solver repeats them: each has made its own
ordering and symbolic analysis before. `ratio` is our time over CHOLMOD's.
"""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx.linalg.cholesky import plan_cholesky
from squicx.runtime.run import Run
from squicx_experiments import workloads
from squicx_experiments.benchmarks.timing import own_process_options, parse_case
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    cases: list[str]
    repeats: int


def run(study: Study, settings: Settings) -> None:
    if settings.repeats < 1:
        raise squicx.InputError(f"repeats must be 1 or more, not {settings.repeats}.")
    for text, case in {text: parse_case(text) for text in settings.cases}.items():
        if reason := workloads.why_missing(case.workload):
            study.add(case=text, status="skipped", detail=reason)
            continue
        options: dict[str, Any] = own_process_options(study) | case.options
        T = squicx.glasso(workloads.load(case.workload).samples, case.alpha, **options).precision
        row = _ours(T, study.config.threads, settings.repeats)
        if (theirs := _cholmod(T)) is not None:
            row["cholmod_seconds"] = _median_seconds(theirs, settings.repeats)
            row["ratio"] = row["seconds"] / row["cholmod_seconds"]
        study.add(case=text, status="ok", **row)


def draw(study: Study, settings: Settings) -> None:
    study.summary["ratios"] = {row["case"]: row["ratio"] for row in study.rows if "ratio" in row}
    if not study.summary["ratios"]:
        study.notes.append('There is no ratio without CHOLMOD: pip install ".[cholmod]".')


def _ours(T: sp.csr_array, threads: int | None, repeats: int) -> dict[str, Any]:
    lower = sp.tril(T, format="coo")
    with Run(threads) as own:
        plan = plan_cholesky(T, "supernodal", own.fits)
        factor = plan.supernodes.new_factor(np.float64)
        places = plan.supernodes.locate(lower.row, lower.col)
        return {
            "factor_per_row": plan.analysis.entries / T.shape[0],
            "gflop": plan.analysis.flops / 1e9,
            "seconds": _median_seconds(partial(factor.factorise, places, lower.data, own), repeats),
            "inversion_seconds": _median_seconds(partial(factor.selected_inverse, own), repeats),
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


def _median_seconds(work: Callable[[], Any], repeats: int) -> float:
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:])
