"""One Python peer on one latent problem, watched from outside as it iterates.

It runs in the peers' own environment, so it imports nothing of squicx. Every so often it writes
float64: its seconds and iterations so far, T and L. It then waits, off the clock, until that file
has been judged and removed. The peers' own stopping rules are switched off.
"""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

MAX_ITER = 100_000
# Each look comes this many times as late as the one before.
GROWTH = 1.07


def gglasso(module: Any, S: Any, alpha: float, mu: float, steps: int) -> None:
    import numpy as np

    module.ADMM_SGL(S, alpha, np.eye(len(S)), max_iter=steps, tol=0, rtol=0, latent=True, mu1=mu)


def regain(module: Any, S: Any, alpha: float, mu: float, steps: int) -> None:
    """It penalises the diagonal, which a shift of S and mu undoes exactly."""
    import numpy as np

    limits = {"max_iter": steps, "tol": 0, "rtol": 0, "compute_objective": False}
    module.latent_graphical_lasso(
        S - alpha * np.eye(len(S)), alpha, mu - alpha, init="zeros", **limits
    )


# For each: its module, and the functions there that give T and then L in every iteration.
SOLVERS = {
    "gglasso": (gglasso, "gglasso.solver.single_admm_solver", "prox_mat_1norm", "prox_rank_norm"),
    "regain": (
        regain,
        "regain.covariance.latent_graphical_lasso_",
        "soft_thresholding",
        "prox_trace_indicator",
    ),
}


def watch(module: Any, name: str, see: Callable[[Any], None]) -> None:
    function = getattr(module, name)

    def watched(*args: Any, **keywords: Any) -> Any:
        see(result := function(*args, **keywords))
        return result

    setattr(module, name, watched)


def serve(name: str, covariance_file: str, answer_file: str, *numbers: str) -> None:
    import numpy as np

    p, alpha, mu = int(numbers[0]), float(numbers[1]), float(numbers[2])
    solver, module_name, gives_T, gives_L = SOLVERS[name]
    module, answer = import_module(module_name), Path(answer_file)
    solver(module, 0.5 + 0.5 * np.eye(5), 0.1, 1.0, 3)  # Compilation happens here.
    latest: list[Any] = [None]
    steps, next_look, seconds, since = 0, 1.0, 0.0, 0.0

    def keep(T: Any) -> None:
        latest[0] = T

    def look(L: Any) -> None:
        nonlocal steps, next_look, seconds, since
        if (steps := steps + 1) < next_look:
            return
        seconds, next_look = seconds + time.perf_counter() - since, steps * GROWTH
        unfinished = answer.with_suffix(".part")
        np.concatenate([[seconds, steps], latest[0].ravel(), L.ravel()]).tofile(unfinished)
        unfinished.replace(answer)
        while answer.exists():
            time.sleep(0.01)
        since = time.perf_counter()

    watch(module, gives_T, keep)
    watch(module, gives_L, look)
    S = np.fromfile(covariance_file).reshape(p, p)
    since = time.perf_counter()
    solver(module, S, alpha, mu, MAX_ITER)


if __name__ == "__main__":
    if sys.argv[1] == "list":
        for package in SOLVERS:
            with suppress(PackageNotFoundError):
                print("peer", package, version(package))
    else:
        serve(*sys.argv[1:])
