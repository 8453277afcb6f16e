"""The time of the two procedures that repeat a whole estimation for each resample.

A comparison sets the first third of the rows against the rest, at its default settings, on the
complete rows or with pairwise correlations. The stability of the centralities starts from the
default choice of the penalty, whose time it includes, with Pearson's or polychoric correlations.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import squicx
from squicx.protocol.types import Array
from squicx_experiments import stopwatch
from squicx_experiments.benchmarks.questionnaire import answers_for
from squicx_experiments.cases import inputs
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import columns
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    answers: str | None
    items: int
    resamples: int
    tasks: list[str]


def _compare(answers: Array, count: int, options: dict[str, Any]) -> dict[str, Any]:
    first, second = np.split(answers, [len(answers) // 3])
    result = squicx.compare(first, second, permutations=count, **options)
    found = {"resamples": result.permutations, "structure_p_value": result.structure_p_value}
    return found | {"backend": result.first.backend}


def _stability(answers: Array, count: int, options: dict[str, Any]) -> dict[str, Any]:
    choice = squicx.select(answers, standardize=True, **options)
    result = squicx.centrality_stability(answers, choice, resamples=count, **options)
    found = {"resamples": result.resamples, "cs_strength": result.cs["strength"]}
    return found | {"backend": choice.fit.backend}


_TASKS = {
    "compare_complete": (_compare, {"missing": "drop"}),
    "compare_pairwise": (_compare, {"missing": "pairwise"}),
    "stability_pearson": (_stability, {"missing": "pairwise"}),
    "stability_polychoric": (_stability, {"missing": "pairwise", "correlation": "polychoric"}),
}


def run(study: Study, settings: Settings) -> None:
    check_at_least(10, resamples=settings.resamples)
    check_at_least(3, items=settings.items)
    if unknown := [task for task in settings.tasks if task not in _TASKS]:
        raise squicx.InputError(f"There is no task {unknown[0]}. Choose from {', '.join(_TASKS)}.")
    answers = answers_for(settings.answers, settings.items, study.seed)
    for task in settings.tasks:
        study.once(task, _time, study, task, answers, settings.resamples)


def _time(study: Study, task: str, answers: Array, count: int) -> None:
    work, own = _TASKS[task]
    options = inputs.options(study, "solver", "backend", "tol", "threads", "seed") | own
    with warnings.catch_warnings(action="ignore", category=squicx.DataWarning):
        with stopwatch.warming_up(options):
            work(answers[:, :3], 10, options)
        timing = study.timed(partial(work, answers, count, options))
    study.add(task=task, **timing.row(), **timing.result)
    study.summary[f"{task}_seconds"] = timing.seconds
    study.converged &= timing.result["resamples"] == count


def draw(study: Study, settings: Settings) -> None:
    if study.rows:
        slowest = max(row["seconds"] for row in study.rows)
        said = f"With {settings.resamples:,} resamples, the slowest task takes {slowest:.1f} s."
        shown = columns(study.rows, "task resamples seconds structure_p_value cs_strength")
        study.conclude(said, shown, repeats=1)
