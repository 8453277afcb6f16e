import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.covariance import graphical_lasso

import squicx
from optimality import chain_samples, covariance, kkt, objective
from squicx.methods.glasso.column.solver import ColumnSolver

SOLVERS = ["auto", "column", "factor", "block", "scalar"]


def factor_samples(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, 2)) @ rng.standard_normal((2, p)) + rng.standard_normal((n, p))


@pytest.mark.parametrize("solver", SOLVERS)
def test_agrees_with_scikit_learn_at_a_tight_tolerance(solver, backend):
    X = chain_samples(120, 25) * np.linspace(0.5, 2, 25)
    _, wanted = graphical_lasso(covariance(X), 0.15, tol=1e-12, enet_tol=1e-13, max_iter=2000)
    fit = squicx.glasso(X, 0.15, solver=solver, backend=backend, tol=1e-8)
    assert fit.converged and fit.certificate == "exact"
    assert kkt(covariance(X), fit.precision, 0.15) <= 1e-8
    np.testing.assert_allclose(fit.precision.toarray(), wanted, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("penalize_diagonal", [False, True])
def test_conventions(solver, standardize, penalize_diagonal):
    X = chain_samples(60, 40) * np.geomspace(0.3, 5, 40)
    fit = squicx.glasso(
        X, 0.4, solver=solver, standardize=standardize, penalize_diagonal=penalize_diagonal
    )
    units = np.outer(X.std(axis=0), X.std(axis=0)) if standardize else 1
    problem = (covariance(X) / units, fit.precision.toarray() * units, 0.4, penalize_diagonal)
    assert fit.kkt == pytest.approx(kkt(*problem), abs=1e-10) and fit.kkt <= 1e-4
    assert fit.objective == pytest.approx(objective(*problem), rel=1e-10)
    assert len(fit.history) == fit.n_iter and fit.history[-1]["kkt"] == fit.kkt
    if solver in ("factor", "block", "scalar"):
        close = 1e-6 if solver == "factor" else 1e-9  # Its steps are in float32.
        assert fit.history[-1]["objective"] == pytest.approx(fit.objective, rel=close)
    np.testing.assert_allclose((fit.covariance @ fit.precision).toarray(), np.eye(40), atol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "factor", "block", ColumnSolver(storage="sparse")])
@pytest.mark.parametrize("p", [12, 150])
def test_every_form_of_a_penalty_gives_one_answer(solver, p):
    X = pd.DataFrame(chain_samples(200, p), columns=[f"v{k}" for k in range(p)])
    array = np.full((p, p), 0.2)
    array[[0, 1, 2, 9], [1, 0, 9, 2]] = np.inf, np.inf, 0, 0
    forms = [
        array,
        np.triu(array),
        squicx.Penalty(0.2, sp.coo_array(([np.inf, 0], ([0, 9], [1, 2])), shape=(p, p))),
        squicx.Penalty.from_pairs(0.2, {("v1", "v0"): np.inf, (2, "v9"): 0}),
    ]
    for alpha in forms:
        T = squicx.glasso(X, alpha, solver=solver).precision.toarray()
        assert T[0, 1] == 0 and T[2, 9] != 0
        assert kkt(covariance(X), T, array) <= 1e-4


@pytest.mark.parametrize("p", [30, 700])
def test_refit_on_a_chain_has_the_closed_form(p):
    X = chain_samples(20, p)
    alpha = squicx.Penalty.from_pairs(np.inf, {(k, k + 1): 0 for k in range(p - 1)})
    S, wanted = covariance(X), np.zeros((p, p))
    for k in range(p - 1):
        wanted[k : k + 2, k : k + 2] += np.linalg.inv(S[k : k + 2, k : k + 2])
        wanted[k, k] -= (k > 0) / S[k, k]
    fit = squicx.glasso(X, alpha, tol=1e-9)
    np.testing.assert_allclose(fit.precision.toarray(), wanted, atol=1e-6)


def test_each_size_of_component_takes_its_own_way():
    chains = [chain_samples(400, size, seed=size) for size in (1, 2, 5, 200, 1600)]
    X = np.hstack([*chains, 0.8 * chain_samples(400, 1, seed=9) + 0.6 * chain_samples(400, 150)])
    X = X[:, np.random.default_rng(0).permutation(X.shape[1])]
    alpha = 0.33
    fit = squicx.glasso(X, alpha, certificate="sampled")
    assert set(fit.ran) == {
        "closed form",
        "column (small)",
        "column (dense float32)",
        "column (sparse)",
    }
    assert fit.certificate == "sampled" and sum(fit.ran.values()) == X.shape[1]
    assert fit.kkt == pytest.approx(kkt(covariance(X), fit.precision, alpha), rel=0.1)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_dense_inverse_in_lanes_is_the_same_on_any_number_of_threads(tol):
    X = factor_samples(40, 1560)
    one, two = (squicx.glasso(X, 0.6, standardize=True, threads=k, tol=tol) for k in (1, 2))
    assert (one.precision != two.precision).nnz == 0
    assert ("column (dense float64)" in one.ran) == (tol == 1e-8)
    units = np.outer(X.std(axis=0), X.std(axis=0))
    assert kkt(covariance(X) / units, one.precision.toarray() * units, 0.6) <= tol


def test_a_sparse_inverse_that_fails_gives_way_to_a_dense_one():
    X = factor_samples(30, 600) / 2
    fit = squicx.glasso(X, 0.1, solver=ColumnSolver(storage="sparse", drop=0.05))
    assert fit.converged and kkt(covariance(X), fit.precision, 0.1) <= 1e-4


@pytest.mark.parametrize("solver", ["auto", "block"])
@pytest.mark.parametrize("p", [40, 200, 900])
def test_a_warm_start_saves_iterations(solver, p):
    X = chain_samples(150, p, rho=0.7)
    cold = squicx.glasso(X, 0.3, solver=solver, tol=1e-6)
    warm = squicx.glasso(X, 0.3, solver=solver, start=cold)
    assert warm.converged and warm.n_iter <= 1 < cold.n_iter


@pytest.mark.parametrize("solver", ["auto", "block"])
def test_a_poor_start_does_no_harm(solver):
    X = chain_samples(80, 30)
    start = np.eye(30) + 2 * np.eye(30, k=1) + 2 * np.eye(30, k=-1)
    fit = squicx.glasso(X, 0.1, solver=solver, start=start)
    assert kkt(covariance(X), fit.precision, 0.1) <= 1e-4


def test_a_fit_pickles_with_its_lazy_parts():
    fit = squicx.glasso(chain_samples(50, 10), 0.2)
    assert pickle.loads(pickle.dumps(fit)).objective == fit.objective


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"alpha": np.nan}, "alpha must be a number"),
        ({"alpha": "0.1"}, "alpha must be a number"),
        ({"alpha": np.ones((3, 3))}, r"shape \(3, 3\)"),
        ({"alpha": -np.ones((5, 5))}, "zero or more"),
        ({"alpha": np.arange(25.0).reshape(5, 5)}, "not symmetric"),
        ({"alpha": sp.eye_array(5)}, "squicx.Penalty"),
        ({"alpha": np.inf, "penalize_diagonal": True}, "diagonal is infinite"),
        ({"alpha": squicx.Penalty.from_pairs(1, {(2, 2): np.inf})}, "diagonal is infinite"),
        ({"alpha": squicx.Penalty.from_pairs(1, {(0, "x"): 1})}, "variable 'x'"),
        ({"alpha": squicx.Penalty.from_pairs(1, {(0, 1): 1, (1, 0): 2})}, "both 1 and 2"),
        ({"solver": "newton"}, "solver must be"),
        ({"backend": "cuda"}, "jax, numba"),
        ({"tol": 0}, "tol must be"),
        ({"threads": 0}, "threads must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"max_seconds": -1}, "max_seconds must be"),
        ({"max_memory": "plenty"}, "max_memory must be"),
        ({"standardize": "no"}, "True or False"),
        ({"start": np.eye(4)}, "5 variables"),
        ({"start": -np.eye(5)}, "positive diagonal"),
        ({"start": np.tril(np.ones((5, 5)))}, "symmetric"),
    ],
)
def test_bad_arguments_are_refused_for_their_cause(arguments, cause):
    with pytest.raises(squicx.InputError, match=cause):
        squicx.glasso(chain_samples(20, 5), **{"alpha": 0.1, **arguments})
