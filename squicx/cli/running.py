"""One job, whether a fit, a joint fit, a comparison or a study."""

from importlib import import_module

from squicx import registry
from squicx.cli.config import Config, Job, Outcome


def run_job(job: Job) -> Outcome:
    # The studies are built on this package, so it finds their runner only by name.
    module = _own_module(job.config) if job.config.study is None else "squicx_experiments.runner"
    return import_module(module).run(job)


def _own_module(config: Config) -> str:
    if registry.look_up("method", config.method).takes_groups:
        return "squicx.cli.grouping"
    return "squicx.cli.comparing" if config.compare else "squicx.cli.fitting"
