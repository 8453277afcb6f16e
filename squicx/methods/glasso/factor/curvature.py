"""The limited-memory BFGS model of the inverse Hessian (Nocedal 1980), on the free entries."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import saxpy

from squicx.protocol.types import Array

_MEMORY = 8
# From the identity, the preconditioner alone steps too far.
_FIRST_SCALE = 0.25
# Measuring the scale costs as much as a direction, and it changes slowly.
_STEPS_PER_SCALE = 3


class Curvature:
    """Recent steps and the changes of the gradient that they made, in float32.

    Vectors run over the members of a working set. A gradient counts each pair twice, as the
    objective does. An entry that leaves the free set is forgotten.
    """

    def __init__(self, room: int) -> None:
        self._held = np.zeros((_MEMORY, 2, room), np.float32)
        self._slots: list[int] = []
        self._scale, self._age = _FIRST_SCALE, 0

    @property
    def is_empty(self) -> bool:
        return not self._slots

    def learn(self, step: Array, change: Array) -> None:
        slot = self._slots.pop(0) if len(self._slots) == _MEMORY else len(self._slots)
        self._held[slot, :, : len(step)] = step, change
        self._slots.append(slot)

    def forget(self) -> None:
        self._slots, self._scale, self._age = [], _FIRST_SCALE, 0

    def shorten(self, to: Array, origin: Array, unused: slice) -> None:
        """Follow a working set whose last members have filled the places of dismissed ones."""
        self._held[:, :, to] = self._held[:, :, origin]
        self._held[:, :, unused] = 0

    def keep(self, entries: Array, room: int) -> None:
        """Move to a working set whose first members are these."""
        held, self._held = self._held, np.zeros((_MEMORY, 2, room), np.float32)
        for slot in self._slots:
            self._held[slot, :, : len(entries)] = held[slot].take(entries, axis=1)

    def solve(self, slope: Array, precondition: Callable[[Array], Array]) -> Array:
        """The model's inverse times `slope`, by the two loops."""
        held = [self._held[slot, :, : len(slope)] for slot in self._slots]
        rest, pairs = slope.astype(np.float32), []
        for s, y in reversed(held):
            if (bend := float(s @ y)) > 0:
                pairs.append((s, y, bend, weight := float(s @ rest) / bend))
                rest = saxpy(y, rest, a=-weight)
        if pairs and (self._age <= _STEPS_PER_SCALE or self._age % _STEPS_PER_SCALE == 0):
            _, y, bend, _ = pairs[0]
            if (predicted := float(y @ precondition(y))) > 0:
                self._scale = bend / predicted
        self._age += 1
        direction = precondition(rest) * np.float32(self._scale)
        for s, y, bend, weight in reversed(pairs):
            direction = saxpy(s, direction, a=weight - float(y @ direction) / bend)
        return direction
