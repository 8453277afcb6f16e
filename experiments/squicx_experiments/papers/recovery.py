"""How much of the true graph each penalty recovers (block SQUIC Fig. 5, thesis Fig. 8.7).

The samples are standardised. The graphical lasso's solvers minimise one objective, so their curves
should coincide; CONCORD minimises another.
"""

from dataclasses import dataclass

import squicx
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import listed
from squicx_experiments.papers import setups
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    cases: list[str]
    recipes: dict[str, setups.Case]
    solvers: list[setups.SolverName]
    points: int


def run(study: Study, settings: Settings) -> None:
    check_at_least(1, points=settings.points)
    for name, case in setups.chosen("case", settings.cases, settings.recipes).items():
        for solver in settings.solvers:
            study.once((name, solver), _path, study, name, case, solver, settings.points)
    study.converged = all(row["status"] == "ok" for row in study.rows)


def _path(study: Study, name: str, case: setups.Case, solver: str, points: int) -> None:
    (samples, truth), alphas = case.draw(study.seed), case.alphas(points)
    fits = squicx.path(samples, alphas, **setups.path_options(study, solver))
    for fit in fits:
        labels = {"case": name, "solver": solver, "method": fit.method, "alpha": fit.alpha}
        study.add(**labels, **setups.scores(fit, truth))
    for alpha in sorted({*alphas} - {*fits.alphas}):
        detail = fits.failures.get(alpha, "The path ended before this penalty.")
        study.add(case=name, solver=solver, alpha=alpha, status="skipped", detail=detail)


def draw(study: Study, settings: Settings) -> None:
    table = study.table()
    if "f1" not in table:
        return
    found = []
    for case, rows in table[table["status"] == "ok"].groupby("case", sort=False):
        for method, own in rows.groupby("method", sort=False):
            best = own.loc[own["f1"].idxmax()]
            found.append(best[["case", "method", "alpha", "f1", "precision", "recall"]].to_dict())
            study.summary[f"{case}_{method}_best_f1"] = best["f1"]
            study.summary[f"{case}_{method}_best_alpha"] = best["alpha"]
            study.summary[f"{case}_{method}_best_f1_with_diagonal"] = own["f1_with_diagonal"].max()
        glasso = rows[rows["method"] == "glasso"].groupby("alpha")["f1"]
        if len(glasso):
            gaps = glasso.max() - glasso.min()
            study.summary[f"{case}_largest_gap_between_solvers"] = gaps.max()
    if found:
        top = {
            row["case"]: max(r["f1"] for r in found if r["case"] == row["case"]) for row in found
        }
        scores = listed(f"{f1:.3f} on {case}" for case, f1 in top.items())
        study.conclude(f"At the best penalty, the F-score reaches {scores}.", found)
    caption = "F-score of the edges against the penalty."
    study.plot("f1", caption, x="alpha", y="f1", by="solver", panels="case", ylabel="F-score")
