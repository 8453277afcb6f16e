"""A job that is one fit: read, choose the penalty, solve, resample, write."""

import time
from typing import Any

import squicx
from squicx.cli import choices, data, mpi
from squicx.cli.config import Config, Job, Outcome
from squicx.cli.record import config_file, provenance
from squicx.cli.terminal import say, show_pairs
from squicx.datasets import recovery
from squicx.fit import Fit
from squicx.io.atomic import check_folder
from squicx.io.results import RESULT_FILES, write_results
from squicx.report.words import penalty_level

_EMPTY_AT_ALPHA = "The graph is empty. Try a smaller alpha, or leave it out to have one chosen."
# The choice's own advice is in Python's terms.
_EMPTY_BY_CHOICE = (
    "On the command line, write selection.gamma=0, select=cv, select=stars or selection.degree=4. "
    "If the data have outliers, try correlation=spearman."
)


def run(job: Job) -> Outcome:
    with mpi.together(job.comm):
        if job.is_root:
            check_folder(job.out, [*RESULT_FILES, "config.yaml"])
    config, options = job.config, choices.fit_options(job)
    loaded = data.load(config) if job.comm is None else mpi.load_slice(config, job.comm)
    if job.is_root:
        say("\n".join(loaded.description))
    started = time.perf_counter()
    fit, choice = _fit(config, loaded, options)
    statuses = [fit.status, "finished" if choice is None else choice.status]
    stability = None
    if config.bootstrap and "interrupted" not in statuses:
        stability = _bootstrap(config, loaded, fit, options, time.perf_counter() - started)
    scores = {} if loaded.truth is None else _recovery(fit, loaded.truth)
    row = _row(fit, time.perf_counter() - started) | scores
    if job.is_root:
        extras = scores | {"data": " ".join(loaded.description)} | provenance(job)
        if loaded.table is not None and loaded.table.warnings:
            extras["warnings"] = " ".join(loaded.table.warnings)
        if stability is not None:
            extras["resamples"] = stability.attrs["resamples"]
        write_results(
            fit,
            job.out,
            summary=extras,
            command=job.command,
            groups=loaded.groups,
            scores=choice,
            stability=stability,
            files=config_file(job),
        )
        _show(job, fit, choice, row)
    shortfalls = [status for status in statuses[::-1] if status not in ("converged", "finished")]
    return Outcome(shortfalls[0] if shortfalls else "done", [row])


def _fit(config: Config, loaded: data.Data, options: dict[str, Any]) -> tuple[Fit, Any]:
    """The fit, and the choice of its penalty if that was left to a criterion."""
    penalty = _penalty(config, loaded)
    alpha: Any = config.alpha if penalty is None else penalty
    if config.alpha is not None or config.graph_file is not None:
        solve = squicx.glasso if config.method == "glasso" else squicx.concord
        return solve(loaded.for_fit, alpha, **options), None
    settings: dict[str, Any] = (
        options | config.selection | {"method": config.method, "penalty": penalty}
    )
    choice = squicx.select(loaded.for_fit, str(config.select), **settings)
    return choice.fit, choice


def _penalty(config: Config, loaded: data.Data) -> Any:
    if config.graph_file is not None:
        from squicx.io.pairs import read_graph

        return read_graph(config.graph_file, loaded.names)
    if config.penalty_file is not None:
        from squicx.io.pairs import read_penalty

        return read_penalty(config.penalty_file, config.alpha or 0.0, loaded.names)
    return None


def _bootstrap(
    config: Config, loaded: data.Data, fit: Fit, options: dict[str, Any], spent: float
) -> Any:
    settings: dict[str, Any] = (
        options | config.resampling | {"resamples": config.bootstrap, "method": config.method}
    )
    settings.pop("checkpoint", None)
    if config.max_seconds is not None:
        settings["max_seconds"] = max(config.max_seconds - spent, 0.0)
    return squicx.bootstrap(loaded.for_fit, fit.alpha, **settings)


def _recovery(fit: Fit, truth: Any) -> dict[str, float]:
    f1, precision, recall = recovery(fit, truth)
    return {"f1": f1, "precision": precision, "recall": recall}


def _row(fit: Fit, seconds: float) -> dict[str, Any]:
    return {
        **{name: getattr(fit, name) for name in ("method", "solver", "backend")},
        "n": fit.n_samples,
        "p": len(fit.names),
        "alpha": penalty_level(fit.alpha),
        "edges": fit.n_edges,
        **{name: getattr(fit, name) for name in ("status", "kkt", "n_iter")},
        "seconds": seconds,
    }


def _show(job: Job, fit: Fit, choice: Any, row: dict[str, Any]) -> None:
    for sentence in [*fit.notes, *([] if choice is None else [choice.reason])]:
        say(sentence)
    if fit.converged and fit.n_edges == 0 and len(fit.names) > 1:
        say(_EMPTY_AT_ALPHA if choice is None else _EMPTY_BY_CHOICE)
    show_pairs(row)
    say(f"Results are in {job.out}. Open {job.out / 'report.html'}")
