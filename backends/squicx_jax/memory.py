"""The device's memory: what is free on it, and what happens when it runs out."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped

# How XLA's allocators, and the libraries that it calls, say that they found no memory.
_EXHAUSTED = ("resource_exhausted", "out of memory", "alloc_failed")


def free_bytes(device: Any) -> float | None:
    """None for a device that uses the host's memory."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if stats.get("bytes_limit") else None


def _allowed(run: Run) -> float | None:
    free = free_bytes(jax.config.values["jax_default_device"])
    return None if free is None else min(free, run.max_memory)


def fits(size: float, run: Run) -> bool:
    """Whether the device of the present scope has room for so many more bytes."""
    return run.fits(size) if (allowed := _allowed(run)) is None else size <= allowed


def require_memory(run: Run, size: float, subject: str) -> None:
    if not fits(size, run):
        allowed = _allowed(run)
        limit = format_size(run.memory if allowed is None else allowed)
        raise Stopped(
            "max_memory",
            f"{subject} needs about {format_size(size)}, and {limit} is allowed"
            f"{'' if allowed is None else ' on the device'}. Use a larger alpha.",
        )


@contextmanager
def exhaustion_stops(device: Any) -> Iterator[None]:
    """No forecast sees every temporary, nor what another process takes meanwhile."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not any(sign in str(error).lower() for sign in _EXHAUSTED):
            raise
        raise Stopped(
            "max_memory",
            f"The device {device} ran out of memory. Use a larger alpha, fewer variables, or "
            'backend="numba".',
        ) from None
