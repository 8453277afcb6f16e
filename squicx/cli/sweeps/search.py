"""A sweep whose jobs an optimising sweeper, such as Optuna, proposes batch by batch."""

import logging
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from hydra.core.utils import JobReturn, JobStatus

from squicx.cli.jobs import Plan
from squicx.cli.mpi import INDEPENDENT
from squicx.cli.sweeps import plugins
from squicx.cli.sweeps.runner import Runner
from squicx.errors import InputError


class _Ended(BaseException):
    """Carries our own error, or an interruption, past the sweeper's handlers."""


def search(plan: Plan, runner: Runner) -> None:
    """A seeded sweeper proposes the same jobs again. So it resumes, and so ranks agree."""
    assert plan.sweep is not None
    with TemporaryDirectory() as scratch, _quiet_and_seeded(plan.config.seed):
        config = plan.sweep.config(Path(scratch))
        config.hydra.launcher = {"_target_": _BASIC}
        own = config.hydra.sweeper
        if "params" in own:
            own.params = None
        if "seed" in own.get("sampler", {}) and own.sampler.seed is None and not own.get("storage"):
            own.sampler.seed = plan.config.seed
        sweeper = plugins.instantiated("sweeper", config, None)
        logging.getLogger("optuna").setLevel(logging.WARNING)
        # Hydra's own plugins wrap the object that does the work.
        getattr(sweeper, "sweeper", sweeper).launcher = _Trials(plan, runner)
        try:
            sweeper.sweep(plan.search_space)
        except _Ended as end:
            if end.__cause__ is not None:
                raise end.__cause__ from None
        except Exception as error:
            raise plugins.refusal("sweeper", error) from error
        for file in Path(scratch).iterdir():
            if file.is_file():
                runner.results.files[file.name] = file.read_bytes()


_BASIC = "hydra._internal.core_plugins.basic_launcher.BasicLauncher"


class _Trials:
    """The launcher that the sweeper sees."""

    def __init__(self, plan: Plan, runner: Runner) -> None:
        self._plan, self._runner = plan, runner

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        batch = dict(enumerate(map(list, job_overrides), initial_job_idx))
        try:
            values = self._values(batch)
        except Exception as error:
            raise _Ended from error
        return [
            JobReturn(overrides=overrides, status=JobStatus.COMPLETED, _return_value=value)
            for overrides, value in zip(batch.values(), values, strict=True)
        ]

    def _values(self, batch: dict[int, list[str]]) -> list[float]:
        plan, runner, team = self._plan, self._runner, self._plan.team
        assert plan.sweep is not None
        with team.together():
            team.check_same("trials", str(batch), INDEPENDENT)
            entries = [plan.trial(number, overrides) for number, overrides in batch.items()]
        runner.run(runner.prepare(entries))
        if runner.is_interrupted:
            raise _Ended
        with team.together():
            values = [runner.results.objective(k) if team.rank == 0 else None for k in batch]
            values = team.meet("objective", values)[0]
        if all(value is None for value in values) and runner.results.is_hopeless:
            raise InputError("None of the first trials gave a result, so the search has ended.")
        # A trial without a result must not end the search, and should steer it away.
        worst = -math.inf if plan.sweep.is_maximising else math.inf
        return [worst if value is None else value for value in values]


@contextmanager
def _quiet_and_seeded(seed: int) -> Iterator[None]:
    """Optuna's grid sampler has no seed of its own, and Optuna prints to the terminal."""
    state, logger = random.getstate(), logging.getLogger("optuna")
    level = logger.level
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)
        logger.setLevel(level)
