"""A warm start for the solvers that step on the precision matrix itself."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from squicx.methods.glasso.subproblem import Subproblem
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array


def best_multiples(
    component: Subproblem, start: sp.csr_array
) -> Iterator[tuple[sp.csr_array, Array, Array]]:
    """Matrices to try in turn, each with the S and the penalty of its stored entries.

    One is worth taking if it is definite, and its objective is at most the identity's: the size.
    """
    start = sp.csr_array((start + start.T) / 2)
    start.sort_indices()
    rows, cols = row_indices(start), start.indices
    S, penalty, is_pair = np.ones(start.nnz), np.zeros(start.nnz), rows != cols
    low, high = np.minimum(rows, cols)[is_pair], np.maximum(rows, cols)[is_pair]
    if is_pair.any():
        S[is_pair], penalty[is_pair] = component.entries(low, high), component.penalty.at(low, high)
    start.data[np.isinf(penalty)] = penalty[np.isinf(penalty)] = 0
    # Forced zeros can cost the start its definiteness, which a weaker off-diagonal restores.
    for shrink in (1.0, 0.9, 0.5):
        values = np.where(is_pair, shrink, 1.0) * start.data
        if (linear := linear_sum(values, S, penalty)) > 0:
            yield with_values(start, values * (component.size / linear)), S, penalty


def linear_sum(T: Array, S: Array, penalty: Array) -> float:
    """tr(S T) and the penalty, over entries that line up."""
    return float(np.sum(S * T + penalty * np.abs(T)))
