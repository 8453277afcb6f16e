"""For each method, a fit's `kkt` from its optimality conditions in plain dense numpy."""

import numpy as np
import scipy.linalg

import concord_optimality
import optimality


def glasso(S, T, fit):
    return optimality.kkt(S, T, fit.alpha, fit.penalize_diagonal)


def concord(S, T, fit):
    root = T.diagonal() ** 0.25
    return concord_optimality.kkt(S, T / np.outer(root, root), fit.alpha, fit.ridge)


def best_low_rank(S, T, fit):
    """L and mu, for a sparse part that is not the fit's own."""
    W, mu = np.linalg.inv(T), fit.method_object.mu
    if mu is None:
        mu = np.linalg.eigvalsh(S - W)[::-1][fit.rank] * 1.002
    d, U = scipy.linalg.eigh(S - mu * np.eye(len(S)), W)
    return U * (1 - 1 / d.clip(1)) @ U.T, mu


def latent(S, T, fit, low_rank=None):
    L, mu = best_low_rank(S, T, fit) if low_rank is None else (low_rank @ low_rank.T, fit.mu)
    np.linalg.cholesky(T - L)
    slope, identity = np.linalg.inv(T - L) - S, np.eye(len(S))
    penalty = fit.alpha * (1 - identity * (not fit.penalize_diagonal))
    pull = np.where(T == 0, slope.clip(-penalty, penalty), np.copysign(penalty, T))
    root = np.sqrt(S.diagonal() + penalty.diagonal())
    values, vectors = np.linalg.eigh(L)
    Z, null = slope / mu + identity, vectors[:, values <= 1e-9 * abs(T).max()]
    inner, rotation = np.linalg.eigh(null.T @ Z @ null)
    allowed = null @ rotation * np.sqrt(inner.clip(0))
    broken = np.linalg.norm(Z - allowed @ allowed.T, 2)
    return max(abs((slope - pull) / np.outer(root, root)).max(), broken)


def joint(S, T, fit):
    """Of one group, whose norm is one more lasso."""
    return optimality.kkt(S, T, fit.alpha + (fit.method_object.beta or 0), fit.penalize_diagonal)


def dtrace(S, T, fit):
    slope = (S @ T + T @ S) / 2 + fit.method_object.damping * T - np.eye(len(S))
    penalty = fit.alpha * (1 - np.eye(len(S)))
    return np.where(T == 0, abs(slope) - penalty, abs(slope + penalty * np.sign(T))).max()


def true_kkt(samples, fit, precision=None):
    """Of the fit's own matrix, or of another for the same problem."""
    S = optimality.covariance(samples)
    T = fit.precision.toarray() if precision is None else precision
    scale = np.sqrt(S.diagonal()) if fit.standardize else np.ones(len(S))
    units = np.outer(scale, scale)
    has_factors = precision is None and fit.low_rank is not None
    factors = [fit.low_rank * scale[:, None]] if has_factors else []
    return globals()[fit.method](S / units, T * units, fit, *factors)
