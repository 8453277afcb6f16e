import numpy as np
import pytest
import scipy.sparse as sp

from optimality import chain_samples, covariance, kkt, objective
from squicx import InputError, squic

Y = chain_samples(100, 30).T * 1.5 + 2
S = covariance(Y.T)


def test_a_script_for_the_original_runs(capsys):
    [X, W, times, objectives, logdet, trace] = squic.run(Y, 0.3)
    assert isinstance(X, sp.csr_matrix) and isinstance(W, sp.csr_matrix)
    assert kkt(S, X, 0.3, penalize_diagonal=True) <= 1e-3
    np.testing.assert_allclose((X * W).todense(), np.eye(30), atol=1e-10)
    assert times.shape == (6,) and (times > 0).all() and times[0] >= times[2] >= times[3:].sum()
    assert len(objectives) > 1 and (np.diff(objectives) < 0).all()
    assert objectives[-1] == pytest.approx(objective(S, X, 0.3, penalize_diagonal=True))
    assert logdet == pytest.approx(np.linalg.slogdet(X.toarray())[1])
    assert trace == pytest.approx(np.sum(S * X.toarray()))
    assert "converged" in capsys.readouterr().out


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_nonzeros_of_m_replace_the_penalty(form, capsys):
    M, penalty = np.zeros((30, 30)), np.full((30, 30), 0.3)
    M[0, 9], M[9, 0], M[1, 2], M[3, 3] = -0.01, 0.03, 10, 2
    penalty[[0, 9, 1, 2, 3], [9, 0, 2, 1, 3]] = 0.02, 0.02, 5, 5, 2
    X = squic.run(Y, 0.3, tol=1e-7, verbose=0, M=form(M))[0]
    assert kkt(S, X, penalty, penalize_diagonal=True) <= 1e-7
    assert not capsys.readouterr().out


def test_no_iterations_give_the_sparse_covariance():
    X, W, _, objectives, logdet, trace = squic.run(Y, 0.5, max_iter=0)
    np.testing.assert_allclose(W.toarray(), S * (np.abs(S) > 0.5), atol=1e-12)
    assert (X.toarray() == np.eye(30)).all() and len(objectives) == logdet == 0
    assert trace == pytest.approx(np.trace(S))


def test_a_start_counts_only_with_its_inverse():
    X, W, _, cold, *_ = squic.run(Y, 0.3, tol=1e-6)
    assert len(squic.run(Y, 0.3, tol=1e-6, X0=X)[3]) == len(cold) > 1
    assert len(squic.run(Y, 0.3, tol=1e-6, X0=X, W0=W)[3]) == 1


def test_a_constant_variable_has_the_penalty_as_its_variance():
    padded = np.insert(Y, 4, 7.0, axis=0)
    X, W, _, objectives, logdet, _ = squic.run(padded, 0.25)
    S = covariance(padded.T)
    assert X[4, 4] == 4 and W[4, 4] == 0.25 and kkt(S, X, 0.25, True) <= 1e-3
    assert objectives[-1] == pytest.approx(objective(S, X, 0.25, True))
    assert logdet == pytest.approx(np.linalg.slogdet(X.toarray())[1])


@pytest.mark.parametrize(
    "change",
    [{"Y": Y[:2]}, {"Y": Y[:, :1]}, {"l": 0}, {"max_iter": -1}, {"tol": 0}, {"tol_inv": 0}],
)
def test_refuses_what_the_original_refuses(change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))} must"):
        squic.run(**{"Y": Y, "l": 0.3} | change)


@pytest.mark.parametrize("row", [np.full(100, np.nan), np.r_[np.nan, np.ones(99)], np.inf + Y[0]])
def test_a_gap_is_refused_at_its_place_in_y_and_not_taken_for_a_constant(row):
    with pytest.raises(InputError, match="at row 4, column 0"):
        squic.run(np.insert(Y, 4, row, axis=0), 0.3)


@pytest.mark.parametrize("change", [{"Y": [[1, 2], [1], [2, 3]]}, {"M": np.full((30, 30), "a")}])
def test_refuses_what_is_no_matrix_of_numbers(change):
    with pytest.raises(InputError, match=f"^{next(iter(change))} must"):
        squic.run(**{"Y": Y, "l": 0.3} | change)
