"""A job that is one fit: read, choose the penalty, solve, resample, write."""

import warnings
from dataclasses import replace
from typing import Any

from squicx.cli import data
from squicx.cli.analysis import Findings
from squicx.cli.config import Job, Outcome
from squicx.cli.ledger import forget_study, record_file
from squicx.cli.record import config_file, provenance
from squicx.cli.slicing import load_slice
from squicx.cli.steps import take_inputs, timed
from squicx.cli.terminal import overheard_warnings, say, show_pairs
from squicx.datasets.scores import average_precision, recovery, some_errors
from squicx.errors import ConvergenceWarning, DataWarning
from squicx.io.atomic import check_folder
from squicx.io.results import (
    RESULT_FILES,
    STABILITY_FILES,
    bootstrap_facts,
    stability_facts,
    stability_files,
    write_results,
)
from squicx.problem.penalty import penalty_level
from squicx.report.words import tests_text
from squicx.runtime.threads import single_threaded_blas

# The most variables for `spectral` and `kl`, which would take longer than a larger fit itself.
_ALL_ERRORS_ALONE, _ALL_ERRORS_IN_A_SWEEP = 1000, 5000
_EMPTY_AT_ALPHA = "The graph is empty. Try a smaller alpha, or leave it out to have one chosen."
# The choice's own advice is in Python's terms.
_EMPTY_BY_CHOICE = (
    "On the command line, write correlation=spearman for outliers, selection.degree=4 for a "
    "target, or a file's dataset.top for fewer variables. selection.gamma=0, select=cv and "
    "select=stars are laxer, and let chance edges in."
)
_EMPTY_BY_TESTS = "These data cannot be told from noise. Try a larger fdr, or fewer variables."
_LABELS = (
    "dataset.labels has no effect on a fit: all classes are pooled. To remove their differences "
    "first, add covariates=labels. A network for each class takes a joint fit, "
    "or a fit of each class alone."
)


def run(job: Job) -> Outcome:
    with job.team.together(), overheard_warnings() as heard:
        return _run(job, heard)


def _run(job: Job, heard: list[str]) -> Outcome:
    config = job.config
    if job.is_root:
        wanted = STABILITY_FILES if config.stability else ()
        check_folder(job.out, [*RESULT_FILES, *wanted, "config.yaml"])
    job.team.meet("folder")  # So that no rank reads for long, only to be refused.
    loaded = data.load(config) if job.comm is None else load_slice(config, job.team)
    if job.is_root:
        say("\n".join(loaded.description))
    alpha, doubts = take_inputs(job, loaded, team=job.team)
    found, times = timed(job, lambda plan: plan.run(loaded.for_fit, alpha, loaded.covariates))
    fit = found.fit
    if config.dataset.get("labels") is not None and not loaded.covariates:
        fit.notes.append(_LABELS)
    for message in found.complaints:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    for message in fit.warnings:
        warnings.warn(message, DataWarning, stacklevel=1)
    scores = {} if loaded.truth is None or not job.is_root else _scores(job, found, loaded.truth)
    run_status = "done" if found.status == "converged" else found.status
    row = _row(found) | times | scores
    if job.place is not None:
        row["parallel"] = job.place.is_parallel
    outcome = Outcome(run_status, [row], " ".join(loaded.description))
    if job.is_root:
        extras: dict[str, Any] = (
            stability_facts(found.stability)
            | scores
            | times
            | {"data": outcome.data}
            | provenance(job)
        )
        if job.place is not None and job.place.is_parallel:
            extras |= {"parallel": True, "threads": config.threads, "max_memory": config.max_memory}
        extras |= {"data_name": data.name_of(config), "run_status": run_status}
        extras |= bootstrap_facts(found.resampling)
        write_results(
            replace(fit, warnings=[*dict.fromkeys([*doubts, *heard, *fit.warnings])]),
            job.out,
            summary=extras,
            command=job.command,
            groups=loaded.groups,
            annotations=loaded.annotations,
            scores=found.choice,
            tests=found.tests,
            files=config_file(job) | record_file(job, outcome) | stability_files(found.stability),
        )
        forget_study(job.out)
        _show(job, found, row)
    return outcome


def _scores(job: Job, found: Findings, truth: Any) -> dict[str, float]:
    fit, most = found.fit, _ALL_ERRORS_ALONE if job.place is None else _ALL_ERRORS_IN_A_SWEEP
    scores = recovery(fit, truth)._asdict()
    # With one thread, the last digits are the same however the sweep is run.
    with single_threaded_blas():
        is_small = len(fit.names) <= most and found.status != "interrupted"
        scores |= some_errors(fit, truth, is_whole=is_small)
    return scores | (
        {"average_precision": average_precision(found.path, truth)} if found.path else {}
    )


def _row(found: Findings) -> dict[str, Any]:
    fit = found.fit
    return {
        **{name: getattr(fit, name) for name in ("method", "solver", "backend")},
        "n": fit.n_samples,
        "p": len(fit.names),
        **({"fdr": found.tests["fdr"]} if found.tests else {"alpha": penalty_level(fit.alpha)}),
        "edges": fit.n_edges,
        **fit.factor_facts,
        **({"noise_edges": found.choice.noise_edges} if found.choice else {}),
        **{
            f"cs_{name}": cs for name, cs in (found.stability.cs if found.stability else {}).items()
        },
        "status": found.status,
        **{name: getattr(fit, name) for name in ("kkt", "n_iter")},
    }


def _show(job: Job, found: Findings, row: dict[str, Any]) -> None:
    fit, choice = found.fit, found.choice
    for sentence in [*fit.notes, *([] if choice is None else [choice.reason])]:
        say(sentence)
    if found.tests.get("status") == "finished":
        say(tests_text(fit, found.tests))
    if found.status == "converged" and fit.n_edges == 0 and len(fit.names) > 1:
        say(_EMPTY_BY_TESTS if found.tests else _EMPTY_BY_CHOICE if choice else _EMPTY_AT_ALPHA)
    show_pairs(row)
    say(f"Results are in {job.out}. Open {job.out / 'report.html'}")
