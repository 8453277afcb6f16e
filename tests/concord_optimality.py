"""CONCORD's objective and optimality conditions in plain dense numpy, apart from the library."""

import numpy as np
import scipy.sparse as sp


def _dense(S, omega, alpha):
    omega = omega.toarray() if sp.issparse(omega) else np.asarray(omega)
    penalty = np.full(S.shape, alpha, dtype=float)
    np.fill_diagonal(penalty, 0)
    return omega, penalty


def kkt(S, omega, alpha, ridge=0.0):
    """The largest violation. Fails unless `omega` is symmetric with a positive diagonal."""
    omega, penalty = _dense(S, omega, alpha)
    assert np.array_equal(omega, omega.T)
    assert (omega.diagonal() > 0).all()
    pull = np.diag(1 / omega.diagonal()) - (S @ omega + omega @ S) / 2 - ridge * omega
    target = np.where(omega == 0, np.clip(pull, -penalty, penalty), np.copysign(penalty, omega))
    unit = S.diagonal() ** 0.25
    return float(np.max(np.abs(pull - target) / np.outer(unit, unit)))


def objective(S, omega, alpha, ridge=0.0):
    omega, penalty = _dense(S, omega, alpha)
    smooth = np.trace(omega @ S @ omega) / 2 + ridge / 2 * np.sum(omega**2)
    paid = penalty[omega != 0] @ np.abs(omega[omega != 0])
    return float(smooth - np.log(omega.diagonal()).sum() + paid)
