"""The thesis' tests of the decomposition: Figures 5.4, 9.1, 9.2 and 9.4 to 9.6.

Each row is one point of the figure that `quantity` names. SG is the plain sparse grid, and DD1 and
DD2 are its decompositions of order 1 and 2. Timings use one thread. Points are counted once each,
so a decomposition never has more than the plain grid.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from squicx import ConvergenceWarning, InputError, ddsg
from squicx.protocol.types import Array
from squicx_experiments import plots, stopwatch
from squicx_experiments.findings import span
from squicx_experiments.papers.ddsg import evaluation
from squicx_experiments.papers.irbc import IRBC
from squicx_experiments.study import Study

# For each quantity: its caption, its axes' labels, and which axes are logarithmic.
_FIGURES = {
    "point_ratio": ("Fig. 9.1: points of SG over those of DD.", "order", "ratio", "y"),
    "polynomial": ("Fig. 5.4: (x1 + ... + x4)^c, by order.", "order", "relative size", "y"),
    "evaluation": ("Fig. 9.2: evaluation time over squicx's.", "dimension", "ratio", "y"),
    "calls": ("Fig. 9.2: residuals evaluated for each grid point.", "dimension", "calls", ""),
    "speedup_by_level": ("Fig. 9.4: a sweep's time, SG over DD.", "level", "ratio", "y"),
    "speedup_by_dimension": (
        "Fig. 9.4: a sweep at level 3, SG over DD1.",
        "dimension",
        "ratio",
        "y",
    ),
    "eta": ("Fig. 9.5: the components' signed importance.", "order", "eta", "y"),
    "euler_mean": ("Fig. 9.6: mean Euler error by sweep.", "points solved", "log10 error", "x"),
    "euler_max": ("Fig. 9.6: largest Euler error by sweep.", "points solved", "log10 error", "x"),
}
_FINDINGS = {
    "speedup_by_level": "Over the levels, decomposing makes a sweep {} times as fast.",
    "speedup_by_dimension": "Over the dimensions, it makes one {} times as fast.",
    "evaluation": "Other ways to evaluate take {} times as long as squicx's.",
}
_MODELS = {"smooth": (False, 1), "irreversible": (True, 2)}  # And the order that each needs.
_ROUNDING = 1e-16


@dataclass(frozen=True)
class Settings:
    parts: list[str]
    dimension: int
    levels: list[int]
    dimensions: list[int]
    evaluation_dimensions: list[int]
    evaluation_points: int
    kink_level: int
    sweeps: int
    samples: int


def run(study: Study, settings: Settings) -> None:
    parts = {
        "counts": _counts,
        "polynomial": _polynomial,
        "evaluation": _evaluation,
        "speedup": _speedup,
        "importance": _importance,
        "convergence": _convergence,
    }
    if unknown := [name for name in settings.parts if name not in parts]:
        raise InputError(f"There is no part {unknown[0]!r}. Choose among: {', '.join(parts)}.")
    stopwatch.load(study.options["backend"])
    for name in settings.parts:
        study.once(name, parts[name], study, settings)


def draw(study: Study, settings: Settings) -> None:
    if not study.rows:
        return
    table = study.table()
    for quantity, rows in table.groupby("quantity", sort=False):
        caption, xlabel, ylabel, log = _FIGURES[quantity]
        figure = study.figure(quantity, caption)
        columns = {"x": "x", "y": "value", "by": "series", "panels": "case"}
        plots.lines(figure, rows, **columns, log=log, xlabel=xlabel, ylabel=ylabel)
    said = []
    for quantity, words in _FINDINGS.items():
        if len(values := table["value"][table["quantity"] == quantity]):
            said.append(words.format(span(values)))
    chosen = table[table["quantity"].isin(_FINDINGS)]
    groups = chosen.groupby(["quantity", "series"], sort=False)["value"]
    ends = groups.agg(least="min", most="max").reset_index()
    is_timed = chosen["quantity"].str.startswith("speedup").any()
    study.conclude(" ".join(said), ends, repeats=1 if is_timed else None)


def _add(study: Study, quantity: str, case: str, series: str, x: int, value: Any) -> None:
    ran = None if quantity == "point_ratio" or series == "Tasmanian" else study.backend
    study.add(quantity=quantity, case=case, series=series, x=x, value=float(value), backend=ran)


def _counts(study: Study, settings: Settings) -> None:
    for level in (4, 10):
        for dimension in (20, 100, 300):
            plain = ddsg.count_points(dimension, level=level)
            for order in range(1, min(level, 7)):
                ratio = plain / ddsg.count_points(dimension, order=order, level=level)
                _add(study, "point_ratio", f"level {level}", f"d = {dimension}", order, ratio)


def _polynomial(study: Study, settings: Settings) -> None:
    points = np.random.default_rng(study.seed).random((1000, 4))
    level = max(settings.levels) + 4
    for degree in (1, 2, 3):
        f, lower_mean = partial(_power_of_sum, degree), 2.0**degree
        for order in (1, 2, 3, 4):
            result = evaluation.build(f, 4, order, level, study.options["backend"])
            error = np.linalg.norm(result(points) - f(points)) / np.linalg.norm(f(points))
            rho, lower_mean = abs(result.mean() / lower_mean - 1), result.mean()
            for case, value in (("error", error), ("convergence criterion", rho)):
                _add(study, "polynomial", case, f"c = {degree}", order, max(value, _ROUNDING))


def _power_of_sum(degree: int, x: Array) -> Array:
    return x.sum(axis=1) ** degree


def _evaluation(study: Study, settings: Settings) -> None:
    backend, ratios = study.options["backend"], dict[str, list[float]]()
    for dimension in settings.evaluation_dimensions:
        points = np.random.default_rng(study.seed).random((settings.evaluation_points, dimension))
        for case, outputs in (("one output", 1), ("a policy's outputs", dimension // 2 + 1)):
            f = evaluation.target(outputs)
            ours = evaluation.build(f, dimension, 2, 4, backend)
            rivals = evaluation.sums_of_cuts(f, dimension, 2, 4, backend)
            found = {name: evaluation.slowdown(each, ours, points) for name, each in rivals.items()}
            if modes := evaluation.tasmanian(f, dimension, outputs, 4).values():
                plain = evaluation.build(f, dimension, dimension, 4, backend)
                found["Tasmanian"] = min(evaluation.slowdown(m, plain, points) for m in modes)
            for name, ratio in found.items():
                _add(study, "evaluation", case, name, dimension, ratio)
                ratios.setdefault(name, []).append(ratio)
    for name, key in (("naive sum", "naive"), ("Tasmanian", "tasmanian")):
        study.summary[f"least_speedup_over_{key}"] = min(ratios.get(name, []), default=None)
    if "Tasmanian" not in ratios:
        study.notes.append("Tasmanian was not timed. To add it, run: pip install Tasmanian")


class _CountingIRBC(IRBC):
    calls = 0

    def conditions(self, today: ddsg.Period, expected: Array) -> Array:
        self.calls += len(expected)
        return super().conditions(today, expected)


def _solve(study: Study, model: IRBC, **options: Any) -> ddsg.Solution:
    """With one quadrature for every grid, so that only the grids differ."""
    rule, backend = ddsg.Quadrature.monomial(model.n_shocks), study.options["backend"]
    if "level" in options:  # A plain grid has every order that its level allows.
        options["order"] = min(options.get("order", 1), options["level"] - 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solution = ddsg.time_iteration(
            model, quadrature=rule, backend=backend, threads=1, **options
        )
    if not solution.converged and (solution.status != "max_sweeps" or "max_sweeps" not in options):
        study.converged = False
        study.notes.append(f"The run with {options} ended with {solution.status}.")
    return solution


def _one_sweep(study: Study, model: _CountingIRBC, **grid: Any) -> tuple[float, float]:
    """The seconds, and residuals for each point, of a sweep whose tomorrow is on the same grid."""
    coarse = _solve(study, model, level=3, max_sweeps=5)
    start = _solve(study, model, start=coarse, max_sweeps=1, **grid)

    def sweep() -> ddsg.Solution:
        model.calls = 0
        return _solve(study, model, start=start, max_sweeps=1, **grid)

    timing = stopwatch.timed(sweep)
    study.summary["compile_seconds"] = (
        study.summary.get("compile_seconds", 0) + timing.compile_seconds
    )
    solved = sum(sweep.n_solved for sweep in timing.result.history)
    return timing.seconds, model.calls / max(solved, 1)


def _speedup(study: Study, settings: Settings) -> None:
    for case, (irreversible, order) in _MODELS.items():
        model = _CountingIRBC(settings.dimension, irreversible)
        for level in settings.levels:
            grid = {"level": level, "grid_tol": 0, "surplus_tol": 1e-3 if irreversible else 1e-4}
            plain, _ = _one_sweep(study, model, order=settings.dimension, **grid)
            decomposed, _ = _one_sweep(study, model, order=order, **grid)
            _add(study, "speedup_by_level", "", f"{case}, DD{order}", level, plain / decomposed)
    for dimension in settings.dimensions:
        model = _CountingIRBC(dimension)
        plain, decomposed = (
            _one_sweep(study, model, order=order, level=3, grid_tol=0)[0]
            for order in (dimension, 1)
        )
        _add(study, "speedup_by_dimension", "", "smooth", dimension, plain / decomposed)
    for dimension in sorted({4, settings.dimension, 2 * settings.dimension - 4}):
        for series, order in (("SG", dimension), ("DD2", 2)):
            _, calls = _one_sweep(study, _CountingIRBC(dimension), order=order, level=4, grid_tol=0)
            _add(study, "calls", "", series, dimension, calls)


def _importance(study: Study, settings: Settings) -> None:
    for case, (irreversible, order) in _MODELS.items():
        model = IRBC(settings.dimension, irreversible)
        solved = _solve(study, model, order=order, tol=1e-5)
        every = _solve(study, model, order=4, level=5, grid_tol=0, start=solved, max_sweeps=1)
        for k, etas in every.approximation.components.groupby("order")["signed"]:
            for series in ("max", "mean", "min"):
                _add(study, "eta", case, series, k, max(etas.agg(series), _ROUNDING))


def _convergence(study: Study, settings: Settings) -> None:
    for case, (irreversible, order) in _MODELS.items():
        model, plain = IRBC(settings.dimension, irreversible), settings.dimension
        level, tolerance = (settings.kink_level, 5e-3) if irreversible else (4, 1e-3)
        grids: dict[str, dict[str, Any]] = {
            "SG, level 4": {"order": plain, "level": 4, "grid_tol": 0},
            "adaptive SG": {"order": plain, "level": level, "surplus_tol": tolerance},
            "DD": {"order": order, "level": level, "surplus_tol": tolerance},
        }
        for series, grid in grids.items():
            sweeps: list[ddsg.Solution] = []
            _solve(
                study, model, tol=1e-5, max_sweeps=settings.sweeps, callback=sweeps.append, **grid
            )
            for solution in sweeps[:: -max(1, len(sweeps) // 5)][::-1]:
                errors = solution.errors("box", samples=settings.samples, seed=study.seed)
                solved = sum(sweep.n_solved for sweep in solution.history)
                for size in ("mean", "max"):
                    _add(study, f"euler_{size}", case, series, solved, errors.loc["euler", size])
