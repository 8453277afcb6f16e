"""Resamples of wide data that are as sparse as the fit.

Rows drawn with replacement are worth half as many, so at the fit's penalty far more pairs pass by
chance. Half the rows are drawn without replacement instead (Meinshausen and Bühlmann 2010), and
each draw gets the penalty that as many pairs pass as pass the fit's.
"""

import math

import numpy as np

from squicx.protocol.types import Array
from squicx.selection.grid import strongest_levels
from squicx.selection.resampling import Subsample

FEWEST_ROWS = 4
# Keeps rounding from letting in the first pair that should stay out.
_HEADROOM = 1 + 1e-9


def half_of_rows(n: int, block: int, rng: np.random.Generator) -> Array:
    """Runs of `block` rows that do not overlap, from a random start on a circle."""
    count = min(max(n // 2, FEWEST_ROWS), n - 1)
    firsts = rng.integers(n) + block * rng.permutation(max(n // block, math.ceil(count / block)))
    return runs_of_rows(firsts, block, count, n)


def runs_of_rows(firsts: Array, block: int, count: int, n: int) -> Array:
    """The first `count` rows of the runs that start at `firsts`, on a circle of `n`."""
    return (firsts[:, None] + np.arange(block)).ravel()[:count] % n


def matching_level(pairs: int, least: float, part: Subsample) -> float:
    """The penalty that so many pairs of a subsample pass, or `least` if that is larger."""
    engine = part.session.engine
    levels = strongest_levels(engine, *engine.entering, part.spec.entries, pairs + 1)
    return (
        max(float(levels.values[pairs]), least) * _HEADROOM if len(levels.values) > pairs else least
    )
