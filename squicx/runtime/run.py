"""One computation's threads, limits, timings and progress."""

import math
import signal
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property
from typing import Any, Self, TypeVar

from numpy.typing import NDArray

from squicx.errors import DataWarning
from squicx.runtime.interrupts import Interrupts, handled
from squicx.runtime.memory import available_memory, parse_size
from squicx.runtime.progress import Progress
from squicx.runtime.status import Status
from squicx.runtime.team import Solo, share_out
from squicx.runtime.threads import default_threads, limit_blas_here, single_threaded_blas

Item = TypeVar("Item")
Result = TypeVar("Result")

NO_THREAD = (
    "The system would not start another thread. Lower threads, or raise its limit on processes "
    "or address space (ulimit -u and -v)."
)


class Stopped(Exception):
    """A limit or the user ended the run. `status` is the fit's status."""

    def __init__(self, status: str, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status, self.detail = Status(status), detail


class Run:
    """Enter it with `with`. Inside, BLAS has one thread and a first Ctrl-C only sets a flag.

    Kernels release the GIL and go on the run's own pool: numba's OpenMP layer kills a forked
    child, and its workqueue layer aborts under two Python threads.
    """

    team = Solo()

    def __init__(
        self,
        threads: int | None = None,
        max_seconds: float | None = None,
        max_memory: float | str | None = None,
        progress: bool = False,
    ) -> None:
        self.threads = default_threads() if threads is None else threads
        self.timings: dict[str, float] = defaultdict(float)
        self.started = time.perf_counter()
        self._deadline = self.started + (math.inf if max_seconds is None else max_seconds)
        self.max_memory = math.inf if max_memory is None else parse_size(max_memory)
        self._wants_progress = progress
        self._progress: Progress | None = None
        self._pool: ThreadPoolExecutor | None = None
        self._interrupts = Interrupts()
        self._local = threading.local()
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        self._exit.enter_context(single_threaded_blas())
        # SIGTERM must go on ending a program of the user's, unless that made it a Ctrl-C.
        self._interrupts = self._exit.enter_context(handled(signal.default_int_handler))
        self._interrupts.is_held = True
        if self._wants_progress:
            self._progress = Progress()
            self._exit.callback(self._progress.close)
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
        self._exit.close()

    @cached_property
    def memory(self) -> float:
        """Bytes that the computation may allocate."""
        return min(self.max_memory, available_memory())

    def fits(self, size: float) -> bool:
        # Asking the system takes longer than a small fit.
        return size <= min(self.max_memory, 2**24) or size <= self.memory

    @property
    def stop_status(self) -> Status | None:
        if self._interrupts.has_come:
            return Status.INTERRUPTED
        return Status.MAX_SECONDS if time.perf_counter() > self._deadline else None

    def check(self) -> None:
        """Raise `Stopped` if time is up or the user pressed Ctrl-C."""
        if status := self.stop_status:
            raise Stopped(status)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`work` on each item, on the run's threads. A nested call stays on its own thread."""
        items = list(items)
        if self.threads == 1 or len(items) < 2 or getattr(self._local, "is_mapping", False):
            return [work(item) for item in items]
        results: dict[int, Result] = {}
        queue = list(enumerate(items))[::-1]

        def drain() -> None:
            self._local.is_mapping = True
            try:
                while task := _pop(queue):
                    results[task[0]] = work(task[1])
            finally:
                queue.clear()  # After a failure, the other threads take nothing new.
                self._local.is_mapping = False

        others = self._start(drain, min(self.threads, len(items)) - 1)
        try:
            drain()
        finally:
            started = [other for other in others if not other.cancel()]
            wait(started)
        for other in started:
            other.result()
        return [results[index] for index in range(len(items))]

    def _start(self, work: Callable[[], None], count: int) -> list[Future[None]]:
        self._pool = self._pool or ThreadPoolExecutor(self.threads - 1, "squicx", limit_blas_here)
        started: list[Future[None]] = []
        try:
            for _ in range(count):
                started.append(self._pool.submit(work))
        except RuntimeError as error:
            self.use_fewer_threads(len(started) + 1, error)
        return started

    def use_fewer_threads(self, count: int, error: Exception) -> None:
        """Go on with `count` threads if the error is the system's refusal of another one."""
        if not is_thread_refusal(error):
            raise error
        self.threads = count
        message = f"{NO_THREAD} The run goes on with {count}."
        warnings.warn(message, DataWarning, stacklevel=1)

    def share(
        self,
        work: Callable[[Any], list[Result]],
        items: NDArray,
        costs: NDArray,
        fetch: Callable[[NDArray], Any] = lambda items: items,
    ) -> list[Result]:
        """Divide `items` among the ranks by their costs. Every rank gets the results of all.

        All ranks call `fetch` together, each with its own items. Then each works alone on what
        it fetched.
        """
        if self.team.size > 1:
            items = items[share_out(costs, self.team.size) == self.team.rank]
        fetched = fetch(items)
        with self.alone():
            results = work(fetched) if len(items) else []
        return [result for theirs in self.team.gather(results) for result in theirs]

    def alone(self) -> AbstractContextManager[None]:
        """Work that differs between the ranks. If one is stopped in it, all raise `Stopped`."""
        return nullcontext()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the time inside under `name`, less that of the phases nested in it.

        Only the thread that owns the run counts, so that the phases add up to the wall time.
        """
        if threading.current_thread().name.startswith("squicx_"):
            yield
            return
        outer = getattr(self._local, "phase", None)
        self._local.phase, started = name, time.perf_counter()
        try:
            yield
        finally:
            seconds = time.perf_counter() - started
            self.timings[name] += seconds
            if outer is not None:
                self.timings[outer] -= seconds
            self._local.phase = outer

    def report(self, phase: str, done: float | None = None, kkt: float | None = None) -> None:
        """Show progress. `done` is the finished share of the phase, from 0 to 1."""
        if self._progress is not None:
            self._progress.update(phase, done, kkt)


def is_thread_refusal(error: BaseException) -> bool:
    """A pool may fail again as it cleans up, which hides the first error."""
    return any("can't start new thread" in str(each) for each in (error, error.__context__))


def _pop(queue: list[Item]) -> Item | None:
    try:
        return queue.pop()
    except IndexError:
        return None


def spans(count: int, width: int) -> list[tuple[int, int]]:
    """Consecutive (start, stop) ranges of at most `width` that cover `count`."""
    return [(start, min(start + width, count)) for start in range(0, count, width)]
