"""Resident memory over the course of a fit (block SQUIC Fig. 8).

Each fit has a process of its own. `peak_gb` is all of its memory: Python, the kernels, the samples
and the fit. `fit_gb` is what the fit added. The curves are in profile.csv.
"""

import io
import threading
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import psutil

import squicx
from squicx_experiments import isolation, plots, stopwatch, workloads
from squicx_experiments.findings import columns, listed, span
from squicx_experiments.papers import setups
from squicx_experiments.study import Study
from squicx_experiments.workloads import Workload

_SECONDS_BETWEEN_LOOKS = 0.002
_MOST_POINTS = 400
# A larger rehearsal would leave freed memory behind, and the fit would seem to need less.
_WARM_UP_VARIABLES = 100


@dataclass(frozen=True)
class Settings:
    workloads: list[str]
    solvers: list[setups.GlassoName]
    published: bool


def run(study: Study, settings: Settings) -> None:
    curves: list[dict[str, Any]] = []
    for name, reason in {name: workloads.why_missing(name) for name in settings.workloads}.items():
        if reason:
            study.add(workload=name, status="skipped", detail=reason)
            continue
        for solver in settings.solvers:
            chosen = setups.squic(solver, study.config.tol, settings.published)
            options = setups.fit_options(study, solver=chosen, max_seconds=None)
            prepare = partial(_warmed_up, name, options)
            measure = partial(study.measure, _profile, options, chosen != solver, prepare=prepare)
            row = {"backend": study.backend} | study.once((name, solver), measure)
            labels = {"workload": name, "solver": solver}
            curves += [labels | point for point in row.pop("curve", [])]
            if curves:
                study.files["profile.csv"] = pd.DataFrame(curves).to_csv(index=False)
            study.add(**labels, **row)
            study.converged &= row["status"] == "ok"


def _warmed_up(name: str, options: dict[str, Any]) -> Workload:
    workload = workloads.load(name)
    with stopwatch.warming_up(options):
        squicx.glasso(workload.samples[:, :_WARM_UP_VARIABLES], workload.alpha, **options)
    return workload


def _profile(workload: Workload, options: dict[str, Any], published: bool) -> dict[str, Any]:
    process, is_done = psutil.Process(), threading.Event()

    def look() -> tuple[float, float]:
        return time.perf_counter(), process.memory_info().rss / 1e9

    def watch() -> None:
        while not is_done.wait(_SECONDS_BETWEEN_LOOKS):
            looks.append(look())

    looks, watcher = [look()], threading.Thread(target=watch)
    watcher.start()
    try:
        fit = squicx.glasso(workload.samples, workload.alpha, **options)
    finally:
        is_done.set()
        watcher.join()
    times, sizes = pd.DataFrame([*looks, look()]).T.to_numpy()
    # Each step of the curve keeps its highest look, so that no short peak is lost.
    steps = ((times - times[0]) / (times[-1] - times[0]) * _MOST_POINTS).round()
    curve = pd.Series(sizes).groupby(100 * steps / _MOST_POINTS).max()
    peak = max(isolation.own_peak().get("peak_gb", 0.0), sizes.max())
    return {
        "backend": fit.backend,
        "status": setups.status_of(fit, published),
        "peak_gb": peak,
        "fit_gb": peak - sizes[0],
        "covariance_share": fit.timings["covariance"] / fit.timings["total"],
        "edges": fit.n_edges,
        "kkt": fit.kkt,
        "curve": [{"percent": percent, "gb": size} for percent, size in curve.items()],
    }


def draw(study: Study, settings: Settings) -> None:
    for row in study.rows:
        for column in ("peak_gb", "fit_gb", "covariance_share") if row["status"] == "ok" else ():
            study.summary[f"{row['workload']}_{row['solver']}_{column}"] = row[column]
    if "profile.csv" not in study.files:
        return
    rows = [row for row in study.rows if "fit_gb" in row]
    added = listed(
        f"{span(row['fit_gb'] for row in rows if row['workload'] == name)} GB on {name}"
        for name in dict.fromkeys(row["workload"] for row in rows)
    )
    shown = columns(study.rows, "workload solver status peak_gb fit_gb edges kkt")
    study.conclude(f"A fit adds {added}.", shown)
    curves = pd.read_csv(io.StringIO(str(study.files["profile.csv"])))
    figure = study.figure("profile", "The process's resident memory during a fit.")
    labels = {"xlabel": "percent of the fit's own time", "ylabel": "GB"}
    plots.lines(figure, curves, x="percent", y="gb", by="solver", panels="workload", **labels)
    for axes in figure.axes:
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
        for line in axes.lines:
            line.set_marker("")
