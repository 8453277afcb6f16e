"""One job, whether a fit, a comparison or a study."""

from importlib import import_module

from squicx.cli.config import Job, Outcome


def run_job(job: Job) -> Outcome:
    # The studies are built on this package, so it finds their runner only by name.
    own = "squicx.cli.comparing" if job.config.compare else "squicx.cli.fitting"
    module = own if job.config.study is None else "squicx_experiments.runner"
    return import_module(module).run(job)
