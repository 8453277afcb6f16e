"""One measure of `kkt` for every solver's answer, which shares no code with any of them."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import cg, eigsh

from squicx.protocol.types import Array

EXACT_UP_TO = 5000
_RANDOM_COLUMNS, _DENSEST_COLUMNS = 64, 16


def kkt(samples: Array, precision: sp.csr_array, alpha: float) -> float:
    """The largest violation, for centred samples and a penalised diagonal; inf if indefinite.

    Past `EXACT_UP_TO` variables it covers the densest columns and some random ones.
    """
    n, p = samples.shape
    if not (np.isfinite(precision.data).all() and (precision.diagonal() > 0).all()):
        return math.inf
    columns = np.arange(p) if p <= EXACT_UP_TO else _sampled_columns(precision)
    try:
        gap = _inverse_rows(precision, columns)
    except np.linalg.LinAlgError:
        return math.inf
    gap -= samples[:, columns].T @ samples / n
    signs = precision[columns].sign().toarray()
    violation = np.abs(gap - alpha * signs) - alpha * (signs == 0)
    units = np.sqrt(np.einsum("ij,ij->j", samples, samples) / n + alpha)
    return max(float(((violation / units).max(axis=1) / units[columns]).max()), 0.0)


def concord_kkt(samples: Array, precision: sp.csr_array, alpha: float) -> float:
    """CONCORD's largest violation, for standardised samples, on the same columns as `kkt`."""
    n, p = samples.shape
    columns = np.arange(p) if p <= EXACT_UP_TO else _sampled_columns(precision)
    units = sp.diags_array(precision.diagonal() ** -0.25)
    omega = units @ precision @ units
    image, own = samples @ omega, (np.arange(len(columns)), columns)
    gradient = (image[:, columns].T @ samples + samples[:, columns].T @ image) / (2 * n)
    signs = omega[columns].sign().toarray()
    violation = np.abs(gradient + alpha * signs) - alpha * (signs == 0)
    violation[own] = np.abs(gradient[own] - 1 / omega.diagonal()[columns])
    return max(float(violation.max()), 0.0)


def difference(first: sp.csr_array, second: sp.csr_array) -> float:
    """The largest gap between two answers, as a share of the first one's largest entry."""
    return float(abs(first - second).max() / abs(first).max())


def _sampled_columns(precision: sp.csr_array) -> Array:
    densest = np.argsort(np.diff(precision.indptr))[-_DENSEST_COLUMNS:]
    return np.union1d(densest, np.random.default_rng(0).choice(precision.shape[0], _RANDOM_COLUMNS))


def _inverse_rows(precision: sp.csr_array, rows: Array) -> Array:
    p = precision.shape[0]
    if len(rows) == p:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(precision.toarray()), np.eye(p))
    start = np.random.default_rng(0).standard_normal(p)
    if eigsh(precision, 1, which="SA", v0=start, tol=1e-2, return_eigenvectors=False)[0] <= 0:
        raise np.linalg.LinAlgError
    jacobi = sp.diags_array(1 / precision.diagonal())
    solved = [
        cg(precision, np.eye(1, p, row)[0], rtol=1e-9, maxiter=5000, M=jacobi) for row in rows
    ]
    if any(failed for _, failed in solved):
        raise np.linalg.LinAlgError
    return np.array([row for row, _ in solved])
