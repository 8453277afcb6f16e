"""The one timing loop of all studies, and the timed fits of a measured process.

Of squicx it uses only what the first release had, and it imports nothing of the studies. So any
installation's Python can run it: `python stopwatch.py SAMPLES.npy CALL.json ANSWER.npz`.
"""

import inspect
import json
import os
import sys
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import squicx

# The file that a watched process creates when its timed part begins.
CLOCK = "SQUICX_CLOCK"
WARM_UP_VARIABLES = 6000

_SHORT_SECONDS, _MOST_REPEATS = 0.5, 200
# Up to this share of a call, loading is taken off its time. Past it, the call is made again.
_SMALL_SHARE = 0.05
# Imports are not seen by the clock of the kernels, and could matter in a call as short as this.
_BRIEF_SECONDS = 2.0
_COMPILERS = {"numba", "jax"}


class _Loading:
    """The time that this process has spent on compiling and loading kernels, on any thread."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []
        self._watched: set[str] = set()
        self._lock, self._claimed = threading.Lock(), 0.0

    def add(self, start: float, end: float) -> None:
        """Spans come as they end, and overlap: one kernel's compilation holds that of others."""
        with self._lock:
            while self._spans and self._spans[-1][1] >= start:
                before = self._spans.pop()
                start, end = min(start, before[0]), max(end, before[1])
            self._spans.append((start, end))

    def total(self) -> float:
        with self._lock:
            return sum(end - start for start, end in self._spans)

    def claim(self) -> float:
        """The seconds that no earlier timing has reported."""
        before, self._claimed = self._claimed, self.total()
        return round(self._claimed - before, 3)

    def watch(self) -> None:
        """Listen to the compilers that are imported. Importing one would add to the memory."""
        for name in (_COMPILERS & sys.modules.keys()) - self._watched:
            self._watched.add(name)
            (self._watch_jax if name == "jax" else self._watch_numba)()

    def _watch_jax(self) -> None:
        import jax

        def heard(event: str, start_time: float, end_time: float, **_: Any) -> None:
            if event.startswith("/jax/core/compile/"):
                self.add(start_time, end_time)

        jax.monitoring.register_event_time_span_listener(heard)

    def _watch_numba(self) -> None:
        from numba.core import event

        add, starts = self.add, defaultdict[int, list[float]](list)

        class Listener(event.Listener):
            def on_start(self, _: Any) -> None:
                starts[threading.get_ident()].append(time.time())

            def on_end(self, _: Any) -> None:
                if own := starts[threading.get_ident()]:
                    add(own.pop(), time.time())

        # It is held for reading a kernel from disk too.
        event.register("numba:compiler_lock", Listener())


_loading = _Loading()


class Timing(NamedTuple):
    """The last call's result, each call's times, and the loading since the timing before."""

    result: Any
    runs: list[dict[str, float]]
    compile_seconds: float

    @property
    def seconds(self) -> float:
        return self.row()["seconds"]

    def row(self) -> dict[str, Any]:
        """The times of the median call, with the range if there were several."""
        runs = sorted(self.runs, key=lambda run: run["seconds"])
        row: dict[str, Any] = runs[(len(runs) - 1) // 2] | {"compile_seconds": self.compile_seconds}
        if len(runs) > 1:
            row |= {"seconds_least": runs[0]["seconds"], "seconds_most": runs[-1]["seconds"]}
            row["repeats"] = len(runs)
        return row


def timed(
    work: Callable[[], Any],
    repeats: int = 1,
    *,
    parts: Callable[[Any], dict[str, float]] | None = None,
    at_least: float = 0.0,
    retries: int = 2,
    comm: Any = None,
) -> Timing:
    """Time `repeats` calls of `work`, and more until they have taken `at_least` seconds.

    No time includes compiling or loading kernels. A call that did much of that is made again, up
    to `retries` times, and otherwise it is subtracted. `parts` gives more times from a result.
    If `work` is collective, give its `comm`, so that all ranks call it equally often.
    """
    runs: list[dict[str, float]] = []
    result, spent, unwatched = None, 0.0, list[float]()
    while len(runs) < repeats or (spent < at_least and len(runs) < _MOST_REPEATS):
        result = None  # The last one must not count towards this one's memory.
        _loading.watch()
        modules, loading = {*sys.modules}, _loading.total()
        start_clock()
        started = time.perf_counter()
        with _compiled():
            result = work()
        seconds = time.perf_counter() - started
        loading, imported = _loading.total() - loading, sys.modules.keys() - modules
        is_unseen = bool(imported & _COMPILERS)
        is_cold = is_unseen or loading > _SMALL_SHARE * seconds
        is_cold |= bool(imported) and seconds < _BRIEF_SECONDS
        if retries and (is_cold if comm is None else any(comm.allgather(is_cold))):
            retries -= 1
            if is_unseen:
                unwatched.append(seconds - loading)
            continue
        runs.append({"seconds": max(seconds - loading, 0.0)} | (parts(result) if parts else {}))
        spent += seconds
    # Nobody listens to a compiler that a call imports, so what it took longer stands for that.
    warm = min((run["seconds"] for run in runs), default=0.0)
    unheard = sum(max(seconds - warm, 0.0) for seconds in unwatched)
    return Timing(result, runs, round(_loading.claim() + unheard, 3))


def load(backend: Any) -> None:
    """Import a backend. The next timing reports that, and the kernels loaded till then."""
    from squicx.backend import find_backend

    started = time.time()
    find_backend(backend)
    _loading.add(started, time.time())
    _loading.watch()


@contextmanager
def warming_up(options: Any) -> Iterator[None]:
    """A block of fits with these options that only load kernels, and so need not converge."""
    load(options.get("backend", "numba"))
    with _compiled(), warnings.catch_warnings(action="ignore", category=squicx.ConvergenceWarning):
        yield


@contextmanager
def _compiled() -> Iterator[None]:
    """Numpy would otherwise stand in for small kernels that are not on disk yet."""
    before = os.environ.get("SQUICX_COMPILE")
    os.environ["SQUICX_COMPILE"] = before or "1"
    try:
        yield
    finally:
        if not before:
            del os.environ["SQUICX_COMPILE"]


def start_clock() -> None:
    """In a measured process: count the time limit from now."""
    if CLOCK in os.environ:
        Path(os.environ[CLOCK]).touch()


def stop_clock() -> None:
    """In a measured process: what follows is not under the time limit."""
    if CLOCK in os.environ:
        Path(os.environ[CLOCK]).unlink(missing_ok=True)


def own_peak() -> dict[str, float]:
    """Linux's exact high-water mark. getrusage's would include the parent's memory."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return {"peak_gb": int(line.split()[1]) * 1024 / 1e9}
    return {}


def forget_peak() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def warm_up(samples: Any, alpha: float, options: Any, size: int = WARM_UP_VARIABLES) -> None:
    with warming_up(options):
        squicx.glasso(samples[:, :size], alpha, **options | {"max_iter": 2})


def repeated_fits(
    samples: Any, alpha: float, options: dict[str, Any], repeats: int
) -> tuple["squicx.Fit", dict[str, Any]]:
    """The last fit, and the median's times. A fit of milliseconds is repeated more often."""

    def first_phases(fit: "squicx.Fit") -> dict[str, float]:
        seconds = sum(fit.timings.get(phase, 0.0) for phase in ("prepare", "covariance"))
        return {"covariance_seconds": seconds}

    work = partial(squicx.glasso, samples, alpha, **options)
    timing = timed(work, repeats, parts=first_phases, at_least=_SHORT_SECONDS)
    return timing.result, timing.row()


def _serve(samples_file: Path, call: Path, answer: Path) -> None:
    """Saves the precision matrix as `answer`, and its row beside it as JSON."""
    alpha, given = json.loads(call.read_bytes())
    known = inspect.signature(squicx.glasso).parameters
    options = {name: value for name, value in given.items() if name in known}
    samples = np.load(samples_file)
    warm_up(samples, alpha, options)
    forget_peak()
    fit, times = repeated_fits(samples, alpha, options, 1)
    stop_clock()
    row: dict[str, Any] = {"status": "ok" if fit.converged else fit.status, **times, **own_peak()}
    row |= {"certificate": fit.certificate, "kkt": float(fit.kkt), "edges": fit.n_edges}
    row |= {"backend": fit.backend, "lacks": sorted(given.keys() - known.keys())}
    sp.save_npz(answer, fit.precision, compressed=False)
    answer.with_suffix(".json").write_text(json.dumps(row))


if __name__ == "__main__":
    if sys.argv[1] == "identify":
        print(json.dumps({"version": squicx.__version__, "package": squicx.__path__[0]}))
    else:
        _serve(*map(Path, sys.argv[1:]))
