"""The graphical lasso's optimality conditions in plain dense numpy, apart from the library."""

import numpy as np
import scipy.sparse as sp


def covariance(samples):
    samples = np.asarray(samples, float)
    centred = samples - samples.mean(axis=0)
    centred -= centred.mean(axis=0)
    return centred.T @ centred / len(centred)


def _dense(S, precision, alpha, penalize_diagonal):
    T = precision.toarray() if sp.issparse(precision) else np.asarray(precision)
    penalty = np.full(S.shape, alpha, dtype=float)
    if not penalize_diagonal:
        np.fill_diagonal(penalty, 0)
    return T, penalty


def kkt(S, precision, alpha, penalize_diagonal=False):
    """The largest violation. Fails unless `precision` is symmetric and positive definite."""
    T, penalty = _dense(S, precision, alpha, penalize_diagonal)
    assert np.array_equal(T, T.T)
    unit = np.sqrt(np.diag(S) + np.diag(penalty))
    units = np.outer(unit, unit)
    root = np.linalg.inv(np.linalg.cholesky(T * units))
    gap = root.T @ root * units - S
    target = np.where(T == 0, np.clip(gap, -penalty, penalty), np.copysign(penalty, T))
    return float(np.max(np.abs(gap - target) / units))


def objective(S, precision, alpha, penalize_diagonal=False):
    T, penalty = _dense(S, precision, alpha, penalize_diagonal)
    return float(np.sum(S * T) - np.linalg.slogdet(T)[1] + penalty[T != 0] @ np.abs(T[T != 0]))


def chain_samples(n, p, rho=0.6, seed=0):
    """Unit-variance columns i and j with correlation rho ** |i - j|."""
    samples = np.random.default_rng(seed).standard_normal((n, p))
    for j in range(1, p):
        samples[:, j] = rho * samples[:, j - 1] + np.sqrt(1 - rho**2) * samples[:, j]
    return samples


def sheet_samples(n, side, seed=0):
    """A smooth field on a torus with a common signal: a sparse precision with a dense inverse."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.standard_normal((n, side, side)), (0, 1.2, 1.2), mode="wrap")
    samples = (field / field.std()).reshape(n, -1) + 0.6 * rng.standard_normal((n, 1))
    samples += 0.3 * rng.standard_normal(samples.shape)
    return (samples - samples.mean(axis=0)) / samples.std(axis=0)
