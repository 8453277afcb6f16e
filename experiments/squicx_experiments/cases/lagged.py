"""The regression of each day's returns on the day before, and returns that obey one."""

from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx.protocol.types import Array

_NEIGHBOUR_CORRELATION = 0.8


def forecasts(
    past: Array, alphas: list[float], **options: Any
) -> dict[float | None, tuple[Array, squicx.Fit | None]]:
    """The day after `past` by each penalty, and under None by a diagonal precision matrix."""
    # A price that stood still for the whole window predicts nothing, but is still forecast.
    moves = np.ptp(past[:-1], axis=0) > 0
    before, after, today = past[:-1, moves], past[1:], past[-1, moves]
    if not moves.any():
        return dict.fromkeys([None, *alphas], (np.zeros(past.shape[1]), None))
    diagonal = sp.diags_array(1 / before.var(axis=0))
    results: dict[float | None, tuple[Array, squicx.Fit | None]]
    results = {None: (regress(before, after, today, diagonal), None)}
    path = squicx.path(before, alphas, standardize=True, **options)
    for alpha, fit in zip(path.alphas.tolist(), path, strict=True):
        results[alpha] = regress(before, after, today, fit.precision), fit
    return results


def regress(before: Array, after: Array, today: Array, precision: Any) -> Array:
    """E[after before'] E[before before']^-1 today, without a p x p array.

    The second moment is the covariance plus mean mean', so Sherman and Morrison's formula gives
    its inverse from the precision matrix.
    """
    mean = before.mean(axis=0)
    weighted = precision @ mean
    solved = precision @ today - weighted * (weighted @ today) / (1 + weighted @ mean)
    return after.T @ (before @ solved) / len(before)


def planted(days: int, assets: int, lag: float, seed: int) -> Array:
    """Returns of 1% a day, each of which follows another asset's day before.

    Assets on a ring move with their neighbours, so the precision matrix is sparse and matters.
    """
    identity = np.eye(assets)
    neighbours = np.roll(identity, 1, axis=0) + np.roll(identity, -1, axis=0)
    rho = _NEIGHBOUR_CORRELATION
    covariance = np.linalg.inv((1 + rho**2) * identity - rho * neighbours)
    factor = np.linalg.cholesky(covariance / covariance[0, 0])
    returns = np.random.default_rng(seed).standard_normal((days, assets)) @ factor.T
    for day in range(1, days):
        led = np.roll(returns[day - 1], assets // 3)
        returns[day] = lag * led + np.sqrt(1 - lag**2) * returns[day]
    return returns / 100


def best_hit_rate(lag: float) -> float:
    """What a forecaster who knew the planted model would reach on average."""
    return 0.5 + np.arcsin(abs(lag)) / np.pi
