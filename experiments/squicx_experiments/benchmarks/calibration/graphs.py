"""Seven families of precision matrices, and Gaussian samples from them."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz

from squicx.protocol.types import Array

Rng = np.random.Generator
_GROUP = 20


def _banded(*weights: float) -> Callable[[int, Rng], Array]:
    return lambda p, _: toeplitz(np.pad([1, *weights], (0, p))[:p])


def _lattice(p: int, rng: Rng) -> Array:
    places = np.column_stack(np.divmod(np.arange(p), math.isqrt(p)))
    return np.eye(p) - 0.245 * (np.abs(places[:, None] - places).sum(axis=2) == 1)


def _signed(rows: Array, cols: Array, p: int, rng: Rng) -> Array:
    """Weights of either sign, smaller at hubs, and scaled to a largest eigenvalue of 0.8."""
    damping = np.bincount([*rows, *cols], minlength=p).clip(1) ** -0.25
    sizes = rng.uniform(0.5, 1, len(rows)) * damping[rows] * damping[cols]
    partial = np.zeros((p, p))
    partial[rows, cols] = partial[cols, rows] = sizes * rng.choice([-1, 1], len(rows))
    return np.eye(p) - partial * (0.8 / np.linalg.eigvalsh(partial).max())


def _random(p: int, rng: Rng) -> Array:
    rows, cols = np.triu_indices(p, 1)
    is_edge = rng.random(len(rows)) < 4 / p
    return _signed(rows[is_edge], cols[is_edge], p, rng)


def _hubs(p: int, rng: Rng) -> Array:
    spokes = np.flatnonzero(np.arange(p) % _GROUP)
    return _signed(spokes - spokes % _GROUP, spokes, p, rng)


def _scale_free(p: int, rng: Rng) -> Array:
    """Each newcomer joins two variables, in proportion to their edges plus one."""
    ends: list[int] = []
    for newcomer in range(2, p):
        odds = np.bincount(np.array(ends, int), minlength=newcomer) + 1
        for other in rng.choice(newcomer, 2, replace=False, p=odds / odds.sum()):
            ends += [other, newcomer]
    return _signed(np.array(ends[::2]), np.array(ends[1::2]), p, rng)


def _modules(p: int, rng: Rng) -> Array:
    """The Laplacian of a fifth of the pairs within each group, which correlates those strongly."""
    rows, cols = np.triu_indices(p, 1)
    is_edge = (rows // _GROUP == cols // _GROUP) & (rng.random(len(rows)) < 0.2)
    precision = np.zeros((p, p))
    precision[rows[is_edge], cols[is_edge]] = precision[cols[is_edge], rows[is_edge]] = -1
    np.fill_diagonal(precision, 0.2 - precision.sum(axis=1))
    return precision


FAMILIES: dict[str, Callable[[int, Rng], Array]] = {
    "chain": _banded(-0.48),
    "band": _banded(0.4, 0.2, 0.2),
    "lattice": _lattice,
    "random": _random,
    "hubs": _hubs,
    "scale_free": _scale_free,
    "modules": _modules,
}


def draw(family: str, p: int, n: int, rng: Rng) -> tuple[Array, Array]:
    """Samples in rows, and their precision matrix."""
    precision = FAMILIES[family](p, rng)
    return solve_triangular(cholesky(precision), rng.normal(size=(p, n))).T, precision
