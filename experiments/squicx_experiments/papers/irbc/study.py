"""An international real business cycle model, solved by time iteration on a decomposed grid.

Errors are log10 of absolute values, and use another quadrature than the solver's. "euler" is the
relative error of each country's Euler equation, and "resources" that of the world's resource
constraint as a share of output. The thesis does not say where it sampled its errors, with which
quadrature, or whether it trimmed the maximum, so a comparison with it is not like for like.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from squicx import ConvergenceWarning, InputError, ddsg
from squicx_experiments import plots
from squicx_experiments.papers.irbc.model import IRBC
from squicx_experiments.study import Study

# Mean and maximum Euler error in Tables 9.1 and 9.2, by irreversibility and dimension.
_THESIS = {
    (False, 100): (-3.35, -2.21),
    (False, 200): (-2.95, -2.15),
    (False, 300): (-2.89, -1.78),
    (True, 20): (-2.79, -1.92),
    (True, 40): (-2.71, -1.98),
    (True, 60): (-2.84, -1.96),
}
_MOST_SOBOL_SHOCKS = 32


@dataclass(frozen=True)
class Settings:
    irreversible: bool
    dimension: int
    order: int
    level: int
    surplus_tol: float
    component_tol: float
    samples: int
    box_samples: int
    accelerate: bool = True
    start: str | None = None


def run(study: Study, settings: Settings) -> None:
    if min(settings.samples, settings.box_samples) < 1:
        raise InputError("samples and box_samples must each be at least 1.")
    model = IRBC(settings.dimension, settings.irreversible)
    solution = _solve(study, model, settings)
    study.converged = solution.converged
    study.summary |= {
        "dimension": settings.dimension,
        "order": settings.order,
        "order_reached": solution.approximation.order,
        "level": settings.level,
        "converged": solution.converged,
        "n_iter": solution.n_sweeps,
        "n_points": solution.approximation.n_points,
        "solver_quadrature": solution.quadrature,
    }
    study.files["policy.npz"] = solution.approximation._archive()
    _record_history(study, solution)
    _measure(study, solution, settings)
    if reported := _THESIS.get((settings.irreversible, settings.dimension)):
        study.summary["thesis_euler_mean"], study.summary["thesis_euler_max"] = reported
    ending = "converged" if solution.converged else f"stopped with {solution.status}"
    study.conclude(
        "With {dimension} states and {n_points:,} points, time iteration {0} after {n_iter} "
        "sweeps. Along a path, log10 of the Euler error is {euler_mean:.2f} on average and "
        "{euler_max:.2f} at most.".format(ending, **study.summary)
    )


def _solve(study: Study, model: IRBC, settings: Settings) -> ddsg.Solution:
    config = study.config
    shared = ("backend", "threads", "max_seconds", "max_memory", "progress")
    options: dict[str, Any] = {name: study.options[name] for name in shared}
    if config.max_iter is not None:
        options["max_sweeps"] = config.max_iter
    if config.checkpoint is not None:
        options["checkpoint"] = Path(config.checkpoint) / "policy.npz"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solve = partial(
            ddsg.time_iteration,
            model,
            order=settings.order,
            level=settings.level,
            tol=config.tol,
            grid_tol=settings.component_tol,
            surplus_tol=settings.surplus_tol,
            accelerate=settings.accelerate,
            start=None if settings.start is None else ddsg.load(settings.start),
            comm=study.comm,
            **options,
        )
        timing = study.timed(solve, retries=0)
    study.notes += [str(warning.message) for warning in caught]
    study.summary |= {"solve_seconds": timing.seconds, "compile_seconds": timing.compile_seconds}
    return timing.result


def _measure(study: Study, solution: ddsg.Solution, settings: Settings) -> None:
    shocks, rule = solution.model.n_shocks, None
    if shocks > _MOST_SOBOL_SHOCKS and not solution.quadrature.startswith("monomial"):
        rule = ddsg.Quadrature.monomial(shocks)  # Its nodes move one state each, which is cheap.
    for where, samples in (("path", settings.samples), ("box", settings.box_samples)):
        errors = solution.errors(
            where,
            samples=samples,
            quadrature=rule,
            seed=study.seed,
            progress=study.options["progress"],
            comm=study.comm,
        )
        for name, row in errors.iterrows():
            study.add(where=where, samples=samples, error=name, **row, backend=study.backend)
            key = name if where == "path" else f"box_{name}"
            study.summary |= {f"{key}_mean": row["mean"], f"{key}_max": row["max"]}
        if where == "path":
            study.summary["path_outside"] = errors["outside"].iloc[0]


def _record_history(study: Study, solution: ddsg.Solution) -> None:
    import pandas as pd

    history = pd.DataFrame(solution.history, index=range(1, solution.n_sweeps + 1))
    history = history.rename_axis("sweep").reset_index()
    components = solution.approximation.components
    study.files["sweeps.csv"] = history.to_csv(index=False)
    study.files["components.csv"] = components.to_csv(index=False)
    if solution.history:
        caption = "Largest change in the policy. It jumps where the grid is adapted."
        plots.lines(study.figure("sweeps", caption), history, x="sweep", y="change", log="y")
    components = components[components["importance"] > 0]
    if len(components):
        ranked = components.assign(rank=range(1, len(components) + 1))
        figure = study.figure("components", "Importance of the policy's components.")
        plots.lines(figure, ranked, x="rank", y="importance", by="order", log="y")
