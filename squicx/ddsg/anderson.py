"""Anderson acceleration of the sweeps on a fixed grid."""

from collections import deque

import numpy as np

from squicx.protocol.types import Array

_MEMORY = 12
_FALLS_BEFORE_USE = 5
_ALLOWED_RISE = 2.0
_RIDGE = 1e-10


class Anderson:
    """Combines the last sweeps' results so that their changes cancel.

    A model's explosive solution is a fixed point too. Plain sweeps move away from it, but a secant
    method need not. So this starts only once plain sweeps contract, and starts over on a rise.
    """

    def __init__(self) -> None:
        self._past: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY + 1)
        self.reset()

    def reset(self) -> None:
        self._past.clear()
        self._falls, self._least = 0, np.inf

    def next(self, given: Array, result: Array) -> Array | None:
        """The values to try after a sweep from `given` to `result`, or None for `result`."""
        change = (result - given).ravel()
        size = float(np.linalg.norm(change))
        is_in_use = self._falls > _FALLS_BEFORE_USE
        if not 0 < size < self._least * (_ALLOWED_RISE if is_in_use else 1):
            self.reset()
        self._falls, self._least = self._falls + 1, min(self._least, size)
        self._past.append((result.ravel(), change))
        if self._falls <= _FALLS_BEFORE_USE:
            return None
        results, changes = (np.diff(each, axis=0) for each in zip(*self._past, strict=True))
        gram = changes @ changes.T
        gram += np.diag(_RIDGE * gram.diagonal() + np.finfo(float).tiny)
        return result - (np.linalg.solve(gram, changes @ change) @ results).reshape(result.shape)
