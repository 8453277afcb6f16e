import numpy as np
import pytest
import scipy.sparse as sp

from optimality import chain_samples, kkt
from squicx.protocol.columns import Regressions, SmallProblems, SparseState
from squicx.protocol.sparse import mirrored
from squicx.protocol.types import PenaltyForm
from squicx.runtime.run import Run


def correlation(n, p, rho=0.6, seed=0):
    S = np.corrcoef(chain_samples(n, p, rho, seed).T)
    np.fill_diagonal(S, 1)
    return (S + S.T) / 2


def precision_of(regressions):
    half = (np.eye(len(regressions.pivots)) - regressions.coefficients) / regressions.pivots[
        :, None
    ]
    return (half + half.T) / 2


@pytest.mark.parametrize(
    ("dtype", "cautious", "reached"), [(np.float32, False, 1e-4), (np.float64, True, 1e-9)]
)
def test_dense_sweeps_reach_the_optimum(backend, dtype, cautious, reached):
    S, weights = correlation(200, 90), np.linspace(0.1, 1.5, 90)
    overrides = mirrored(np.array([0, 3]), np.array([1, 40]), np.array([np.inf, 0.0]), 90)
    penalty = np.outer(weights, weights) * 0.05
    penalty[[0, 1], [1, 0]], penalty[[3, 40], [40, 3]] = np.inf, 0
    form, empty = PenaltyForm(0.05, weights, overrides), sp.csr_array((90, 90))
    with Run() as run:
        sweeps = backend.dense_sweeps(S.astype(dtype), form, S.astype(dtype), empty, cautious, run)
        changes = [sweeps.sweep(reached / 100, 1.0) for _ in range(40)]
        T, W = precision_of(sweeps.regressions()), sweeps.covariance()
    assert changes[0] > 0.01 and changes[-1] < reached
    assert kkt(S, T, penalty) < reached
    assert np.count_nonzero(T, axis=0).max() > 64
    np.testing.assert_allclose(W, np.linalg.inv(T), atol=reached)


def test_sparse_sweeps_reach_the_optimum_with_a_truncated_inverse(backend):
    S = correlation(400, 300)
    known = sp.csr_array(np.where(np.abs(S) > 0.1, S, 0) - np.eye(300))
    empty = sp.csr_array((300, 300))
    state = SparseState(empty, Regressions(empty, np.ones(300)))
    with Run() as run:
        for _ in range(25):
            state, change = backend.sparse_sweep(
                known, np.full(known.nnz, 0.25), state, 1e-8, 1e-6, run
            )
    T = precision_of(state.regressions)
    assert change < 1e-5 and kkt(S, T, 0.25) < 1e-5
    assert state.W.nnz < 300 * 60
    np.testing.assert_allclose(state.W.toarray() + np.eye(300), np.linalg.inv(T), atol=1e-5)


@pytest.mark.parametrize("max_sweeps", [2, 100])
def test_small_problems_report_their_exact_residuals(backend, max_sweeps):
    matrices = [correlation(60, size, seed=size) for size in (3, 7, 7, 30)]
    S = np.concatenate([matrix.ravel() for matrix in matrices])
    sizes = np.array([len(matrix) for matrix in matrices])
    problems = SmallProblems(sizes, S, np.where(S == 1, 0, 0.1), S.copy(), np.zeros(len(S)))
    with Run() as run:
        solved = backend.solve_small(problems, 1e-8, max_sweeps, run)
    answers = np.split(solved.precision, np.cumsum(sizes**2)[:-1])
    true = [kkt(R, T.reshape(R.shape), 0.1) for R, T in zip(matrices, answers, strict=True)]
    np.testing.assert_allclose(solved.kkt, true, atol=1e-12)
    assert (max(true) <= 1e-8) == (max_sweeps == 100)
    assert len(solved.changes) == solved.sweeps.max() <= max_sweeps
