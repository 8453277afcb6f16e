"""The timed fits of a measured process.

Of squicx it uses only what the first release had, and it imports nothing of the studies. So any
installation's Python can run it: `python stopwatch.py SAMPLES.npy CALL.json ANSWER.npz`.
"""

import inspect
import json
import os
import statistics
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx

# The file that a watched process creates when its timed part begins.
CLOCK = "SQUICX_CLOCK"
WARM_UP_VARIABLES = 6000

_SHORT_SECONDS, _MOST_REPEATS = 0.5, 200


def start_clock() -> None:
    """In a measured process: count the time limit from now."""
    Path(os.environ[CLOCK]).touch()


def stop_clock() -> None:
    """In a measured process: what follows is not under the time limit."""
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
    with warnings.catch_warnings(action="ignore", category=squicx.ConvergenceWarning):
        squicx.glasso(samples[:, :size], alpha, **options | {"max_iter": 2})


def repeated_fits(
    samples: Any, alpha: float, options: dict[str, Any], repeats: int
) -> tuple["squicx.Fit", dict[str, float]]:
    """The last fit, and the median's times. A fit of milliseconds is repeated more often."""
    runs: list[tuple[float, float]] = []
    while len(runs) < repeats or (
        len(runs) < _MOST_REPEATS and sum(r[0] for r in runs) < _SHORT_SECONDS
    ):
        fit = None  # The last one must not count towards this one's memory.
        start_clock()
        started = time.perf_counter()
        fit = squicx.glasso(samples, alpha, **options)
        first_phases = sum(fit.timings.get(phase, 0.0) for phase in ("prepare", "covariance"))
        runs.append((time.perf_counter() - started, first_phases))
    assert fit is not None
    seconds, covariance_seconds = statistics.median_low(runs)
    return fit, {"seconds": seconds, "covariance_seconds": covariance_seconds}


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
    row |= {"lacks": sorted(given.keys() - known.keys())}
    sp.save_npz(answer, fit.precision, compressed=False)
    answer.with_suffix(".json").write_text(json.dumps(row))


if __name__ == "__main__":
    if sys.argv[1] == "identify":
        print(json.dumps({"version": squicx.__version__, "package": squicx.__path__[0]}))
    else:
        _serve(*map(Path, sys.argv[1:]))
