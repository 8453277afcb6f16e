"""Block SQUIC against scalar SQUIC, against the speed limit, and on one thread against several.

Each row is the median of some fits in a process of its own, all to the same tolerance. The limit
is the time for one triangle of the float32 product X'X. The variant "series" is block SQUIC with
the paper's Neumann series in place of substitution, and with an inverse that stays sparse.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import squicx
from squicx.runtime.threads import default_threads
from squicx_experiments import stopwatch, workloads
from squicx_experiments.findings import columns, span
from squicx_experiments.papers import phases
from squicx_experiments.study import Study

_VARIANTS = {
    "block": squicx.BlockSolver(),
    "scalar": squicx.ScalarSolver(),
    "series": squicx.BlockSolver(inversion="series", dense_above=None),
}
_PHASES = ("covariance", "cholesky", "inversion", "descent", "certificate")


@dataclass(frozen=True)
class Settings:
    against_scalar: list[str]
    against_limit: list[str]
    threaded: list[str]
    threaded_series: list[str]
    repeats: int


def run(study: Study, settings: Settings) -> None:
    threads = study.config.threads or default_threads()
    measured = cache(partial(_measure, study, settings.repeats))

    def compare(key: str, slow: dict[str, Any], fast: dict[str, Any], column: str) -> None:
        if slow["status"] == fast["status"] == "ok":
            study.summary[key] = slow[column] / fast[column]

    for name in settings.against_scalar:
        pair = measured(name, "scalar", threads), measured(name, "block", threads)
        compare(f"{name}_scalar_over_block", *pair, "seconds")
    for name in settings.against_limit:
        if (row := measured(name, "block", threads))["status"] == "ok":
            limit = study.once(name, workloads.limit_seconds, row["n"], row["p"], threads)
            study.summary[f"{name}_block_over_limit"] = row["seconds"] / limit
            study.summary[f"{name}_peak_gb"] = row["peak_gb"]
    for name in settings.threaded:
        pair = measured(name, "block", 1), measured(name, "block", threads)
        for phase in ("covariance", "inversion"):
            compare(f"{name}_{phase}_speedup", *pair, phase)
    for name in settings.threaded_series:
        pair = measured(name, "series", 1), measured(name, "series", threads)
        compare(f"{name}_series_speedup", *pair, "inversion")


def draw(study: Study, settings: Settings) -> None:
    rows = [row for row in study.rows if row["status"] == "ok"]
    if not rows:
        return
    _conclude(study, settings)
    caption = "Each phase's share of the time. The total is beside each name."
    figure = study.figure("phases", caption, figsize=(7.5, 1.6 + 0.32 * len(rows)))
    axes, left = figure.subplots(), [0.0] * len(rows)
    names = ["{workload} {solver}, threads={threads}: {seconds:.3g} s".format(**r) for r in rows]
    for phase in _PHASES:
        shares = [row[phase] / row["seconds"] for row in rows]
        axes.barh(names, shares, left=left, label=phase)
        left = [start + share for start, share in zip(left, shares, strict=True)]
    axes.barh(names, [1 - start for start in left], left=left, label="other", color="0.8")
    axes.set(xlim=(0, 1), xlabel="share of the time")
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=6, fontsize="small", frameon=False)


def _conclude(study: Study, settings: Settings) -> None:
    said = []
    for key, words in (
        ("_scalar_over_block", "Block SQUIC is {} times as fast as scalar."),
        ("_block_over_limit", "Block SQUIC takes {} times as long as the bare product X'X."),
        ("_inversion_speedup", "All threads invert {} times as fast as one."),
    ):
        if ratios := [ratio for name, ratio in study.summary.items() if name.endswith(key)]:
            said.append(words.format(span(ratios)))
    shown = "workload solver threads status seconds seconds_least seconds_most kkt peak_gb"
    study.conclude(" ".join(said), columns(study.rows, shown), repeats=settings.repeats)


def _measure(study: Study, repeats: int, name: str, variant: str, threads: int) -> dict[str, Any]:
    changes = {"solver": _VARIANTS[variant], "threads": threads}
    rows = phases.measure(study, name, (variant, threads), changes, repeats)
    if "p" in (row := rows[0]):
        row = stopwatch.Timing(None, rows, row["compile_seconds"]).row()
    row = {"workload": name, "solver": variant, "threads": threads} | row
    study.converged &= row["status"] in ("ok", "skipped")
    study.add(**row)
    return row
