"""Weights that no penalty has shrunk, and the likelihood of new rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.stats import multivariate_normal, spearmanr
from sklearn.covariance import log_likelihood

import squicx
from optimality import chain_samples, covariance
from squicx import InputError
from squicx_experiments.benchmarks.calibration import graphs

X = graphs.draw("lattice", 25, 300, np.random.default_rng(0))[0] * np.arange(1, 26) + 5
FRAME = pd.DataFrame(X).add_prefix("v")


def assert_is_the_mle(refit, fit, S):
    """Dempster: its inverse equals S on the graph, and it is zero elsewhere."""
    T, graph = refit.precision.toarray(), fit.precision.toarray() != 0
    gap = (np.linalg.inv(T) - S) / np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    assert refit.converged and np.abs(gap[graph]).max() < 2e-4 and not T[~graph].any()


@pytest.mark.parametrize("alpha", [0.1, 0.25, 0.45, 2])
def test_a_refit_is_the_maximum_likelihood_on_the_graph(alpha, backend):
    fit = squicx.glasso(X, alpha, standardize=True, penalize_diagonal=True, backend=backend)
    assert_is_the_mle(squicx.refit(X, fit), fit, covariance(X))


def test_it_has_the_settings_of_a_choice_and_matches_columns_by_name():
    choice = squicx.select(FRAME, correlation="spearman")
    other = FRAME.iloc[:, ::-1].assign(extra=X[:, 0])
    assert_is_the_mle(squicx.refit(other, choice), choice.fit, spearmanr(X).statistic)
    with pytest.raises(InputError, match="lack some of the fit's variables: 'v3'"):
        squicx.refit(FRAME.drop(columns="v3"), choice)
    with pytest.raises(InputError, match="have 24 variables, but the fit has 25"):
        squicx.refit(X[:, 1:], choice)
    with pytest.raises(InputError, match="takes a fit or a choice"):
        squicx.refit(X, 0.3)


def test_a_covariance_and_wide_samples_have_refits_too():
    wide = chain_samples(20, 300, 0.9)
    fit = squicx.glasso(wide, 0.8, standardize=True)
    for data in (wide, squicx.Covariance(covariance(wide), 20)):
        assert_is_the_mle(squicx.refit(data, fit), fit, covariance(wide))


def test_concord_is_refitted_by_its_own_objective():
    scores, R = X / X.std(axis=0), np.corrcoef(X.T)
    fit = squicx.concord(scores, 0.2)
    omega = squicx.refit(scores, fit, tol=1e-8).omega.toarray()
    gradient = (R @ omega + omega @ R) / 2 - np.diag(1 / omega.diagonal())
    assert np.abs(gradient[fit.precision.toarray() != 0]).max() < 1e-6


def test_copies_are_left_out_and_a_graph_too_dense_is_refused():
    twins = FRAME.assign(twin=-FRAME.v0)
    refit = squicx.refit(twins, squicx.glasso(twins, 0.4, standardize=True))
    assert refit.converged and "'v0' and 'twin'" in refit.notes[-1]
    with pytest.raises(InputError, match="has no unpenalised fit"):
        squicx.refit(X[:6], squicx.glasso(X[:6], 0.01, standardize=True))


@pytest.mark.parametrize("method", [squicx.glasso, squicx.concord])
@pytest.mark.parametrize("rows", [1, 100])
def test_the_score_is_the_gaussian_log_density_about_the_training_mean(method, rows, tmp_path):
    fit, new = method(FRAME[:200], 0.2, standardize=True), FRAME[200 : 200 + rows]
    law = multivariate_normal(X[:200].mean(axis=0), np.linalg.inv(fit.precision.toarray()))
    fit.save(tmp_path, exports=False)
    for data in (new, new.iloc[:, ::-1], new.to_numpy(), sp.csr_array(new.to_numpy())):
        assert squicx.load(tmp_path).score(data) == pytest.approx(np.mean(law.logpdf(new)))


def test_without_a_mean_new_rows_have_their_own():
    fit = squicx.glasso(squicx.Covariance(covariance(X[:200]), 200), 0.2)
    expected = log_likelihood(covariance(X[200:]), fit.precision.toarray())
    assert fit.score(X[200:]) == pytest.approx(expected)
    assert fit.score(squicx.Covariance(covariance(X[200:]))) == pytest.approx(expected)
    ranked = squicx.glasso(X[:200], 0.2, correlation="spearman")
    expected = log_likelihood(spearmanr(X[200:]).statistic, ranked.precision.toarray())
    assert ranked.score(X[200:]) == pytest.approx(expected)
    with pytest.raises(InputError, match="at least 3 usable rows, not 1"):
        ranked.score(X[:1])


def test_gaps_in_new_rows_follow_the_fits_rule():
    new = X[200:].copy()
    new[3, 4] = np.nan
    strict, dropping, pairwise = (
        squicx.glasso(X[:200], 0.2, standardize=True, missing=rule)
        for rule in ("raise", "drop", "pairwise")
    )
    with pytest.raises(InputError, match="missing at row 3, column 4"):
        strict.score(new)
    with pytest.raises(InputError, match="1 usable row, not 0"):
        strict.score(new[:0])
    with pytest.raises(InputError, match="Column 4 has no value"):
        pairwise.score(new[3:4])
    assert dropping.score(new) == pytest.approx(strict.score(np.delete(new, 3, axis=0)))
    assert pairwise.score(new) == pytest.approx(strict.score(X[200:]), abs=0.05)


def test_the_score_of_a_composition_does_not_reward_its_null_direction():
    parts = np.exp(np.random.default_rng(0).normal(size=(600, 10)))
    empty, full = (squicx.glasso(parts[:300], alpha, correlation="clr") for alpha in (1, 0.001))
    assert empty.score(parts[300:]) > full.score(parts[300:])
