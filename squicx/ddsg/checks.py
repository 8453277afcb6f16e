"""Checks of the arguments that several calls share."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from squicx.errors import InputError
from squicx.protocol.types import Array
from squicx.runtime.run import Run

_SHOWN_COORDINATES = 12


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def amount(name: str, value: Any, positive: bool = False) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not float(value) >= 0 or (positive and value == 0):
        least = "above 0" if positive else "of at least 0"
        raise InputError(f"{name} must be a number {least}, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def real_array(name: str, value: Any) -> Array:
    """`value` as float64. Masked entries become NaN."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("it is None" if value is None else "some are complex")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), np.nan)
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from error


def new_run(
    threads: int | None,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    progress: bool = False,
    comm: Any = None,
) -> Run:
    if comm is not None and not hasattr(comm, "allgather"):
        raise InputError(f"comm must be an mpi4py communicator such as COMM_WORLD, not {comm!r}.")
    return Run(
        None if threads is None else whole("threads", threads),
        None if max_seconds is None else amount("max_seconds", max_seconds),
        max_memory,
        progress and (comm is None or comm.rank == 0),
    )


def describe_point(point: Array, anchor: Array) -> str:
    """The point in full or, if that is long, the coordinates in which it leaves the anchor."""
    moved = np.flatnonzero(point != anchor)
    if len(point) <= _SHOWN_COORDINATES or len(moved) > _SHOWN_COORDINATES:
        return str(point.tolist())
    changes = ", ".join(f"x[{i}] = {float(point[i])}" for i in moved)
    return f"the anchor with {changes}" if changes else "the anchor"
