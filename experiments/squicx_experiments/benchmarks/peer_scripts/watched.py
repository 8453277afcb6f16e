"""One Python peer on one latent or joint problem, watched from outside as it iterates.

It runs in the peers' own environment, so it imports nothing of squicx. Every so often it writes
float64: its seconds and iterations so far, then T and L or each group's T. It then waits, off
the clock, until that file has been judged and removed.
The peers' own stopping rules are switched off.
"""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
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


def gglasso_joint(
    coupling: str, module: Any, S: Any, alpha: float, beta: float, steps: int, **own: Any
) -> None:
    import numpy as np

    start = np.tile(np.eye(S.shape[1]), (len(S), 1, 1))
    module.ADMM_MGL(S, alpha, beta, coupling, start, max_iter=steps, tol=0, rtol=0, **own)


_STEPS: dict[str, dict[str, Any]] = {
    "gglasso": {},
    "gglasso_fixed_step": {"rho": 5.0, "update_rho": False},
}
# For each peer and problem: its module, and the functions there that give the answer's matrices in
# every iteration. GGLasso is often quicker with a fixed step than with its own.
SOLVERS: dict[tuple[str, str], tuple[Any, ...]] = {
    ("gglasso", "latent"): (
        *(gglasso, "gglasso.solver.single_admm_solver"),
        *("prox_mat_1norm", "prox_rank_norm"),
    ),
    ("regain", "latent"): (
        *(regain, "regain.covariance.latent_graphical_lasso_"),
        *("soft_thresholding", "prox_trace_indicator"),
    ),
    **{
        (name, problem): (
            partial(gglasso_joint, coupling, **own),
            "gglasso.solver.admm_solver",
            "prox_p",
        )
        for name, own in _STEPS.items()
        for problem, coupling in (("group", "GGL"), ("ordered", "FGL"))
    },
}


def watch(module: Any, name: str, see: Callable[[Any], None]) -> None:
    function = getattr(module, name)

    def watched(*args: Any, **keywords: Any) -> Any:
        see(result := function(*args, **keywords))
        return result

    setattr(module, name, watched)


def serve(
    name: str, covariance_file: str, answer_file: str, size: str, problem: str, *numbers: str
) -> None:
    import numpy as np

    solver, module_name, *givers = SOLVERS[name, problem]
    module, answer = import_module(module_name), Path(answer_file)
    S = np.fromfile(covariance_file).reshape(-1, int(size), int(size))
    S = S[0] if problem == "latent" else S
    solver(module, S[..., :5, :5].copy(), 0.1, 1.0, 3)  # Compilation happens here.
    earlier: list[Any] = []
    steps, next_look, seconds, since = 0, 1.0, 0.0, 0.0

    def keep(matrix: Any) -> None:
        earlier[:] = [matrix.ravel()]

    def look(last: Any) -> None:
        nonlocal steps, next_look, seconds, since
        if (steps := steps + 1) < next_look:
            return
        seconds, next_look = seconds + time.perf_counter() - since, steps * GROWTH
        unfinished = answer.with_suffix(".part")
        np.concatenate([[seconds, steps], *earlier, last.ravel()]).tofile(unfinished)
        unfinished.replace(answer)
        while answer.exists():
            time.sleep(0.01)
        since = time.perf_counter()

    for giver in givers:
        watch(module, giver, look if giver == givers[-1] else keep)
    since = time.perf_counter()
    solver(module, S, *map(float, numbers), MAX_ITER)


if __name__ == "__main__":
    if sys.argv[1] == "list":
        for peer in dict(SOLVERS.keys()):
            with suppress(PackageNotFoundError):
                print("peer", peer, version(peer.partition("_")[0]))
    else:
        serve(*sys.argv[1:])
