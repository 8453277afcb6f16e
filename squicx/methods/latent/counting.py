"""How many factors the eigenvalues of a correlation matrix show (Onatski 2010).

Without factors, the largest eigenvalues crowd together at the edge of a bulk. Each factor puts
one beyond a gap that is wider than the slope of that edge explains.
"""

import math

import numpy as np
from scipy.linalg import eigvalsh

from squicx.protocol.types import Array

_MOST_FACTORS, _EDGE = 20, 5
_MOST_ROUNDS = 10
# Independent Gaussian variables pass this many units of Tracy and Widom's law in under 1 of 500.
_NOISE_MARGIN = 3.0


def count_factors(correlations: Array, n_samples: float | None) -> int:
    size = len(correlations)
    nonzero = size if n_samples is None else min(size, int(n_samples) - 1)
    if (most := min(_MOST_FACTORS, nonzero - _EDGE, nonzero // 2)) < 1:
        return 0
    values = eigvalsh(correlations, subset_by_index=(size - most - _EDGE, size - 1))[::-1]
    if n_samples is not None and values[0] <= _largest_in_noise(n_samples, size):
        return 0
    gaps, count = -np.diff(values[: most + 1]) * (values[:most] > 1), most
    for _ in range(_MOST_ROUNDS):
        places = np.arange(count, count + _EDGE)
        slope = np.polyfit(places ** (2 / 3), values[places], 1)[0]
        wide = np.flatnonzero(gaps > max(-2 * slope, 1e-9))
        count, before = int(wide[-1]) + 1 if len(wide) else 0, count
        if count == before:
            break
    return count


def _largest_in_noise(n: float, p: int) -> float:
    roots = math.sqrt(n) + math.sqrt(p)
    return roots * (roots + _NOISE_MARGIN * (n**-0.5 + p**-0.5) ** (1 / 3)) / n
