"""A job that compares two groups: read, fit both, permute, write."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from squicx.cli import data
from squicx.cli.analysis import Analysis
from squicx.cli.config import Job, Outcome
from squicx.cli.ledger import forget_study, record_file
from squicx.cli.record import config_file, provenance
from squicx.cli.steps import take_inputs, timed
from squicx.cli.terminal import say, show_pairs
from squicx.comparison import Comparison
from squicx.errors import ConvergenceWarning, DataWarning, InputError
from squicx.io.atomic import check_folder
from squicx.io.comparison import COMPARISON_FILES, STATISTICS, write_comparison
from squicx.report.comparison import verdict


def run(job: Job) -> Outcome:
    config = job.config
    check_folder(job.out, [*COMPARISON_FILES, "first/fit.json", "second/fit.json", "config.yaml"])
    loaded = data.load(config)
    say("\n".join(loaded.description))
    if loaded.labels is None:
        raise InputError(
            "compare needs each row's group. Name the column that has it, as in dataset.labels=arm."
        )
    alpha, earlier = take_inputs(job, loaded, with_labels=True)
    (result, doubts, complaints), times = timed(job, partial(_compare, loaded, alpha))
    for message in doubts:
        warnings.warn(message, DataWarning, stacklevel=1)
    if complaints:
        warnings.warn(" ".join(complaints), ConvergenceWarning, stacklevel=1)
    row: dict[str, Any] = _row(result) | times
    status = "done" if row["status"] == "finished" else row["status"]
    outcome = Outcome(status, [row], " ".join(loaded.description))
    write_comparison(
        replace(result, warnings=[*earlier, *result.warnings]),
        job.out,
        summary=times | {"data": outcome.data, "run_status": status} | provenance(job),
        files=config_file(job) | record_file(job, outcome),
    )
    forget_study(job.out)
    for sentence in [*result.notes, verdict(result)]:
        say(sentence)
    show_pairs(row)
    say(f"Results are in {job.out}. Open {job.out / 'report.html'}")
    return outcome


def _compare(
    loaded: data.Data, alpha: Any, analysis: Analysis
) -> tuple[Comparison, list[str], list[str]]:
    assert analysis.permuting is not None
    return analysis.permuting.run(
        (loaded.for_fit, None, loaded.labels),
        analysis.method,
        replace(analysis.options, covariates=loaded.covariates or analysis.options.covariates),
        alpha,
        analysis.criterion,
    )


def _row(result: Comparison) -> dict[str, Any]:
    short = [fit.status for fit in (result.first, result.second) if not fit.converged]
    return {
        "method": result.first.method,
        "p": len(result.first.names),
        **{name: getattr(result, name) for name in ("permutations", *STATISTICS)},
        "status": short[0] if short and result.status == "finished" else result.status,
    }
