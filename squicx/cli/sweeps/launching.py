"""Jobs handed to one of Hydra's launchers, and their results as they come in."""

import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import psutil

from squicx.cli.config import Job
from squicx.cli.hydra_keys import Sweep
from squicx.cli.sweeps import plugins
from squicx.cli.sweeps.attempt import without_results
from squicx.cli.sweeps.board import Board, Result
from squicx.cli.sweeps.worker import Label, Task
from squicx.errors import InputError
from squicx.report.aggregate import SEEDS
from squicx.runtime.interrupts import Interrupts
from squicx.runtime.memory import available_memory
from squicx.runtime.threads import default_threads

_POLL_SECONDS = 0.1
_DIED = "A worker ended without a result, as when the system kills it for want of memory."
_TIMED_OUT = "The job passed hydra.launcher.timeout. With max_seconds it would keep its answer."
_CAUSES = {"TerminatedWorkerError": _DIED, "UncompletedJobError": _DIED, "TimeoutError": _TIMED_OUT}

Jobs = dict[int, Job]
Deliver = Callable[[int, Result], None]


def count_workers(sweep: Sweep, jobs: list[Job]) -> int:
    """How many jobs run at once."""
    name, launcher, sweeper = sweep.launcher_name, sweep.launcher, sweep.sweeper
    limits = [sweeper.get(key) for key in ("n_jobs", "n_trials", "max_batch_size")]
    most = min(filter(None, [*limits, None if sweep.is_search else len(jobs)]), default=sys.maxsize)
    if name == "basic" or not sweep.is_local:
        return 1 if name == "basic" else most
    cores, each = default_threads(), max(job.config.threads or 1 for job in jobs)
    if name == "submitit_local":  # By itself it would start every job at once.
        return max(1, min(most, cores // (launcher["cpus_per_task"] or each)))
    asked = launcher["n_jobs"]
    return max(1, min(most, asked if asked > 0 else (cores + 1 + asked) // each))


class Launcher:
    """Runs batches of jobs. The plugin waits in a thread, so that this one can follow them."""

    def __init__(self, sweep: Sweep, folder: Path, workers: int, signals: Interrupts) -> None:
        self._sweep, self._folder, self._workers, self._signals = sweep, folder, workers, signals
        self._name, self._is_local = sweep.launcher_name, sweep.is_local
        share = max(1, default_threads() // workers) if self._is_local else None
        self._cores = sweep.launcher.get("cpus_per_task") or share
        self._board: Board | None = None
        self._is_left_running = False

    def close(self) -> None:
        if self._board is not None and not self._is_left_running:
            self._board.remove()

    def run(self, jobs: Jobs, deliver: Deliver) -> None:
        with _explaining(self._folder):
            board = self._board = self._board or Board.make(self._folder)
            for number, job in jobs.items():
                board.offer(number, self._with_share(job))
        left, suspects = dict(jobs), list[int]()
        while left and not self._signals.has_come:
            count = self._workers if self._name == "submitit_local" else len(left)
            numbers = [suspects.pop(0)] if suspects else [*left][:count]
            ended, lost, cause = self._launch(board, {k: left[k] for k in numbers}, deliver)
            if len(lost) > 1 and self._name == "joblib":
                # One worker's death ends them all, so each of their jobs gets a turn alone.
                suspects, lost = sorted(lost), set()
                board.put_back(suspects)
            for number in sorted(lost):
                deliver(number, Result(without_results("failed", cause), errors=f"squicx: {cause}"))
            left = {number: job for number, job in left.items() if number not in ended | lost}

    def _with_share(self, job: Job) -> Job:
        """Where a job sets no limit of its own, it gets its share of this machine."""
        config, launcher = job.config, self._sweep.launcher
        memory: float | str | None = None
        if self._is_local:
            memory = (launcher.get("mem_gb") or 0) * 2**30 or available_memory() // self._workers
        threads, memory = config.threads or self._cores, config.max_memory or memory
        return replace(
            job, config=replace(config, progress=False, threads=threads, max_memory=memory)
        )

    def _launch(self, board: Board, jobs: Jobs, deliver: Deliver) -> tuple[set[int], set[int], str]:
        """Returns the jobs that have ended, those whose worker is gone, and why it is."""
        errors: list[BaseException] = []
        thread = threading.Thread(target=self._call, args=(board, jobs, errors), daemon=True)
        thread.start()
        ended: set[int] = set()
        is_waiting = True
        while is_waiting:
            thread.join(_POLL_SECONDS)
            is_waiting = thread.is_alive()
            if self._signals.has_come:
                board.close()
            for number in sorted(board.numbers("done") & jobs.keys() - ended):
                ended.add(number)
                deliver(number, board.result(number))
            if self._signals.has_come and not self._is_local:  # Its queue may take hours.
                is_waiting &= bool(board.numbers("taken") & jobs.keys() - ended)
        if self._signals.has_come or len(ended) == len(jobs):
            return ended, set(), ""
        lost = board.numbers("taken") & jobs.keys() - ended
        error = errors[0] if errors else RuntimeError("it returned without running its jobs")
        if not (lost or ended):
            raise plugins.refusal("launcher", error) from error
        if not self._is_local:
            self._is_left_running = True
            raise InputError(
                f"{plugins.refusal('launcher', error)} The other jobs go on. Once they have ended, "
                "run the same command with resume=true."
            ) from error
        kind = type(error).__name__
        return ended, lost, _CAUSES.get(kind, f"{kind}: {error}")

    def _call(self, board: Board, jobs: Jobs, errors: list[BaseException]) -> None:
        config, labels = self._sweep.config(self._folder), None
        if self._name == "joblib":
            config.hydra.launcher.n_jobs = self._workers
            labels = {number: _label(job) for number, job in jobs.items()}
            if config.hydra.launcher.batch_size == "auto":
                config.hydra.launcher.batch_size = "1"
        task = Task(board, Path.cwd())
        if self._is_local:
            task = Task(board, Path.cwd(), self._workers, self._cores, os.getpid(), labels)
        tickets = [plugins.ticket(number, slot) for slot, number in enumerate(jobs)]
        try:
            if self._is_local:
                _shield_children()
            launcher = plugins.instantiated("launcher", config, task)
            try:
                returned = launcher.launch(tickets, initial_job_idx=min(jobs))
            finally:
                if self._name == "submitit_local":
                    _await_controllers()
            for each in returned:
                _ = each.return_value  # It raises the task's error.
        except BaseException as error:
            errors.append(error)


def _label(job: Job) -> Label:
    texts = [text for key, text in job.swept.items() if key not in SEEDS]
    numbers = tuple(text for text in texts if re.fullmatch(r"[\d.e+-]+", text))
    return tuple(text for text in texts if text not in numbers), numbers


def _shield_children() -> None:
    """A terminal signals every process, which would break a worker between two jobs.

    Children inherit this thread's mask, and learn of the signal through the board.
    """
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        from joblib.externals.loky.backend import resource_tracker as lokys_tracker

        # Each lifts the mask as it starts.
        resource_tracker.ensure_running()
        lokys_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})


def _await_controllers() -> None:
    """submitit gives up at the first job that fails, while the others are still running."""

    def is_running(child: psutil.Process) -> bool:
        with suppress(psutil.Error):
            return "submitit.local._local" in " ".join(child.cmdline())
        return False

    while any(map(is_running, psutil.Process().children())):
        time.sleep(_POLL_SECONDS)


@contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write into {folder}: {error.strerror}. Make room, or name another folder."
        ) from error
