"""The time that goes into compiling and loading kernels, as numba and JAX themselves report it."""

import builtins
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any


@dataclass
class KernelClock:
    """`spans` may overlap, since compilations nest and threads wait for one another's."""

    spans: list[tuple[float, float]] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        total, reached = 0.0, 0.0
        for start, end in sorted(self.spans):
            total += max(0.0, end - max(start, reached))
            reached = max(reached, end)
        return total


@contextmanager
def kernel_clock(*, with_imports: bool = False) -> Iterator[KernelClock]:
    """It listens to those of the two that are imported by now, and may count imports too."""
    clock = KernelClock()
    with ExitStack() as stack:
        if "numba" in sys.modules:
            stack.enter_context(_on_numba(clock))
        if "jax" in sys.modules:
            stack.enter_context(_on_jax(clock))
        if with_imports:
            stack.enter_context(_on_imports(clock))
        yield clock


@contextmanager
def _on_imports(clock: KernelClock) -> Iterator[None]:
    """A process's first bootstrap, say, imports libraries for longer than it computes."""
    usual = builtins.__import__

    def timed(*args: Any, **named: Any) -> Any:
        count, start = len(sys.modules), time.time()
        try:
            return usual(*args, **named)
        finally:
            if len(sys.modules) > count:
                clock.spans.append((start, time.time()))

    builtins.__import__ = timed
    try:
        yield
    finally:
        builtins.__import__ = usual


def _on_numba(clock: KernelClock) -> Any:
    from numba.core import event

    starts: dict[int, list[float]] = {}

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            starts.setdefault(threading.get_ident(), []).append(time.time())

        def on_end(self, _: Any) -> None:
            if open_ones := starts.get(threading.get_ident()):
                clock.spans.append((open_ones.pop(), time.time()))

    # numba holds this lock both to compile a kernel and to load one from disk.
    return event.install_listener("numba:compiler_lock", Listener())


@contextmanager
def _on_jax(clock: KernelClock) -> Iterator[None]:
    from jax import monitoring

    def note(name: str, start: float, end: float, **_: Any) -> None:
        if name.startswith("/jax/core/compile/"):
            clock.spans.append((start, end))

    monitoring.register_event_time_span_listener(note)  # type: ignore[arg-type]
    try:
        yield
    finally:
        monitoring.unregister_event_time_span_listener(note)  # type: ignore[arg-type]
