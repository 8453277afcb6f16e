"""Penalties, starts and options in forms that are easy to get wrong."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import squicx
from optimality import chain_samples, covariance, kkt

X = chain_samples(60, 6)
S = covariance(X)


@pytest.mark.parametrize("solver", ["auto", "block"])
@pytest.mark.parametrize("tol", [np.float32(1e-4), np.float64(1e-4)])
def test_options_may_be_numpy_scalars(solver, tol):
    fit = squicx.glasso(X, 0.1, solver=solver, tol=tol, seed=np.uint8(200), max_iter=np.int8(127))
    assert fit.converged and kkt(S, fit.precision, 0.1) <= 1e-4


def test_a_number_that_is_both_a_name_and_another_index_is_refused():
    frame = pd.DataFrame(X, columns=range(1, 7))
    with pytest.raises(squicx.InputError, match="Give names as text"):
        squicx.glasso(frame, squicx.Penalty.from_pairs(0.01, {(1, 2): np.inf}))
    fit = squicx.glasso(frame, squicx.Penalty.from_pairs(0.01, {("1", "2"): np.inf}))
    assert fit.precision[0, 1] == 0 != fit.precision[1, 2]


def test_a_penalty_frames_rows_are_matched_by_name():
    names, alpha = list("abcdef"), np.add.outer(np.arange(6), np.arange(6)) / 40
    shuffled = pd.DataFrame(alpha, names, names).iloc[::-1, [2, 0, 1, 5, 4, 3]]
    fit = squicx.glasso(pd.DataFrame(X, columns=names), shuffled)
    assert kkt(S, fit.precision, alpha) <= 1e-4


@pytest.mark.parametrize(
    "change",
    [
        {"alpha": [[1, 2], [1]]},
        {"alpha": np.full((6, 6), 1j)},
        {"alpha": squicx.Penalty(0.1, sp.eye_array(6, k=1) * 1j)},
        {"start": np.eye(6) * (1 + 1j)},
    ],
)
def test_ragged_and_complex_matrices_are_refused(change):
    with pytest.raises(squicx.InputError, match=next(iter(change))):
        squicx.glasso(X, **{"alpha": 0.1} | change)


def test_pairs_must_be_a_mapping():
    with pytest.raises(squicx.InputError, match="dict"):
        squicx.Penalty.from_pairs(0.1, [1, 2])


def frozen_and_unsorted(dense):
    flipped = sp.csr_array(dense[:, ::-1])
    matrix = sp.csr_array((flipped.data, 5 - flipped.indices, flipped.indptr), shape=dense.shape)
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


@pytest.mark.parametrize("dtype", [int, float])
def test_unsorted_sparse_arguments_are_not_written_to(dtype):
    counts, start = (X * 3).astype(int).astype(dtype), (np.eye(6) * 9 + 1).astype(dtype)
    fit = squicx.glasso(frozen_and_unsorted(counts), 0.5, start=frozen_and_unsorted(start))
    assert kkt(covariance(counts), fit.precision, 0.5) <= 1e-4
