"""The keyword arguments that every fit takes, checked."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np

from squicx.backend import Backend
from squicx.errors import InputError
from squicx.runtime.memory import parse_size
from squicx.runtime.run import Run


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `squicx.glasso`."""

    solver: Any = "auto"
    backend: str | Backend = "numba"
    tol: float = 1e-4
    max_iter: int | None = None
    penalize_diagonal: bool = False
    standardize: bool = False
    correlation: str = "pearson"
    missing: str = "raise"
    seed: int = 0
    max_seconds: float | None = None
    max_memory: float | str | None = None
    threads: int | None = None
    progress: bool = False
    comm: Any = None
    checkpoint: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        if not (_is(self.tol, Real) and 0 < self.tol < math.inf):
            raise InputError(f"tol must be a positive number, not {self.tol!r}.")
        seconds = self.max_seconds
        if seconds is not None and not (_is(seconds, Real) and seconds >= 0):
            raise InputError(f"max_seconds must be a number, zero or more, not {seconds!r}.")
        for name, least in (("max_iter", 0), ("threads", 1), ("seed", 0)):
            value = getattr(self, name)
            is_left_out = value is None and name != "seed"
            if not (is_left_out or (_is(value, Integral) and value >= least)):
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        for name in ("penalize_diagonal", "standardize", "progress"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if self.max_memory is not None:
            parse_size(self.max_memory)
        # NumPy's scalars would bring their own precision and overflow into the solvers.
        for name, value in list(vars(self).items()):
            if isinstance(value, np.generic):
                object.__setattr__(self, name, value.item())

    def run(self) -> Run:
        return Run(self.threads, self.max_seconds, self.max_memory, self.progress)


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
