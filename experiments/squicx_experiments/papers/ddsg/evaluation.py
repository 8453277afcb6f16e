"""Evaluation speed: one grid against a sum of separate cuts, and against Tasmanian."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from squicx import ddsg
from squicx.protocol.types import Array
from squicx.runtime.run import Run
from squicx_experiments.stopwatch import timed

Evaluation = Callable[[Array], Array]
_REPEATS = 3


def target(outputs: int) -> Evaluation:
    """A smooth function on the unit box in which every coordinate interacts with every other."""
    return lambda x: np.exp(np.outer(x.mean(axis=1), np.linspace(0.5, 1.5, outputs)))


def build(f: Evaluation, dimension: int, order: int, level: int, backend: Any) -> Any:
    grid: dict[str, Any] = {"order": min(order, level - 1), "level": level, "tol": 0}
    return ddsg.approximate(
        f, 0, np.ones(dimension), **grid, check_points=0, backend=backend, threads=1
    )


def sums_of_cuts(
    f: Evaluation, dimension: int, order: int, level: int, backend: Any
) -> dict[str, Evaluation]:
    """The thesis' naive sum (5.3.1) and its vectorised form (7.2.1), on squicx's own kernel."""

    def cut(subset: tuple[int, ...]) -> Evaluation:
        def along(points: Array) -> Array:
            whole = np.full((len(points), dimension), 0.5)
            whole[:, list(subset)] = points
            return f(whole)

        if not subset:
            constant = along(np.empty((1, 0)))
            return lambda _: constant
        grid = build(along, len(subset), len(subset), level, backend)
        # Straight to the kernel, so that the checks of each call do not count against the sum.
        return partial(grid._evaluate, run=Run(1))

    subsets = [u for k in range(order + 1) for u in combinations(range(dimension), k)]
    cuts = {subset: cut(subset) for subset in subsets}
    terms = [
        (v, (-1) ** (len(u) - k))
        for u in subsets
        for k in range(len(u) + 1)
        for v in combinations(u, k)
    ]
    coefficients: Counter[tuple[int, ...]] = Counter()
    for subset, sign in terms:
        coefficients[subset] += sign

    def summed(weighted: list[tuple[tuple[int, ...], int]]) -> Evaluation:
        def evaluate(points: Array) -> Array:
            total = np.zeros((len(points), cuts[()](points).shape[1]))
            for subset, weight in weighted:
                total += weight * cuts[subset](points[:, list(subset)])
            return total

        return evaluate

    return {"naive sum": summed(terms), "each cut once": summed(list(coefficients.items()))}


def tasmanian(f: Evaluation, dimension: int, outputs: int, level: int) -> dict[str, Evaluation]:
    """The plain sparse grid in each CPU mode that Tasmanian has. Empty if it is not installed."""
    try:
        import Tasmanian
    except ImportError:
        return {}
    modes = {}
    for mode in ("none", "cpu-blas"):
        grid = Tasmanian.makeLocalPolynomialGrid(dimension, outputs, level - 1, 1, "localp")
        if grid.isAccelerationAvailable(mode):
            grid.setDomainTransform(np.tile([0.0, 1.0], (dimension, 1)))
            grid.loadNeededValues(f(grid.getNeededPoints()))
            grid.enableAcceleration(mode)
            modes[mode] = grid.evaluateBatch
    return modes


def slowdown(rival: Evaluation, ours: Evaluation, points: Array) -> float:
    """The rival's best time over ours, once they have been seen to give the same values."""
    np.testing.assert_allclose(rival(points), ours(points), rtol=1e-8)
    best = np.full(2, np.inf)
    for _ in range(_REPEATS):  # In turn, so that a drift favours neither.
        best = np.minimum(best, [timed(partial(each, points)).seconds for each in (rival, ours)])
    return float(best[0] / best[1])
