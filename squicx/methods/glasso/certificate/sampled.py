"""A lower bound on `kkt`, from the columns where the worst violation is likely to be."""

import math

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import Certificate
from squicx.methods.glasso.certificate.rows import (
    INDEFINITE,
    PROBES,
    inverse_rows,
    random_probes,
    violations,
)
from squicx.methods.glasso.subproblem import Subproblem
from squicx.protocol.sparse import with_values
from squicx.protocol.types import Array
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run, spans

USUAL_COLUMNS = 80
_PER_KIND = 8
_BAND = 512
_NEAR_COPY = 0.99
# So many delicate columns are solved for at once, and even for a matrix that has already failed.
_DELICATE_AT_ONCE = 128


def sampled(
    component: Subproblem,
    precision: sp.csr_array,
    W: Array | sp.csr_array | None,
    suspicion: Array | None,
    seed: int,
    tol: float = math.inf,
) -> Certificate:
    """Solve for the columns that look worst and some random ones, then follow the violations.

    A figure that meets `tol` also covers every one of the `delicate_columns`.
    """
    size, backend, run = component.size, component.backend, component.run
    rng = np.random.default_rng(seed)
    probes = random_probes(size, rng)
    guess = probes if W is None else _multiply(W, probes, run)
    residual = probes - precision @ guess
    typical = float(np.linalg.norm(residual)) / math.sqrt(PROBES * size)
    accuracy = min(max(1e-2 * typical, 1e-13) * math.sqrt(size), 1e-2)
    solved = backend.solve_definite(precision, probes, guess, accuracy, run)
    if solved is None:
        return INDEFINITE
    signs_of_trouble = [
        _squares(solved - guess),
        _largest_unmet(component, precision) if W is None else _squares(residual),
        abs(precision).sum(axis=1),
        np.diff(precision.indptr),
    ]
    if suspicion is not None:
        signs_of_trouble += list(np.atleast_2d(suspicion))
    by_variable, is_seen = np.zeros(size), np.zeros(size, bool)

    def look_at(columns: Array) -> float:
        is_seen[columns] = True
        inverse = inverse_rows(component, precision, W, columns, 3e-3 * min(typical, 1e-4))
        if inverse is None:
            return math.inf
        # By symmetry, a violation in row i of these columns is one of column i too.
        found = violations(component, precision, columns, inverse).max(axis=0)
        return float(np.maximum(by_variable, found, out=by_variable).max())

    chosen = [_largest(sign, _PER_KIND) for sign in signs_of_trouble]
    worst = look_at(np.unique(np.concatenate([*chosen, rng.choice(size, _PER_KIND)])))
    if W is not None and worst > tol / 2 and run.stop_status is None:
        return Certificate(worst, is_exact=math.isinf(worst))  # The solver goes on in any case.
    delicate = delicate_columns(component)
    for first, last in spans(len(delicate), _DELICATE_AT_ONCE):
        if math.isinf(worst) or (first and worst > tol):
            break
        check_grace(run)
        worst = look_at(delicate[first:last])
    before = 0.0
    for _ in range(3):
        if not math.inf > worst > 1.02 * before:
            break
        unseen = np.where(is_seen, -np.inf, by_variable)
        before, worst = worst, look_at(np.sort(_largest(unseen, 2 * _PER_KIND)))
    return Certificate(worst, is_exact=math.isinf(worst))


def delicate_columns(component: Subproblem) -> Array:
    """Both ends of each unpenalised pair and of each pair of near-copies.

    A violation there can stand alone, and no hint needs to point to it.
    """
    known, shrink, overrides = component.known, component.shrink, component.penalty.overrides
    high = np.flatnonzero(np.abs(known.data) > _NEAR_COPY * shrink.min() ** 2)
    rows, cols = np.searchsorted(known.indptr, high, "right") - 1, known.indices[high]
    ends = [cols[np.abs(known.data[high]) > _NEAR_COPY * shrink[rows] * shrink[cols]]]
    if overrides is not None:
        ends.append(overrides.indices[overrides.data == 0])
    return np.unique(np.concatenate(ends))


def _multiply(W: Array | sp.csr_array, probes: Array, run: Run) -> Array:
    """W @ probes, with the unit diagonal that W has at the optimum."""
    given = probes.astype(W.dtype)

    def band(span: tuple[int, int]) -> Array:
        rows = slice(*span)
        if isinstance(W, np.ndarray):
            part = W[rows]
        else:  # Unlike a slice, this copies nothing.
            ends = W.indptr[span[0] : span[1] + 1]
            stored = W.data[ends[0] : ends[-1]], W.indices[ends[0] : ends[-1]]
            part = sp.csr_array((*stored, ends - ends[0]), shape=(len(ends) - 1, len(given)))
        return part @ given + (1 - part.diagonal(span[0]))[:, None] * probes[rows]

    return np.vstack(run.map(band, spans(len(given), _BAND)))


def _largest_unmet(component: Subproblem, precision: sp.csr_array) -> Array:
    """By row, the largest excess of |S| over the penalty that `precision` has no entry for."""
    excess = with_values(component.known, np.abs(component.known.data) - component.known_penalty())
    excess.data.clip(0, None, out=excess.data)
    return (excess - excess.multiply(precision != 0)).max(axis=1).toarray().ravel()


def _squares(panel: Array) -> Array:
    return np.einsum("ij,ij->i", panel, panel)


def _largest(values: Array, count: int) -> Array:
    return np.argpartition(values, -count)[-count:]
