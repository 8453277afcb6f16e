"""From products alone: a spectral radius, and the inverse and log determinant of a large matrix
with a unit diagonal.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal

from squicx.errors import InputError
from squicx.protocol.types import Array, Entries
from squicx.runtime.memory import available_memory, format_size
from squicx.runtime.run import spans

_PROBES, _POWER_STEPS = 32, 12
_MOST_LANCZOS_STEPS = 1000
_PANEL_ENTRIES = 2**23
# Both triangles as coordinates, and then as rows.
_BYTES_PER_ENTRY = 64


def estimate_log_determinant(matrix: sp.csr_array) -> float:
    """Stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017), with a fixed seed."""
    size = matrix.shape[0]
    rules = _gauss_rules(matrix, _PROBES)
    if min(nodes[0] for nodes, _ in rules) <= 0:
        return -math.inf
    # The traces of the first two powers are known, so only what a quadratic misses is sampled.
    nodes, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
    quadratic = np.polynomial.Polynomial.fit(nodes, np.log(nodes), 2, w=weights**0.5).convert()
    known = quadratic.coef @ [size, size, matrix.data @ matrix.data][: len(quadratic.coef)]
    return float(known + size * weights @ (np.log(nodes) - quadratic(nodes)) / _PROBES)


def spectral_radius(matrix: sp.csr_array, enough: float = math.inf) -> float:
    """An estimate from below, by power iteration. It ends as soon as it reaches `enough`."""
    vector = 1 + np.random.default_rng(0).standard_normal(matrix.shape[0])
    length = 0.0
    for _ in range(_POWER_STEPS):
        vector = matrix @ (vector / np.linalg.norm(vector))
        length = float(np.linalg.norm(vector))
        if not 0 < length < enough:
            break
    return length


def truncated_inverse(matrix: sp.csr_array, drop: float) -> Entries:
    """The entries of the inverse whose correlation exceeds `drop`, to about that accuracy."""
    size = matrix.shape[0]
    nodes = np.concatenate([nodes for nodes, _ in _gauss_rules(matrix, 2)])
    if nodes.min() <= 0:
        raise InputError(
            "This precision matrix is not positive definite, so it has no covariance. "
            "Fit with a larger alpha."
        )
    spectrum = 0.8 * nodes.min(), 1.05 * nodes.max()
    room, parts = available_memory(), []
    start, width, held = 0, max(1, _PANEL_ENTRIES // size), 0
    while start < size:
        stop = min(start + width, size)
        panel = sp.coo_array(_inverse_rows(matrix, start, stop, spectrum, drop))
        rows = (panel.row + start).astype(np.int32)
        # The inverse's diagonal is at least 1, so this keeps all that the last test will.
        is_kept = (rows <= panel.col) & (np.abs(panel.data) > drop)
        parts.append(Entries(rows[is_kept], panel.col[is_kept], panel.data[is_kept]))
        if (held := held + _BYTES_PER_ENTRY * len(parts[-1].rows)) > room:
            raise InputError(
                f"The covariance of these {size:,} connected variables needs more than the "
                f"{format_size(room)} of memory that is free. Solve with the precision matrix "
                "for the columns that you need."
            )
        start, width = stop, max(1, min(4 * width, width * _PANEL_ENTRIES // (8 * panel.nnz)))
    return _both_triangles(Entries.join(parts), size, drop)


def _both_triangles(upper: Entries, size: int, drop: float) -> Entries:
    rows, cols, values = upper
    unit = np.empty(size)
    unit[rows[rows == cols]] = np.sqrt(values[rows == cols])
    is_kept = np.abs(values) > drop * unit[rows] * unit[cols]
    kept = Entries(rows[is_kept], cols[is_kept], values[is_kept])
    is_kept &= rows != cols
    return Entries.join([kept, Entries(cols[is_kept], rows[is_kept], values[is_kept])])


def _inverse_rows(
    matrix: sp.csr_array, start: int, stop: int, spectrum: tuple[float, float], drop: float
) -> Any:
    """Chebyshev iteration. Each step takes the true residual, which repairs what was dropped."""
    low, high = spectrum
    centre, ratio = (high + low) / 2, (high - low) / (high + low)
    identity = sp.eye_array(stop - start, matrix.shape[0], k=start, format="csr")
    rows: Any = identity / centre
    before, weight = 0 * rows, 2.0
    for _ in range(math.ceil(math.acosh(2 / (drop * low)) / math.acosh(1 / ratio))):
        weight = 1 / (1 - weight * ratio**2 / 4)
        corrected = rows + (identity - rows @ matrix) / centre
        before, rows = rows, weight * corrected + (1 - weight) * before
        if sp.issparse(rows):
            rows.data[np.abs(rows.data) < 0.2 * drop * low / high] = 0
            rows.eliminate_zeros()
            if rows.nnz > 0.1 * math.prod(rows.shape):
                rows, before, identity = rows.toarray(), before.toarray(), identity.toarray()
    return rows


def _gauss_rules(matrix: sp.csr_array, probes: int) -> list[tuple[Array, Array]]:
    """Nodes and weights of the spectrum as each random probe sees it, by Lanczos."""
    size = matrix.shape[0]
    vectors = np.random.default_rng(0).choice([-1.0, 1.0], (size, probes)) / math.sqrt(size)
    before = np.zeros_like(vectors)
    diagonals, couplings, lowest = [], [np.zeros(probes)], math.inf
    for first, last in spans(_MOST_LANCZOS_STEPS, 10):
        for _ in range(first, last):
            following = matrix @ vectors - before * couplings[-1]
            diagonals.append(np.einsum("ik,ik->k", following, vectors))
            following -= vectors * diagonals[-1]
            couplings.append(np.sqrt(np.einsum("ik,ik->k", following, following)))
            if is_exhausted := couplings[-1].min() < 1e-10:
                break
            before, vectors = vectors, following / couplings[-1]
        tridiagonals = zip(np.transpose(diagonals), np.transpose(couplings)[:, 1:-1], strict=True)
        rules = [eigh_tridiagonal(*tridiagonal) for tridiagonal in tridiagonals]
        earlier, lowest = lowest, min(nodes[0] for nodes, _ in rules)
        if is_exhausted or lowest <= 0 or lowest > 0.98 * earlier:
            break
    return [(nodes, vectors[0] ** 2) for nodes, vectors in rules]
