"""What it costs to choose the penalty.

A path is set against the slowest of its penalties fitted alone, at the same kkt. `difference` is
the largest gap between its answers and those fitted alone, as a share of the largest entry.
Cross-validation trains on the first four fifths of the rows, and `held_out` is the log-likelihood
of the rest.
A peer is stopped at `cutoff` times squicx's time, and its ratio is then a lower bound. The task
`files` times the whole command, with its start and its loading of kernels.
"""

import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import squicx
from squicx.protocol.types import Array
from squicx_experiments import isolation, stopwatch, workloads
from squicx_experiments.benchmarks import judge
from squicx_experiments.benchmarks.peer_programs import find_peers
from squicx_experiments.findings import columns, fewest_repeats, span
from squicx_experiments.stopwatch import timed
from squicx_experiments.study import Study

_PATH_LENGTH = 10
_WARM_UP_VARIABLES = 200
_STARS_SCRIPT = Path(__file__).parent / "peer_scripts" / "stars.R"
_SHARED = ("solver", "backend", "tol", "threads", "seed")


@dataclass(frozen=True)
class Settings:
    paths: list[str]
    cv: list[str]
    stars: list[str]
    stars_alphas: list[float]
    subsamples: int
    files: list[str]
    cutoff: float | None
    repeats: int


def run(study: Study, settings: Settings) -> None:
    if settings.repeats < 1:
        raise squicx.InputError("repeats must be 1 or more.")
    tasks = {"paths": _path, "cv": _cross_validation, "stars": _stars, "files": _whole_command}
    for task, measure in tasks.items():
        for name in getattr(settings, task):
            add = partial(study.add, task=task, workload=name)
            if reason := workloads.why_missing(name):
                add(status="skipped", detail=reason)
            else:
                study.once((task, name), measure, study, settings, name, add)


def _options(study: Study) -> dict[str, Any]:
    return {name: study.options[name] for name in _SHARED} | {"penalize_diagonal": True}


def _facts(fit: squicx.Fit) -> dict[str, Any]:
    return {"backend": fit.backend, "alpha": fit.alpha, "kkt": fit.kkt, "edges": fit.n_edges}


def _path(study: Study, settings: Settings, name: str, add: Callable[..., None]) -> None:
    samples, last, _ = workloads.load(name)
    options = _options(study)
    # The tiny budget ends it after its second penalty.
    top = squicx.path(samples, max_degree=1e-9, **options).alphas[0]
    alphas = np.geomspace(top, last, _PATH_LENGTH).tolist()
    with stopwatch.warming_up(options):  # Every size of component has its kernels.
        squicx.path(samples, alphas, **options)
    each = [timed(partial(squicx.glasso, samples, alpha, **options)) for alpha in alphas]
    slowest = alphas[int(np.argmax([timing.seconds for timing in each]))]
    hardest = timed(partial(squicx.glasso, samples, slowest, **options), settings.repeats)
    whole = timed(partial(squicx.path, samples, alphas, **options), settings.repeats)
    path, alone = whole.result, [timing.result.precision for timing in each]
    loading = {"compile_seconds": sum(timing.compile_seconds for timing in (*each, hardest))}
    add(program="hardest fit", status="ok", **hardest.row() | loading, **_facts(hardest.result))
    row = _facts(path[-1]) | {
        "kkt": max(fit.kkt for fit in path),
        "difference": max(map(judge.difference, alone, (fit.precision for fit in path))),
    }
    ratio = study.summary[f"path_over_hardest_fit_{name}"] = whole.seconds / hardest.seconds
    add(program="path", status="ok", **whole.row(), **row, ratio=ratio)
    study.converged &= all(fit.converged for fit in path)


def _estimator(options: dict[str, Any] | None) -> Any:
    """Ours with these options, or else scikit-learn's."""
    if options is not None:
        from squicx.estimators import GraphicalLassoCV

        return GraphicalLassoCV(**options)
    from sklearn import covariance

    return covariance.GraphicalLassoCV()


def _warmed_up(name: str, options: dict[str, Any] | None) -> Array:
    samples, estimator = workloads.load(name).samples, _estimator(options)
    if options is not None:
        with stopwatch.warming_up(options):
            estimator.set_params(n_refinements=1, cv=2).fit(samples[:, :_WARM_UP_VARIABLES])
    return samples


def _fit_and_score(samples: Array, options: dict[str, Any] | None) -> dict[str, Any]:
    train, test = np.split(samples, [len(samples) * 4 // 5])
    with warnings.catch_warnings(action="ignore"):
        timing = timed(partial(_estimator(options).fit, train), retries=2 if options else 0)
    fitted = timing.result
    ran = {"backend": fitted.fit_.backend} if options else {}
    return ran | timing.row() | {"alpha": fitted.alpha_, "held_out": fitted.score(test)}


def _cross_validation(
    study: Study, settings: Settings, name: str, add: Callable[..., None]
) -> None:
    def measure(options: dict[str, Any] | None, **limits: Any) -> dict[str, Any]:
        prepare = partial(_warmed_up, name, options)
        return study.measure(_fit_and_score, options, prepare=prepare, **limits)

    ours = measure({key: study.options[key] for key in ("solver", "backend", "threads")})
    add(program="squicx", **ours)
    study.converged &= ours["status"] == "ok"
    if ours["status"] == "ok":
        theirs = measure(None, max_seconds=_limit(settings, ours["seconds"]))
        _add_peer(study, add, f"cv_speedup_{name}", "scikit-learn", theirs, ours["seconds"])


def _stars(study: Study, settings: Settings, name: str, add: Callable[..., None]) -> None:
    samples, grid = workloads.load(name).samples, sorted(settings.stars_alphas, reverse=True)
    options = _options(study)
    options.update(standardize=True, alphas=grid, extend=False)
    with stopwatch.warming_up(options):
        squicx.select(samples[:, :_WARM_UP_VARIABLES], "stars", subsamples=2, **options)
    choose = partial(squicx.select, samples, "stars", subsamples=settings.subsamples, **options)
    seconds = (timing := timed(choose)).seconds
    add(program="squicx", status="ok", **timing.row(), **_facts(timing.result.fit))
    if (huge := find_peers().get("huge")) is None:
        add(program="huge", status="skipped", detail="R with the package huge is not installed.")
        return
    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        given, answer = Path(folder, "samples"), Path(folder, "answer")
        np.ascontiguousarray(samples.T, float).tofile(given)
        words = (_STARS_SCRIPT, given, answer, *samples.shape, settings.subsamples, *grid)
        command = [huge.command[0], *map(str, words)]
        limit = _limit(settings, seconds)
        row = isolation.watch(command, max_seconds=limit, threads=study.config.threads)
        if row["status"] == "ok":
            row["alpha"] = float(answer.read_text())
    _add_peer(study, add, f"stars_speedup_{name}", "huge", row, seconds)


def _limit(settings: Settings, seconds: float) -> float | None:
    return None if settings.cutoff is None else settings.cutoff * seconds


def _add_peer(
    study: Study, add: Callable[..., None], key: str, peer: str, row: dict[str, Any], ours: float
) -> None:
    if row["status"] in ("ok", "max_seconds"):
        row["ratio"] = study.summary[key] = row["seconds"] / ours
    if row["status"] == "max_seconds":
        study.notes.append(f"{peer} was stopped before it had finished: {key} is a lower bound.")
    add(program=peer, **row)


def _whole_command(study: Study, settings: Settings, name: str, add: Callable[..., None]) -> None:
    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        file, out = Path(folder, f"{name}.npy"), Path(folder, "out")
        np.save(file, workloads.load(name).samples)
        command = [sys.executable, "-m", "squicx", str(file), f"out={out}", *_backend_words(study)]
        # The whole command is what a user waits for, so here its loading of kernels counts.
        env = {"SQUICX_COMPILE": os.environ.get("SQUICX_COMPILE", "")}
        watch = partial(isolation.watch, command, threads=study.config.threads, env=env)
        timing = timed(watch, retries=0)
        seconds, row = timing.seconds, timing.result
        if row["status"] == "ok":
            summary = json.loads((out / "summary.json").read_text())
            row |= {key: summary[key] for key in ("backend", "alpha", "kkt", "edges")}
            study.notes.append(f"{name}: {summary['selection']['reason']}")
    add(program="squicx", **row | {"seconds": seconds})
    study.summary[f"command_seconds_{name}"] = seconds
    study.converged &= row["status"] == "ok"


def _backend_words(study: Study) -> list[str]:
    choice = dict(study.config.backend)
    words = [] if "_target_" in choice else [f"backend={choice.pop('name')}"]
    return words + [f"backend.{key}={json.dumps(value)}" for key, value in choice.items()]


def draw(study: Study, settings: Settings) -> None:
    said = []
    for program, words in (
        (
            "path",
            f"A path of {_PATH_LENGTH} penalties takes {{}} times as long as its hardest fit.",
        ),
        ("scikit-learn", "scikit-learn's cross-validation takes {} times as long as ours."),
        ("huge", "huge's StARS takes {} times as long as ours."),
    ):
        if rows := [row for row in study.rows if row.get("program") == program and "ratio" in row]:
            bound = "" if all(row["status"] == "ok" for row in rows) else "at least "
            said.append(words.format(bound + span(row["ratio"] for row in rows)))
    shown = columns(study.rows, "task workload program status seconds ratio alpha edges")
    study.conclude(" ".join(said), shown, repeats=fewest_repeats(study.rows))
