"""Anderson acceleration (Walker and Ni 2011) of a fixed-point iteration on a large array."""

import numpy as np

from squicx.protocol.types import Array

_RIDGE = 1e-6


class Mixer:
    """Proposes the step that the last few steps, and what they did to the residual, suggest.

    Only differences are kept, and those need no more than float32.
    """

    def __init__(self, size: int, depth: int) -> None:
        self._steps, self._effects = np.empty((2, depth, size), np.float32)
        self._gram = np.empty((depth, depth))
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def forget(self) -> None:
        self._count, self._last = 0, None

    def took(self, step: Array, residual: Array) -> None:
        self._last = step, residual

    def step(self, residual: Array, damping: float) -> Array:
        """Without a past, it is `damping` times the residual."""
        if self._last is None:
            return damping * residual
        depth, (step, before) = len(self._gram), self._last
        place, self._count = self._count % depth, self._count + 1
        effect, used = (residual - before).ravel(), min(self._count, depth)
        length = float(np.linalg.norm(effect)) or 1.0
        np.multiply(effect, 1 / length, out=self._effects[place], casting="same_kind")
        np.multiply(step.ravel(), 1 / length, out=self._steps[place], casting="same_kind")
        effects, steps = self._effects[:used], self._steps[:used]
        self._gram[place, :used] = self._gram[:used, place] = effects @ effects[place]
        gram = self._gram[:used, :used] + _RIDGE * np.eye(used)
        flat = residual.ravel().astype(np.float32, copy=False)
        weights = np.linalg.solve(gram, effects @ flat).astype(np.float32)
        mixed = flat - weights @ effects
        mixed *= damping
        mixed -= weights @ steps
        return mixed.reshape(residual.shape).astype(residual.dtype, copy=False)
