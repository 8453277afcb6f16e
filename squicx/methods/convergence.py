"""What every solver aims at, and how its progress and its answer are measured."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from squicx.errors import InputError
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

# Under this `kkt`, rounding in float32 is a large part of a gradient.
FLOAT32_DOWN_TO = 2e-5


class Certificate(NamedTuple):
    """`kkt` is inf for a matrix that is not positive definite, or that is `UNMEASURED`."""

    kkt: float
    is_exact: bool

    def meets(self, tol: float) -> bool:
        """Whether to stop. A sampled figure needs room for the columns that it did not see."""
        return self.kkt <= (tol if self.is_exact else tol / 2)

    def verdict(self, claimed: Status, tol: float) -> Status:
        """The status of an answer whose solver ended with `claimed`."""
        if claimed == Status.CONVERGED:
            return Status.CONVERGED if self.kkt <= tol else Status.STALLED
        return Status.CONVERGED if self.is_exact and self.kkt <= tol else claimed


UNMEASURED = Certificate(math.inf, is_exact=False)
UNMEASURED_NOTE = "The run ended before its kkt could be measured, so that is given as infinite."


@contextmanager
def measuring_only() -> Iterator[None]:
    """Around a `kkt` that is wanted for itself, where a limit leaves no fit to flag."""
    try:
        yield
    except Stopped as stop:
        if stop.status == Status.INTERRUPTED:
            raise KeyboardInterrupt from None
        facts = f"The run {stop.status.cause} before kkt was measured."
        raise InputError(f"{facts} {stop.detail or stop.status.advice}") from None


class Iteration(NamedTuple):
    """One line of a solver's history. The `nnz` are counts of entries."""

    kkt: float
    objective: float = math.nan
    step: float = math.nan
    nnz_precision: float = math.nan
    nnz_factor: float = math.nan
    nnz_covariance: float = math.nan


@dataclass(frozen=True)
class Goal:
    """The `kkt` to reach, the most iterations to take, and the seed of any random choice.

    `certificate` is the option of that name: "auto", "exact" or "sampled".
    """

    tol: float
    max_iter: int | None = None
    seed: int = 0
    certificate: str = "auto"

    def progress(self, kkt: float) -> float:
        """The share of the way from a residual of 1 down to `tol`."""
        return math.log(min(max(kkt, self.tol), 1.0)) / math.log(min(self.tol, 0.5))
