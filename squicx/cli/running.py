"""One job, whether a fit or a study."""

from importlib import import_module

from squicx.cli.config import Job, Outcome


def run_job(job: Job) -> Outcome:
    # The studies are built on this package, so it finds their runner only by name.
    module = "squicx.cli.fitting" if job.config.study is None else "squicx_experiments.runner"
    return import_module(module).run(job)
