"""Every way of certifying, against the optimality conditions in dense numpy."""

import numpy as np
import pytest
import scipy.sparse as sp

import squicx
from optimality import chain_samples, covariance, kkt, sheet_samples
from squicx.methods.glasso import costs, engine
from squicx.methods.glasso.certificate import exact


@pytest.fixture(params=["factor", "iterated"])
def by_panels(request, monkeypatch):
    monkeypatch.setattr(exact, "EXACT_IF_NEEDED_UP_TO", 0)
    monkeypatch.setattr(exact, "DENSE_BYTES_PER_ENTRY", 1e12)
    monkeypatch.setattr(engine, "_CREW_FROM", 601)
    other = "survey" if request.param == "iterated" else "iterated_survey"
    monkeypatch.setattr(costs, other, lambda *_: np.inf)


@pytest.fixture(scope="module")
def problem():
    X = sheet_samples(80, 25) * np.random.default_rng(0).uniform(0.8, 1.25, 625)
    alpha = np.full((625, 625), 0.6)
    alpha[[0, 300, 1, 2], [300, 0, 2, 1]] = 0, 0, np.inf, np.inf
    return X, alpha, squicx.glasso(X, alpha, certificate="sampled").precision


def test_panels_give_the_true_figure_for_any_matrix(problem, by_panels):
    X, alpha, T = problem
    far = sp.csr_array(([0.01, 0.01], ([5, 400], [400, 5])), shape=T.shape)
    # The last has a diagonal of W far over 1, on which the skipping of subtrees rests.
    for matrix in (T, T + far, T / 30):
        wanted = kkt(covariance(X), matrix, alpha)
        assert squicx.certify(X, matrix, alpha) == pytest.approx(wanted, rel=1e-6, abs=1e-9)
    lowest = np.linalg.eigvalsh(T.toarray())[0]
    assert squicx.certify(X, T - 1.2 * lowest * sp.eye_array(625), alpha) == np.inf


def test_a_violation_where_s_and_t_are_both_zero_is_seen(by_panels):
    """The ends of a strong path are correlated in W, however far they are in the factor."""
    size = 700
    T = np.eye(size)
    T[np.ix_([3, 350, 699], [3, 350, 699])] = np.linalg.inv(0.9 ** abs(np.arange(3) - np.c_[:3]))
    T[3, 699] = T[699, 3] = 0
    T = (T + T.T) / 2
    S = np.eye(size)
    S[[3, 350, 350, 699], [350, 3, 699, 350]] = 0.7
    wanted = kkt(S, T, 0.2)
    assert wanted == pytest.approx(0.61)
    assert squicx.certify(squicx.Covariance(S, 100), T, 0.2) == pytest.approx(wanted)


@pytest.mark.parametrize("solver", ["column", "block"])
def test_each_option(solver):
    X = squicx.datasets.clusters(800, 300).samples
    options = {"solver": solver, "standardize": True, "penalize_diagonal": True}
    units = np.outer(X.std(axis=0), X.std(axis=0))
    for option in ("exact", "sampled"):
        fit = squicx.glasso(X, 0.17, certificate=option, **options)
        true = kkt(covariance(X) / units, fit.precision.toarray() * units, 0.17, True)
        assert fit.converged and fit.kkt <= true * 1.01 <= 2 * fit.kkt
        if option == "exact" or solver == "column":
            assert fit.certificate == option
        if fit.certificate == "exact":
            assert fit.kkt == pytest.approx(true, rel=1e-6)


def test_auto_is_exact_where_the_factor_is_sparse_and_not_on_an_expander():
    chain = squicx.glasso(chain_samples(2000, 2500, 0.5), 0.25)
    assert chain.certificate == "exact" and chain.ran == {"column (sparse)": 2500}
    clusters = squicx.glasso(squicx.datasets.clusters(2500).samples, 0.14, standardize=True)
    assert clusters.certificate == "sampled"


@pytest.mark.parametrize("seed", [31, 7])
def test_a_sample_covers_unpenalised_pairs_and_near_copies(seed):
    p, rng = 1600, np.random.default_rng(seed)
    X = rng.standard_normal((40, p))
    for j in range(1, p):
        X[:, j] = 0.55 * X[:, j - 1] + np.sqrt(1 - 0.55**2) * X[:, j]
    for j in rng.choice(p - 1, 5):
        X[:, j + 1] = X[:, j] + 1e-3 * rng.standard_normal(40)
    X, rng = (X - X.mean(axis=0)) / X.std(axis=0), np.random.default_rng(seed)
    alpha = np.full((p, p), round(rng.uniform(0.475, 0.5), 3))
    for i in rng.choice(p - 2, 12):
        j = rng.integers(i + 1, p)
        alpha[i, j] = alpha[j, i] = 0
    fit = squicx.glasso(X, alpha, tol=3.5e-5, certificate="sampled")
    assert fit.certificate == "sampled"
    assert kkt(covariance(X), fit.precision, alpha) <= 1.5 * fit.kkt


@pytest.mark.parametrize("alpha", [0, 0.3])
def test_without_screening_a_zero_of_w_is_still_compared_with_s(by_panels, monkeypatch, alpha):
    monkeypatch.setattr(engine, "_CREW_FROM", 10**6)
    X = chain_samples(100, 650)
    S = covariance(X)
    T = np.diag(1 / S.diagonal())
    T[:50, :50] = squicx.glasso(X[:, :50], 0.3).precision.toarray()
    assert squicx.certify(X, T, alpha) == pytest.approx(kkt(S, T, alpha)) and kkt(S, T, alpha) > 0.3
