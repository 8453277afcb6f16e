"""Block against scalar SQUIC, phase by phase, as the tolerance falls (block SQUIC Fig. 6).

With `published`, both run as the paper has them: the tolerance is the drop tolerance and the
relative change of the objective at which they stop. The `kkt` that this reaches is in the table.
Without it, both have squicx's additions and run until `kkt` is under the tolerance.
"block" inverts by substitution, and "series" is block SQUIC with the paper's own inversion.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

from squicx import registry
from squicx_experiments import plots
from squicx_experiments.findings import columns, listed, span
from squicx_experiments.papers import phases, setups
from squicx_experiments.study import Study

_SOLVERS = ("block", "series", "scalar")
_COLUMNS = ("seconds", "covariance", "cholesky", "inversion", "descent")


@dataclass(frozen=True)
class Settings:
    workloads: list[str]
    tols: list[float]
    published: bool
    repeats: int


def run(study: Study, settings: Settings) -> None:
    for name, tol, solver in product(settings.workloads, settings.tols, _SOLVERS):
        changes = {"solver": _solver(solver, tol, settings.published), "tol": tol}
        measure = partial(phases.measure, published=settings.published)
        rows = measure(study, name, (solver, tol), changes, settings.repeats)
        for row in rows:
            study.add(workload=name, tol=tol, solver=solver, **row)
            study.converged &= row["status"] in ("ok", "skipped")


def _solver(name: str, tol: float, published: bool) -> Any:
    family = "scalar" if name == "scalar" else "block"
    solver = registry.find("solver", setups.squic(family, tol, published), "solve")
    return replace(solver, inversion=name)


def draw(study: Study, settings: Settings) -> None:
    found: list[dict[str, Any]] = []
    for name, tol in product(settings.workloads, settings.tols):
        block, series, scalar = (
            {
                column: phases.median(study.rows, column, workload=name, tol=tol, solver=solver)
                for column in (*_COLUMNS, "kkt", "inverse_per_row")
            }
            for solver in _SOLVERS
        )
        bottleneck = (scalar["inversion"] or 0) + (scalar["descent"] or 0)
        study.summary.setdefault(name, {})[f"{tol:g}"] = {
            "speedup": phases.ratio(scalar["seconds"], block["seconds"]),
            "inversion_speedup": phases.ratio(scalar["inversion"], block["inversion"]),
            "series_speedup": phases.ratio(scalar["inversion"], series["inversion"]),
            "descent_speedup": phases.ratio(scalar["descent"], block["descent"]),
            "scalar_share_of_inversion_and_descent": phases.ratio(bottleneck, scalar["seconds"]),
            "block_kkt": block["kkt"],
            "scalar_kkt": scalar["kkt"],
            "inverse_per_row": block["inverse_per_row"],
        }
        times = {"block_seconds": block["seconds"], "scalar_seconds": scalar["seconds"]}
        found.append({"workload": name, "tol": tol} | times | study.summary[name][f"{tol:g}"])
    _conclude(study, found, settings.repeats)
    table = plots.usable(study.table(), "tol", "inversion")
    for name in table["workload"].unique() if len(table) else ():
        rows = table[table["workload"] == name].melt(["tol", "solver"], _COLUMNS, "phase", "time")
        rows = rows[rows["time"] > 0].replace({"phase": {"seconds": "whole fit"}})
        figure = study.figure(name, f"Time by phase on {name}.")
        lines = {"x": "tol", "y": "time", "by": "solver", "panels": "phase"}
        plots.lines(figure, rows, **lines, log="xy", xlabel="tolerance", ylabel="seconds")


def _conclude(study: Study, found: list[dict[str, Any]], repeats: int) -> None:
    speedups: dict[str, list[float]] = {}
    for row in (row for row in found if row["speedup"]):
        speedups.setdefault(row["workload"], []).append(row["speedup"])
    if speedups:
        each = listed(f"{span(ratios)} on {name}" for name, ratios in speedups.items())
        shown = "workload tol block_seconds scalar_seconds speedup inversion_speedup series_speedup"
        table = columns(found, f"{shown} descent_speedup block_kkt")
        study.conclude(f"Block SQUIC's speed-up over scalar is {each}.", table, repeats=repeats)
