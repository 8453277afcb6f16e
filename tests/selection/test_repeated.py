"""The quick search of a resample chooses as `select` does, and its fit is optimal."""

import numpy as np
import pytest

import squicx
from optimality import chain_samples
from squicx.protocol.nearby import DenseFit
from squicx.selection.like_fit import session_like
from squicx.selection.repeated import Chooser
from squicx.selection.resampling import Subsample
from squicx.selection.spec import Spec
from squicx_numba.nearby import solve_nearby

pytestmark = pytest.mark.filterwarnings("ignore::squicx.DataWarning")

X = chain_samples(150, 7) * np.linspace(1, 2, 7)
FACTOR = X + 9 * np.random.default_rng(0).normal(size=(150, 1))
CASES = {
    "default": (X, {}),
    "raised": (X[:50], {"noise": 0.001}),
    "own_units": (X, {"criterion": "ebic", "standardize": False}),
    "qgraph": (X, {"refit": False, "alphas": 100, "refine": False, "extend": False}),
    "given_grid": (X, {"criterion": "ebic", "alphas": [0.9, 0.8, 0.7]}),
    "ill_conditioned": (FACTOR, {"refit": False}),
    "wide": (X[:6], {"refit": False, "alphas": 8}),
    "fixed_entries": (X, {"gamma": 0, "penalty": squicx.Penalty(1, pairs={(0, 1): np.inf})}),
    "concord": (X, {"criterion": "degree", "degree": 1, "method": "concord"}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_chooses_as_select_does(case):
    data, settings = CASES[case]
    choice = squicx.select(data, **{"standardize": True, "tol": 1e-6} | settings)
    with session_like(data, choice.fit, {}) as session:
        spec, _ = Spec.of(session).with_entries(choice.fit.alpha, choice.fit.names)
        fit = Chooser.of(choice, session)(Subsample.of(session.samples(""), spec, session.run))
    assert getattr(fit.alpha, "default", fit.alpha) == pytest.approx(choice.alpha, rel=1e-9)
    assert fit.converged and fit.objective == pytest.approx(choice.fit.objective, abs=1e-7)
    np.testing.assert_allclose(fit.precision.toarray(), choice.fit.precision.toarray(), atol=1e-3)


def test_the_kernel_meets_the_optimality_conditions_or_gives_up():
    S, penalty = np.corrcoef(X.T), 0.1 * (1 - np.eye(7))
    penalty[[0, 1], [1, 0]] = np.inf
    empty = DenseFit(np.eye(7), np.eye(7), 7, np.inf, 0)
    T, W, loss, kkt, n_edges = solve_nearby(S, penalty, empty, 1e-8)
    slope = np.linalg.inv(T) - S
    gap = slope - np.where(T == 0, slope.clip(-penalty, penalty), np.copysign(penalty, T))
    assert kkt == pytest.approx(np.abs(gap).max(), abs=1e-13) and kkt <= 1e-8 and T[0, 1] == 0
    assert loss == pytest.approx(np.vdot(S, T) - np.linalg.slogdet(T)[1])
    assert n_edges == np.count_nonzero(np.triu(T, 1)) and np.allclose(W @ T, np.eye(7))
    assert solve_nearby(np.corrcoef(X[:4].T), np.zeros((7, 7)), empty, 1e-8) is None


def test_the_bootstrap_chooses_again_in_each_resample():
    choice = squicx.select(X, "ebic", alphas=6, tol=1e-7)
    table = squicx.bootstrap(X, choice, resamples=3, reselect=True, level=1 - 1e-9)
    rng = np.random.default_rng(0)
    fits = [squicx.select(X[rng.integers(150, size=150)], "ebic", alphas=6).fit for _ in range(3)]
    weights = np.array([fit.partial_correlations().toarray() for fit in fits])
    own = weights[:, table.source.astype(int), table.target.astype(int)]
    np.testing.assert_allclose(table[["lower", "upper"]].T, [own.min(0), own.max(0)], atol=1e-3)
    with pytest.raises(squicx.InputError, match="this one was given"):
        squicx.bootstrap(X, choice.fit, reselect=True)
