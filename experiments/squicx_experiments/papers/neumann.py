"""How fast the Neumann series for the inverse factor converges and fills in (thesis Fig. 8.1).

Each case is fitted, and the factor of its estimate is then inverted entry by entry. A row is one
pass: its largest change, the entries per row that it holds, and their growth over the pass before.
`residual` checks the finished inverse W: it is the largest entry of T W - I.

The thesis's fMRI scan is not public. `surface` stands in for it where SQUICX_DATA has it.
"""

from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

import squicx
from squicx import datasets
from squicx.solvers.newton.series import neumann_series
from squicx_experiments import workloads
from squicx_experiments.papers import setups
from squicx_experiments.study import Study

# The thesis finds that the series has settled by this pass.
_THESIS_PASS = 3
_SMALL_CHANGE, _LITTLE_GROWTH = 1e-3, 1.01


@dataclass(frozen=True)
class Settings:
    cases: list[str]
    alphas: dict[str, float]
    arrowhead_p: int
    drops: list[float]


def run(study: Study, settings: Settings) -> None:
    options = setups.fit_options(study, max_seconds=None)
    solvers = [squicx.ScalarSolver(drop=drop) for drop in settings.drops]
    for name, alpha in setups.chosen("case", settings.cases, settings.alphas).items():
        if name != "arrowhead" and (reason := workloads.why_missing(name)):
            study.add(case=name, status="skipped", detail=reason)
            continue
        ending = study.measure(_passes, name, settings.arrowhead_p, alpha, solvers, options)
        for row in ending.get("rows", [ending]):
            study.add(case=name, **row)
            study.converged &= row["status"] == "ok"


def _passes(
    name: str, p: int, alpha: float, solvers: list[squicx.ScalarSolver], options: dict[str, Any]
) -> dict[str, Any]:
    if name == "arrowhead":  # The thesis's penalty is for these samples' own units.
        samples = datasets.arrowhead(p, seed=options["seed"]).samples
        options = options | {"standardize": False}
    else:
        samples = workloads.load(name).samples
    fit = squicx.glasso(samples, alpha, **options)
    T, p, rows = sp.eye_array(samples.shape[1]) * 2 - fit.partial_correlations(), len(fit.names), []
    for solver in solvers:
        W, passes = neumann_series(T, solver, options["backend"], options["threads"])
        residual, before = abs(T @ W - sp.eye_array(p)).max(), p
        for number, (change, entries) in enumerate(passes, 1):
            row = {"drop": solver.drop, "pass": number, "status": setups.status_of(fit)}
            row |= {"change": change, "per_row": entries / p, "growth": entries / before}
            rows.append(row | {"residual": residual, "edges": fit.n_edges})
            before = entries
    return {"rows": rows}


def draw(study: Study, settings: Settings) -> None:
    rows = [row for row in study.rows if "pass" in row]
    for case, drop in dict.fromkeys((row["case"], row["drop"]) for row in rows):
        passes = [row for row in rows if (row["case"], row["drop"]) == (case, drop)]
        early = passes[:_THESIS_PASS][-1]
        study.summary.setdefault(case, {})[f"{drop:g}"] = {
            "passes": len(passes),
            "per_row": passes[-1]["per_row"],
            "change_at_third_pass": early["change"],
            "growth_at_third_pass": early["growth"],
            "passes_to_small_change": _first(passes, "change", _SMALL_CHANGE),
            "passes_to_settled_fill": _first(passes, "growth", _LITTLE_GROWTH),
        }
    lines = {"x": "pass", "by": "drop", "panels": "case"}
    caption = "The largest change in each pass. A last change of zero is not drawn."
    if figure := study.plot("change", caption, y="change", **lines):
        for axes in figure.axes:
            axes.set_yscale("log", nonpositive="mask")
    study.plot("growth", "Entries after each pass, over those before it.", y="growth", **lines)
    for figure in study.figures.values():
        for axes in figure.axes:
            axes.locator_params("x", integer=True)


def _first(passes: list[dict[str, Any]], column: str, limit: float) -> int | None:
    return next((row["pass"] for row in passes if row[column] <= limit), None)
