"""A block's sweeps on a backend, with extra ones for its hubs."""

from typing import cast

import numpy as np

from squicx.methods.joint import existence
from squicx.methods.joint.block import Block, keys_of, pairs_of, taken
from squicx.methods.joint.routes import is_small
from squicx.protocol.joint import JointColumnKernels, JointProblem, JointSweeps, Stacked
from squicx.protocol.types import Array

# In gene data, what converges slowly lies among a few variables with many neighbours. They count
# as hubs if this share of the variables has that share of the links.
_HUBS, _THEIR_LINKS, _HUB_SWEEPS = 0.08, 0.35, 3


class Sweeper:
    """The backend sees the variables in `order`, which begins with the `hubs`."""

    def __init__(self, sweeps: JointSweeps, order: Array, hubs: int) -> None:
        self._sweeps, self._order, self._hubs, self._count = sweeps, order, hubs, 0

    @classmethod
    def of(cls, block: Block, start: Stacked, dtype: type, cautious: bool) -> "Sweeper | None":
        """None if there is no definite start for W."""
        order, hubs = _hubs_first(block)
        if hubs:
            place = np.argsort(order).astype(np.int32)
            block = block.among(order, _renumbered(block.known, place), block.is_linked)
            start = _renumbered(start, place)
        S = block.S.astype(dtype, copy=False) if is_small(block) else block.dense(dtype)
        if (W := existence.shrunk_covariances(block, S)) is None:
            return None
        terms = block.alpha, block.beta, block.coupling.code, block.couples_diagonal
        problem, backend = (
            JointProblem(S, block.weights, *terms),
            cast(JointColumnKernels, block.backend),
        )
        return cls(backend.joint_sweeps(problem, W, start, cautious, block.run), order, hubs)

    def sweep(self, accuracy: float, relaxation: float) -> float:
        for _ in range(_HUB_SWEEPS if self._hubs and self._count else 0):
            if self._sweeps.sweep(accuracy, relaxation, self._hubs) == np.inf:
                return np.inf
        self._count += 1
        return self._sweeps.sweep(accuracy, relaxation)

    def precisions(self) -> Stacked:
        """The mean of both triangles. Values that are tied in both stay tied."""
        columns, size = _renumbered(self._sweeps.columns(), self._order), len(self._order)
        pairs = taken(columns, slice(size, None))
        keys, places = np.unique(keys_of(pairs.rows, pairs.cols, size), return_inverse=True)
        means = np.array([np.bincount(places, values / 2, len(keys)) for values in pairs.values])
        rows, cols = pairs_of(np.append(np.arange(size) * (size + 1), keys), size)
        diagonal = columns.values[:, np.argsort(self._order)]
        return Stacked(rows, cols, np.append(diagonal, means, axis=1))


def _hubs_first(block: Block) -> tuple[Array, int]:
    order, count = np.arange(block.size), int(_HUBS * block.size)
    if is_small(block) or block.alpha.overrides is not None:
        return order, 0
    degrees = np.bincount(np.append(*taken(block.known, block.is_linked)[:2]), minlength=block.size)
    hubs = np.sort(np.argsort(-degrees, kind="stable")[:count])
    if degrees[hubs].sum() < _THEIR_LINKS * degrees.sum():
        return order, 0
    return np.append(hubs, np.delete(order, hubs)), count


def _renumbered(entries: Stacked, numbers: Array) -> Stacked:
    return Stacked(numbers[entries.rows], numbers[entries.cols], entries.values)
