"""How fast the Neumann series for the inverse factor converges and fills in (thesis Fig. 8.1).

Each case is fitted, and the factor of its estimate is then inverted entry by entry. A row is one
pass: its largest change, the entries per row that it holds, and their growth over the pass before.
`residual` checks the finished inverse W: it is the largest entry in 1,000 rows of T W - I.

The thesis's fMRI scan is not public. `surface` stands in for it where SQUICX_DATA has it.
"""

from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

import squicx
from squicx import datasets
from squicx.methods.glasso.newton.series import neumann_series
from squicx_experiments import workloads
from squicx_experiments.findings import listed
from squicx_experiments.papers import setups
from squicx_experiments.study import Study

# The thesis finds that the series has settled by this pass.
_THESIS_PASS = 3
_CHECKED_ROWS = 1000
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
        for solver in solvers:
            case = name, settings.arrowhead_p, alpha, solver, options
            ending = study.once((name, solver.drop), study.measure, _passes, *case)
            for row in ending.get("rows", [ending]):
                study.add(case=name, drop=solver.drop, backend=study.backend, **row)
                study.converged &= row["status"] == "ok"


def _passes(
    name: str, p: int, alpha: float, solver: squicx.ScalarSolver, options: dict[str, Any]
) -> dict[str, Any]:
    if name == "arrowhead":  # The thesis's penalty is for these samples' own units.
        samples = datasets.arrowhead(p, seed=options["seed"]).samples
        options = options | {"standardize": False}
    else:
        samples = workloads.load(name).samples
    fit, size = squicx.glasso(samples, alpha, **options), samples.shape[1]
    identity = sp.eye_array(size, format="csr")
    standardised = 2 * identity - fit.partial_correlations()
    W, passes = neumann_series(standardised, solver, options["backend"], options["threads"])
    shared = {"residual": abs(standardised[:_CHECKED_ROWS] @ W - identity[:_CHECKED_ROWS]).max()}
    shared |= {"edges": fit.n_edges, "status": setups.status_of(fit)}
    rows, before = [], size
    for number, (change, entries) in enumerate(passes, 1):
        fill = {"per_row": entries / size, "growth": entries / before}
        rows.append({"pass": number, "change": change, **fill, **shared})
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
    if rows:
        _conclude(study, rows)
    lines = {"x": "pass", "by": "drop", "panels": "case"}
    caption = "The largest change in each pass. A last change of zero is not drawn."
    study.plot("change", caption, y="change", log="y", ylabel="largest change", **lines)
    caption = "Entries after each pass, over those before it."
    study.plot("growth", caption, y="growth", log="y", **lines)


def _conclude(study: Study, rows: list[dict[str, Any]]) -> None:
    table = [
        {"case": case, "drop": drop} | found
        for case in dict.fromkeys(row["case"] for row in rows)
        for drop, found in study.summary[case].items()
    ]
    drop = f"{min(row['drop'] for row in rows):g}"
    changes = listed(
        "{change_at_third_pass:.1e} on {case}".format(**row) for row in table if row["drop"] == drop
    )
    study.conclude(
        f"At a drop tolerance of {drop}, the third pass changes entries by {changes}.", table
    )


def _first(passes: list[dict[str, Any]], column: str, limit: float) -> int | None:
    return next((row["pass"] for row in passes if row[column] <= limit), None)
