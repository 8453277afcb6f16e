"""When Cov becomes cheaper than Obs as the samples grow (HP-CONCORD, Figure 2 and Lemma 3.1).

The penalty gives the estimate the true graph's mean degree, and each line search begins at 1, as
in the paper. `gflop` is the lemma's count, with the iterations, trial steps and entries per row
that the run had.
"""

import math
import statistics
from dataclasses import dataclass
from functools import partial
from typing import Any

import squicx
from squicx import datasets
from squicx.protocol.types import Array
from squicx_experiments import stopwatch
from squicx_experiments.findings import listed
from squicx_experiments.study import Study

_SOLVERS = (squicx.ConcordCov(spectral_step=False), squicx.ConcordObs(spectral_step=False))


@dataclass(frozen=True)
class Settings:
    p: int
    sample_sizes: list[int]
    random_degree: float


def run(study: Study, settings: Settings) -> None:
    graphs: dict[str, tuple[Any, float]] = {
        "chain": (datasets.chain, 2.0),
        "random": (
            partial(datasets.random_graph, degree=settings.random_degree),
            settings.random_degree,
        ),
    }
    for graph, (make, degree) in graphs.items():
        for n in settings.sample_sizes:
            samples = make(settings.p, n, seed=study.seed).samples
            study.once((graph, n), _compare, study, graph, samples, degree)


def _compare(study: Study, graph: str, samples: Array, degree: float) -> None:
    quick: dict[str, Any] = {**study.options, "solver": "auto", "comm": None}
    stopwatch.load(quick["backend"])
    alpha = squicx.select(samples, "degree", degree=degree, method="concord", **quick).alpha
    for solver in _SOLVERS:
        options: dict[str, Any] = {**study.options, "solver": solver}
        timing = study.timed(partial(squicx.concord, samples, alpha, **options))
        fit, n = timing.result, len(samples)
        row = {"graph": graph, "n": n, "solver": solver.name, "backend": fit.backend}
        study.add(**row, alpha=alpha, **timing.row(), kkt=fit.kkt, **_counts(fit, n))
        study.converged &= fit.converged


def _counts(fit: squicx.Fit, n: int) -> dict[str, Any]:
    p, s = len(fit.names), fit.n_iter
    t = statistics.fmean([1 - math.log2(line["step"]) for line in fit.history] or [0])
    d = statistics.fmean([line["nnz_precision"] for line in fit.history] or [1])
    flops = {
        "cov": 2 * n * p**2 + 2 * d * p**2 * (s * t + 1),
        "obs": 2 * n * p**2 * s + 2 * d * n * p * (s * t + 1),
    }
    return {"iterations": s, "trials": t, "per_row": d, "gflop": flops[fit.solver] / 1e9}


def draw(study: Study, settings: Settings) -> None:
    for column, what in (("seconds", "Time"), ("gflop", "Lemma 3.1's operations")):
        caption = f"{what} against the number of samples, at p = {settings.p:,}."
        study.plot(column, caption, x="n", y=column, by="solver", panels="graph", log="xy")
        for graph, rows in study.table().groupby("graph"):
            costs = rows.pivot_table(column, "n", "solver").reindex(columns=["cov", "obs"])
            cheaper = costs.index[costs["cov"] < costs["obs"]]
            first = int(cheaper.min()) if len(cheaper) else None
            study.summary[f"{graph}_first_n_with_cov_lower_in_{column}"] = first
    said = listed(
        f"{f'at n = {first:,}' if first else 'at no n'} on the {graph} graph"
        for graph in study.table()["graph"].unique()
        for first in [study.summary[f"{graph}_first_n_with_cov_lower_in_seconds"]]
    )
    table = study.table().pivot_table(["seconds", "gflop"], ["graph", "n"], "solver", sort=False)
    table.columns = [f"{solver}_{column}" for column, solver in table.columns]
    study.conclude(f"Cov is first faster than Obs {said}.", table.reset_index(), repeats=1)
