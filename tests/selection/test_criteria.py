import os
import signal

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import multivariate_normal
from sklearn.model_selection import KFold, LeaveOneOut

import squicx
from huge_answers import huge_answer
from optimality import chain_samples, covariance
from squicx import datasets
from squicx.methods.glasso.engine import GlassoEngine


@pytest.mark.parametrize(("criterion", "least_f1"), [("ebic", 0.9), ("stars", 0.7), ("cv", 0.0)])
def test_tridiagonal_graph_is_recovered(criterion, least_f1):
    X, truth = datasets.tridiagonal(120, 700)
    found = datasets.recovery(squicx.select(X, criterion).fit, truth)
    assert found.f1 >= least_f1 and found.recall >= 0.98


def held_out_loss(X, train, test, alpha, **options):
    W = np.linalg.inv(squicx.glasso(X[train], alpha, **options).precision.toarray())
    return -np.mean(multivariate_normal(X[train].mean(axis=0), W).logpdf(X[test]))


@pytest.mark.parametrize("folds", [KFold(3), LeaveOneOut()])
@pytest.mark.parametrize("standardize", [False, True])
def test_cross_validation_scores_are_held_out_likelihoods(folds, standardize):
    X = chain_samples(18, 5) * [1, 2, 3, 1, 2] + 7
    options = {"tol": 1e-8, "standardize": standardize}
    choice = squicx.select(X, "cv", alphas=[0.4, 0.1], folds=folds, extend=False, **options)
    for alpha, score in zip(choice.alphas, choice.scores, strict=True):
        losses = [held_out_loss(X, *split, alpha, **options) for split in folds.split(X)]
        assert score == pytest.approx(np.mean(losses), rel=1e-6)


def test_time_ordered_folds_predict_each_block_from_its_past():
    X = chain_samples(60, 5)
    choice = squicx.select(X, "time_cv", alphas=[0.2], folds=2, extend=False, tol=1e-8)
    losses = [held_out_loss(X, slice(k), slice(k, k + 20), 0.2, tol=1e-8) for k in (20, 40)]
    assert choice.scores[0] == pytest.approx(np.mean(losses), rel=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
def test_concord_is_validated_on_its_regressions(standardize):
    X, losses = chain_samples(60, 5) * [1, 2, 3, 1, 2], []
    options = {"tol": 1e-8, "standardize": standardize}
    for train, test in KFold(3).split(X):
        scale = X[train].std(axis=0) if standardize else np.ones(5)
        omega = squicx.concord(X[train] / scale, 0.2, tol=1e-8).omega.toarray()
        residuals = (X[test] - X[train].mean(axis=0)) / scale @ omega / np.diag(omega) * scale
        law = multivariate_normal(cov=np.diag((scale / np.diag(omega)) ** 2))
        losses.append(-law.logpdf(residuals).mean())
    choice = squicx.select(
        X, "cv", alphas=[0.2], folds=KFold(3), extend=False, method="concord", **options
    )
    assert choice.scores[0] == pytest.approx(np.mean(losses), rel=1e-6)


@pytest.mark.parametrize("criterion", ["cv", "stars"])
def test_results_follow_from_the_seed_whatever_runs_them(criterion):
    X = chain_samples(60, 20)
    settings = {"alphas": 5, "subsamples": 4, "folds": 3}
    first = squicx.select(X, criterion, threads=1, **settings)
    assert np.array_equal(first.scores, squicx.select(X, criterion, threads=3, **settings).scores)
    assert not np.array_equal(first.scores, squicx.select(X, criterion, seed=1, **settings).scores)


def test_resamples_run_in_other_processes():
    X = chain_samples(60, 8)
    here = squicx.select(X, "cv", alphas=3, folds=2)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        elsewhere = squicx.select(X, "cv", alphas=3, folds=2)
    # A kernel that was just compiled may round differently from one loaded from disk.
    assert elsewhere.scores == pytest.approx(here.scores, rel=1e-12)


@pytest.mark.parametrize("criterion", ["ebic", "cv", "stars"])
@pytest.mark.parametrize("kind", ["rare", "sparse", "drop", "pairwise", "spearman", "concord"])
def test_every_kind_of_data_finds_the_chain(criterion, kind):
    X, options = chain_samples(200, 25, rho=0.7), {}
    if kind == "rare":
        X = np.column_stack([X, np.arange(200) == 0])
    elif kind == "sparse":
        X = sp.csr_array(X * (np.abs(X) > 0.3))
    elif kind in ("drop", "pairwise"):
        X[np.arange(25), np.arange(25)], options = np.nan, {"missing": kind}
    else:
        options = {"correlation" if kind == "spearman" else "method": kind}
    choice = squicx.select(X, criterion, alphas=8, subsamples=5, folds=3, **options)
    assert np.count_nonzero(choice.fit.precision.diagonal(1)[:24]) >= 22
    assert np.isfinite(choice.scores).all()


def test_stars_takes_the_smallest_stable_penalty():
    choice = squicx.select(chain_samples(100, 30), "stars", threshold=0.05)
    assert (np.diff(choice.scores) >= 0).all() and choice.scores[-1] > 0.05
    assert choice.alpha == choice.alphas[choice.scores <= 0.05].min()


def test_stars_agrees_with_huge():
    huge = huge_answer("stars")
    as_huge = {"alphas": huge["alphas"], "standardize": True, "penalize_diagonal": True}
    choice = squicx.select(huge["samples"], "stars", subsamples=50, **as_huge)
    assert choice.alpha == huge["alpha"]
    # The subsamples differ. We stop at the first unstable penalty, which is the fifth.
    np.testing.assert_allclose(choice.scores, huge["variability"][:5], atol=0.006)


@pytest.mark.parametrize("degree", [0.2, 2, 7, 45])
def test_target_degree_is_met(degree):
    choice = squicx.select(chain_samples(100, 50), "degree", degree=degree)
    assert 2 * choice.fit.n_edges / 50 == pytest.approx(degree, rel=0.02)


@pytest.mark.parametrize("criterion", ["ebic", "cv", "stars"])
def test_ctrl_c_returns_the_best_so_far(criterion, monkeypatch):
    solve = GlassoEngine.solve

    def interrupt_below(engine, alpha, *others):
        if isinstance(alpha, float) and alpha < 0.4:
            monkeypatch.undo()
            os.kill(os.getpid(), signal.SIGINT)
        return solve(engine, alpha, *others)

    monkeypatch.setattr(GlassoEngine, "solve", interrupt_below)
    with pytest.warns(squicx.ConvergenceWarning, match="interrupted") as caught:
        choice = squicx.select(chain_samples(200, 30), criterion, subsamples=3)
    assert len(caught) == 1 and choice.status == "interrupted"
    assert choice.alphas.min() > 0.4 and choice.fit.converged and choice.fit.n_edges > 0


@pytest.mark.parametrize("criterion", ["ebic", "cv", "stars"])
def test_no_time_at_all_still_gives_a_fit(criterion):
    with pytest.warns(squicx.ConvergenceWarning, match="max_seconds") as caught:
        choice = squicx.select(chain_samples(50, 10), criterion, max_seconds=0)
    assert len(caught) == 1 and choice.status == "max_seconds"
    assert np.linalg.eigvalsh(choice.fit.precision.toarray())[0] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"criterion": "aic"}, "ebic, cv"),
        ({"criterion": "degree"}, "go together"),
        ({"criterion": "degree", "degree": 9}, "at most 3 neighbours"),
        ({"criterion": "cv", "folds": 30}, "at least 30 samples"),
        ({"criterion": "cv", "n_jobs": 0}, "n_jobs"),
        ({"gamma": -1}, "gamma"),
        ({"refit": "no"}, "True or False"),
        ({"threshold": 2}, "threshold"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(squicx.InputError, match=message):
        squicx.select(chain_samples(20, 4), **arguments)


def test_resampling_needs_samples():
    with pytest.raises(squicx.InputError, match="Pass the samples"):
        squicx.select(squicx.Covariance(covariance(chain_samples(20, 4)), 20), "stars")
