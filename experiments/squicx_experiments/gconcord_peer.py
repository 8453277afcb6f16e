"""Times one method of gconcord, in any Python that has it: SAMPLES.npy ALPHA METHOD TOL ANSWER.

Its tolerance is on the change between sweeps, so tighter ones are tried until the residual meets
TOL. Only the last run counts, and its checks of the input are left out of the time.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

METHODS = ("coordinate", "coordinate_blas", "coordinate_high_dim", "ista")


def residual(samples: Any, omega: Any, alpha: float) -> float:
    """CONCORD's `kkt` for standardised samples, from the whole gradient."""
    half = (omega @ samples.T) @ samples / (2 * len(samples))
    omega = omega.toarray()
    pull = np.diag(1 / omega.diagonal()) - half - half.T
    allowed = np.where(omega == 0, np.clip(pull, -alpha, alpha), np.copysign(alpha, omega))
    np.fill_diagonal(allowed, 0)
    return float(np.abs(pull - allowed).max())


def _main(samples: Any, alpha: float, method: str, tol: float, answer: Path) -> None:
    from gconcord import core

    core._validate_inputs = lambda *_: None
    clock = Path(os.environ["SQUICX_CLOCK"])
    # Only this method reads samples as samples.
    is_wide = method == "coordinate_high_dim"
    given = {"data": samples} if is_wide else {"S": samples.T @ samples / len(samples)}
    for share in (10, 3, 1, 0.3, 0.1, 0.01, 0.001):
        clock.touch()
        started = time.perf_counter()
        found = core.concord(
            **given,
            lambda_param=alpha,
            algorithm=method,
            tolerance=share * tol,
            max_iterations=9999,
        )
        seconds = time.perf_counter() - started
        clock.unlink()
        omega = (found["omega"] + found["omega"].T) / 2
        if (kkt := residual(samples, omega, alpha)) <= tol:
            break
    row = {"seconds": seconds, "kkt": kkt, "edges": (omega.count_nonzero() - omega.shape[0]) // 2}
    answer.write_text(
        json.dumps(row | ({} if kkt <= tol else {"status": "not_converged"}), default=int)
    )


if __name__ == "__main__":
    path, level, name, accuracy, out = sys.argv[1:]
    _main(np.load(path), float(level), name, float(accuracy), Path(out))
