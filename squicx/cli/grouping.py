"""A job that fits several groups at once: read, cut, choose the penalties, solve, write."""

import warnings
from dataclasses import replace
from typing import Any

from squicx.cli import data
from squicx.cli.analysis import joint_criterion
from squicx.cli.config import Job, Outcome
from squicx.cli.ledger import forget_study, record_file
from squicx.cli.record import config_file, provenance
from squicx.cli.steps import take_inputs, timed
from squicx.cli.terminal import say, show_pairs
from squicx.errors import ConvergenceWarning, DataWarning, InputError
from squicx.grouped.api import fit_groups
from squicx.io.atomic import check_folder
from squicx.io.joint import JOINT_FILES, write_joint
from squicx.joint_fit import JointFit
from squicx.problem.groups import Groups, as_groups
from squicx.problem.penalty import penalty_level
from squicx.problem.samples import listed


def run(job: Job) -> Outcome:
    with job.team.together():
        return _run(job)


def _run(job: Job) -> Outcome:
    config = job.config
    if job.is_root:
        check_folder(job.out, [*JOINT_FILES, "groups/0/fit.json", "config.yaml"])
    job.team.meet("folder")
    loaded = data.load(config)
    if job.is_root:
        say("\n".join(loaded.description))
    groups = _groups(job, loaded)
    alpha, earlier = take_inputs(job, loaded, with_labels=True)
    (joint, complaints), times = timed(
        job,
        lambda plan: fit_groups(groups, plan.method, plan.options, alpha, joint_criterion(config)),
    )
    for message in complaints:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    for message in joint.warnings:
        warnings.warn(message, DataWarning, stacklevel=1)
    row: dict[str, Any] = _row(joint) | times
    status = "done" if row["status"] == "converged" else row["status"]
    outcome = Outcome(status, [row], " ".join(loaded.description))
    if job.is_root:
        about = {"data": outcome.data, "data_name": data.name_of(config), "run_status": status}
        write_joint(
            replace(joint, warnings=[*earlier, *joint.warnings]),
            job.out,
            summary=times | about | provenance(job),
            files=config_file(job) | record_file(job, outcome),
            groups=loaded.groups,
            annotations=loaded.annotations,
        )
        forget_study(job.out)
        _show(job, joint, row)
    return outcome


def _groups(job: Job, loaded: data.Data) -> Groups:
    config = job.config
    if loaded.labels is None and config.window is None:
        raise InputError(
            f"method={config.method} needs groups. Name the column that has each row's, as in "
            "dataset.labels=arm, or cut the rows into windows, as in window=250."
        )
    is_by_labels = config.window is None or config.dataset.get("labels") is not None
    return as_groups(
        loaded.for_fit,
        loaded.labels if is_by_labels else None,
        window=config.window,
        step=config.step,
        covariates=loaded.covariates or config.covariates,
        missing=config.missing,
    )


def _row(joint: JointFit) -> dict[str, Any]:
    is_cut = joint.choice is not None and joint.choice.status != "finished"
    return {
        **{name: joint.settings[name] for name in ("method", "solver", "backend")},
        "n_groups": len(joint),
        "p": len(joint.names),
        "alpha": penalty_level(joint.alpha),
        "beta": joint.beta,
        "edges": joint.n_edges,
        **({"noise_edges": joint.choice.noise_edges} if joint.choice else {}),
        "status": joint.choice.status if joint.choice and is_cut else joint.status,
        "kkt": joint.kkt,
        "n_iter": joint.n_iter,
    }


def _show(job: Job, joint: JointFit, row: dict[str, Any]) -> None:
    for sentence in [*joint.notes, *([joint.choice.reason] if joint.choice else [])]:
        say(sentence)
    counts = (f"{fit.n_edges:,} in {group}" for group, fit in joint.items())
    say(f"Edges by group: {listed(counts, 12)}.")
    show_pairs(row)
    say(f"Results are in {job.out}. Open {job.out / 'report.html'}")
