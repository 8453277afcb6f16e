"""What a launcher's process does with a job."""

import _thread
import io
import itertools
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil
from hydra.core.utils import env_override
from omegaconf import DictConfig

from squicx.cli.sweeps.attempt import attempt
from squicx.cli.sweeps.board import Board, Result
from squicx.cli.terminal import plain_warnings
from squicx.runtime import interrupts

_POLL_SECONDS = 0.2

# A job's swept values: the names, such as its solver's, and then the numbers but for the seed.
Label = tuple[tuple[str, ...], tuple[str, ...]]
# For each board, that of the job which this process ran last.
_last_label: dict[Board, Label] = {}


def next_job(labels: dict[int, Label], free: list[int], taken: set[int], last: Label | None) -> int:
    """Jobs that are alike need the same kernels, and each worker has to compile those it uses.

    So a worker stays with what it knows, and then turns to what no other has begun.
    """
    begun = {labels[number] for number in taken & labels.keys()}
    begun_names = {names for names, _ in begun}

    def distance(number: int) -> tuple[bool, ...]:
        label = labels[number]
        is_strange = last is None or label[0] != last[0]
        return label != last, is_strange, label[0] in begun_names, label in begun

    return min(free, key=distance)


@dataclass(frozen=True)
class Task:
    """The function that a launcher calls, once for each job.

    Attributes:
        cores: A worker's share of them, if it is on the sweep's machine.
        owner: The id of the sweep's process, if that is on the workers' machine.
        labels: Those of the jobs, where workers last from one to the next and so may choose.
    """

    board: Board
    directory: Path
    workers: int = 1
    cores: int | None = None
    owner: int | None = None
    labels: dict[int, Label] | None = None

    def __call__(self, ticket: DictConfig) -> None:
        if self.owner not in (None, os.getpid()):
            _end_with(self.owner)
            _keep_kernels()
            if "NPROC" not in os.environ:  # XLA sizes its threads by either, as it starts.
                os.environ.setdefault("PJRT_NPROC", str(self.cores))
        if not self.board.is_open or (number := self._take(ticket.job)) is None:
            return
        worker = _own_number(self.board) if self.labels else ticket.slot
        settings = {"SQUICX_WORKER": str(worker % self.workers)}
        if self.owner is not None and self.workers > 1:  # A cluster's processors may differ.
            settings["SQUICX_WORKER_CACHE"] = str(self.board.folder / "kernels")
        output, errors = io.StringIO(), io.StringIO()
        with (
            chdir(self.directory),
            env_override(settings),
            self._stopping() as signals,
            redirect_stdout(output),
            redirect_stderr(errors),
            plain_warnings(),
        ):
            outcome = attempt(self.board.job(number), signals)
            with suppress(FileNotFoundError):  # The sweep has gone, and the job has its record.
                self.board.report(number, Result(outcome, output.getvalue(), errors.getvalue()))

    def _take(self, number: int) -> int | None:
        if not self.labels:
            self.board.take(number)  # It has been taken before if Slurm has requeued it.
            return number
        while free := sorted(self.labels.keys() - (taken := self.board.numbers("taken"))):
            number = next_job(self.labels, free, taken, _last_label.get(self.board))
            if self.board.take(number):
                _last_label[self.board] = self.labels[number]
                return number
            if not self.board.is_open:
                break
        return None

    @contextmanager
    def _stopping(self) -> Iterator[interrupts.Interrupts]:
        """Closing the board acts as a Ctrl-C, and removing it as the second one."""
        if threading.current_thread() is not threading.main_thread():
            yield interrupts.Interrupts()
            return
        signal.signal(signal.SIGINT, signal.default_int_handler)
        is_over = threading.Event()

        def watch() -> None:
            is_told = False
            while not is_over.wait(_POLL_SECONDS):
                if not (is_told or signals.has_come or self.board.is_open):
                    is_told = True
                    _thread.interrupt_main()
                elif self.owner is not None and not self.board.folder.exists():
                    os._exit(130)

        with interrupts.handled(signal.default_int_handler, signal.SIG_DFL) as signals:
            signals.is_held = True
            (watcher := threading.Thread(target=watch, daemon=True)).start()
            try:
                yield signals
            finally:
                is_over.set()
                watcher.join()


@cache
def _own_number(board: Board) -> int:
    return next(k for k in itertools.count() if board.take(f"worker-{k}") or not board.is_open)


def _keep_kernels() -> None:
    """joblib replaces a worker that has grown by 300 MB, and has no setting for that.

    Libraries and compiled kernels take more, and the new worker would only load them again.
    """
    if loky := sys.modules.get("joblib.externals.loky.process_executor"):
        vars(loky)["_MAX_MEMORY_LEAK_SIZE"] = sys.maxsize


@cache
def _end_with(owner: int) -> None:
    """A worker that outlived a killed sweep would race the run that resumes it."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(owner)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
