"""Latent fits against their optimality conditions, peers' answers and planted factors."""

import json
import pickle
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import judges
import squicx
from judges import true_kkt
from squicx import InputError, Latent, datasets
from squicx.cli import main
from squicx.estimators import LatentGraphicalLasso

SAVED = Path(__file__).parent / "saved_format_2"


def planted(p, n, rank, seed=0):
    """A chain under some factors: the samples, the chain's precision matrix and the loadings."""
    chain, random = datasets.chain(p, n, seed=seed), np.random.default_rng(seed + 100)
    loadings = 0.6 * random.standard_normal((rank, p))
    own = chain.samples / chain.samples.std(axis=0)
    return own + random.standard_normal((n, rank)) @ loadings, chain.precision, loadings


X, CHAIN, LOADINGS = planted(30, 600, 3)
X = X * np.linspace(0.7, 1.5, 30)


def khan(p):
    samples = datasets.khan()[0].astype(float)
    return samples[:, np.sort(np.argsort(-samples.var(axis=0), kind="stable")[:p])]


@pytest.mark.parametrize(
    ("name", "alpha", "mu", "penalize_diagonal", "objective", "rank", "edges"),
    [  # From GGLasso 0.3.1. regain 0.4.1 gives the last too.
        ("khan", 0.15, 2.0, False, 31.085353890411, 7, 243),
        ("nitime_roi", 0.1, 0.5, False, 18.31074221726717, 6, 66),
        ("nitime_roi", 0.1, 0.5, True, 23.991147473742373, 5, 100),
    ],
)
def test_the_peers_answers(name, alpha, mu, penalize_diagonal, objective, rank, edges):
    samples = khan(100) if name == "khan" else datasets.nitime_roi()[0].astype(float)
    options = {"standardize": True, "penalize_diagonal": penalize_diagonal, "tol": 1e-9}
    fit = squicx.latent(samples, alpha, mu=mu, **options)
    assert (fit.rank, fit.n_edges, fit.low_rank.shape) == (rank, edges, (samples.shape[1], rank))
    assert fit.objective == pytest.approx(objective, rel=1e-11)
    assert true_kkt(samples, fit) <= 1.01e-9


@pytest.mark.parametrize("alpha", [0.04, 0.15, 0.6])
@pytest.mark.parametrize("factors", [{"mu": 0.05}, {"mu": 0.7}, {"mu": 5}, {"rank": 2}])
def test_it_converges_with_fewer_samples_than_variables(alpha, factors):
    fit = squicx.latent(X[:18], alpha, **factors)
    assert fit.converged and fit.kkt == pytest.approx(true_kkt(X[:18], fit), abs=1e-9)


def test_the_iterative_eigenvectors_and_float32_reach_a_tight_tolerance():
    samples = khan(160)
    fit = squicx.latent(samples, 0.2, rank=4, standardize=True, tol=1e-8, threads=2)
    assert fit.rank == 4 and true_kkt(samples, fit) <= 1.01e-8


def test_both_backends_give_one_answer(backend):
    samples = X[:, :12]
    fit = squicx.latent(samples, 0.15, mu=0.5, tol=1e-7, backend=backend)
    assert fit.rank > 1 and fit.n_edges > 1 and true_kkt(samples, fit) <= 1.01e-7


@pytest.mark.parametrize("factors", [{"mu": 1e3}, {"rank": 0}])
def test_without_factors_it_is_the_graphical_lasso(factors):
    fit, plain = squicx.latent(X, 0.3, tol=1e-8, **factors), squicx.glasso(X, 0.3, tol=1e-8)
    assert fit.low_rank.shape == (30, 0) and true_kkt(X, fit) <= 1.01e-8
    assert abs(fit.precision - plain.precision).max() < 1e-6
    assert fit.objective == pytest.approx(plain.objective, rel=1e-12)


@pytest.mark.parametrize("rank", [1, 3, 6])
def test_a_rank_stands_for_the_least_mu_that_gives_it(rank):
    fit = squicx.latent(X, 0.15, rank=rank, tol=1e-7)
    same, under = (squicx.latent(X, 0.15, mu=fit.mu * k, tol=1e-7, start=fit) for k in (1, 0.97))
    assert fit.rank == same.rank == rank < under.rank and true_kkt(X, fit) <= 1.01e-7
    assert abs(fit.precision - same.precision).max() < 1e-5 and same.n_iter <= 2


def test_the_likelihood_and_the_loadings_are_those_of_both_parts():
    fit = squicx.latent(X[:500], 0.1, rank=3, standardize=True)
    W = np.linalg.inv(fit.precision.toarray() - fit.low_rank @ fit.low_rank.T)
    assert fit.covariance.toarray() == pytest.approx(W)
    expected = multivariate_normal(X[:500].mean(axis=0), W).logpdf(X[500:]).mean()
    assert fit.score(X[500:]) == pytest.approx(expected)
    assert fit.method_object.n_parameters(fit) == fit.n_edges + 30 * 3 - 3
    table, deviations = fit.loadings(), np.sqrt(W.diagonal())
    F = table[["factor_1", "factor_2", "factor_3"]].to_numpy()
    common = W - np.linalg.inv(fit.precision.toarray())
    assert pytest.approx(common / np.outer(deviations, deviations)) == F @ F.T
    true_shares = 1 - 1 / (1 + (LOADINGS**2).sum(axis=0))
    assert np.corrcoef(table.explained, true_shares)[0, 1] > 0.95
    with pytest.raises(InputError, match="Only a fit with hidden factors"):
        squicx.glasso(X, 0.5).loadings()


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 2}, {"max_seconds": 0}])
@pytest.mark.parametrize("factors", [{"mu": 0.5}, {"rank": 3}])
def test_a_limit_gives_a_flagged_fit_with_its_true_residual(limit, factors):
    with pytest.warns(squicx.ConvergenceWarning):
        fit = squicx.latent(X, 0.05, tol=1e-10, **factors, **limit)
    assert fit.status == next(iter(limit))
    assert fit.kkt == pytest.approx(true_kkt(X, fit), rel=1e-6)


def test_the_certificate_sees_a_wrong_or_missing_factor():
    from squicx.methods.latent import certificate
    from squicx.session import Session

    fit = squicx.latent(X, 0.15, mu=0.8)
    with Session(X, Latent(mu=0.8), squicx.problem.options.Options()) as session:
        problem, scale = session.engine._problem(session.engine._penalty(0.15)), session.data.scale
        T = squicx.protocol.sparse.scaled(fit.precision, scale)
        for wrong in (fit.low_rank[:, :-1], fit.low_rank * 0.99, fit.low_rank[:, :0]):
            found = certificate.residuals(problem, T, wrong * scale[:, None], 0.8, session.run)
            expected = judges.latent(np.cov(X.T, bias=True), fit.precision.toarray(), fit, wrong)
            assert found[1] == pytest.approx(expected) and expected > 0.01
    other = squicx.latent(X, 0.25, mu=0.8).precision.toarray()
    kkt = squicx.certify(X, other, 0.15, method="latent", mu=0.8)
    assert kkt == pytest.approx(true_kkt(X, fit, other)) and kkt > 0.01


def test_an_indefinite_covariance_is_solved_wherever_the_plain_fit_is():
    gaps = np.where(np.random.default_rng(0).random((40, 30)) < 0.4, np.nan, X[:40])
    S = squicx.Covariance(pd.DataFrame(gaps).corr().to_numpy())
    fit, plain = squicx.latent(S, 0.17, mu=100), squicx.glasso(S, 0.17)
    assert fit.converged and fit.objective == pytest.approx(plain.objective)
    assert squicx.latent(S, 0.17, mu=1).converged
    with pytest.raises(InputError, match=r"no minimum.*indefinite"):
        squicx.latent(S, 0.02, mu=1)


def test_options_in_combination():
    gaps = np.where(np.random.default_rng(0).random((60, 30)) < 0.3, np.nan, X[:60])
    S = pd.DataFrame(gaps).corr().to_numpy()
    assert np.linalg.eigvalsh(S)[0] < -0.05
    fit = squicx.latent(squicx.Covariance(S), 0.15, rank=3)
    assert judges.latent(S, fit.precision.toarray(), fit, fit.low_rank) <= 1e-4
    options = {"missing": "pairwise", "correlation": "spearman", "covariates": np.arange(60.0)}
    assert squicx.latent(gaps, 0.2, mu=2, **options).converged
    penalty = squicx.Penalty.from_pairs(0.2, {(0, 1): np.inf, (0, 29): 0})
    T = squicx.latent(X[:25], penalty, rank=2).precision
    assert T[0, 1] == 0 != T[0, 29]


@pytest.mark.parametrize(
    ("samples", "alpha", "options", "message"),
    [
        (X, 0.2, {"rank": 30}, "with 30 variables there can be at most 29"),
        (X[:10], 0.2, {"rank": 9}, "with 10 samples there can be at most 8"),
        (X, 0.2, {"rank": 29}, "rank=29 cannot be reached.*even with mu near zero"),
        (X, 0.2, {"rank": 2.5}, "rank must be a whole number"),
        (X, 0.2, {"mu": 0}, "mu must be a finite number, above 0"),
        (X, 0.2, {"mu": 1, "rank": 1}, "Give only one"),
        (X, 0.2, {"mu": 1, "max_memory": 1e5}, "dense matrices.*30 variables"),
        (X[:10], 0.0, {"mu": 1}, "There is no minimum"),
        (X, None, {"start": np.eye(30)}, "start is for a fit at a given alpha"),
    ],
)
def test_what_is_impossible_is_refused_with_its_cause(samples, alpha, options, message):
    with pytest.raises(InputError, match=message):
        squicx.latent(samples, alpha, **options)


def test_the_default_finds_planted_factors_and_beats_the_plain_fit():
    grid = {"alphas": [0.4, 0.2, 0.14, 0.1], "extend": False, "standardize": True}
    choice, plain = squicx.select(X, method="latent", **grid), squicx.select(X, **grid).fit
    scores = {method.rank: score for method, score in choice.methods}
    assert scores[3] < scores[2] < scores[0] and choice.fit.rank in (3, 4)
    found = datasets.recovery(choice.fit, CHAIN).f1
    assert found > max(0.7, 2 * datasets.recovery(plain, CHAIN).f1)
    assert squicx.latent(X, 0.1).rank == 3


def test_ebic_scores_the_factors_without_their_penalty():
    from sklearn.decomposition import FactorAnalysis

    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    choice = squicx.select(Z, "ebic", method=Latent(rank=3), alphas=[2.0], extend=False)
    likelihood = FactorAnalysis(3, tol=1e-6, svd_method="lapack").fit(Z).score(Z)
    deviance = -600 * (2 * likelihood + 30 * np.log(2 * np.pi))
    assert choice.scores[0] == pytest.approx(deviance + 87 * np.log(600), abs=0.5)


def test_the_default_finds_nothing_in_noise():
    noise = np.random.default_rng(0).standard_normal((100, 12))
    fit = squicx.latent(noise, standardize=True)
    assert (fit.rank, fit.n_edges, squicx.latent(noise, 0.3).rank) == (0, 0, 0)


def test_the_best_score_among_methods_wins():
    methods, grid = ["glasso", Latent(rank=3), Latent(rank=1)], {"alphas": [0.3], "extend": False}
    choice = squicx.select(X, "cv", method=methods, folds=2, **grid)
    alone = [squicx.select(X, "cv", method=each, folds=2, **grid).scores[0] for each in methods]
    assert [score for _, score in choice.methods] == pytest.approx(alone)
    assert choice.fit.method_object == methods[np.argmin(alone)] == Latent(rank=3)
    with pytest.raises(InputError, match='"stars" cannot compare methods'):
        squicx.select(X, "stars", method=methods)
    with pytest.raises(InputError, match="cannot be compared"):
        squicx.select(X, method=["concord", "latent"])


def test_the_command_writes_the_factors_and_they_load(tmp_path):
    np.save(tmp_path / "X.npy", X)
    out = tmp_path / "out"
    assert (
        main([str(tmp_path / "X.npy"), "method=latent", "rank=3", "alpha=0.1", f"out={out}"]) == 0
    )
    expected, fit = squicx.latent(X, 0.1, rank=3, standardize=True), squicx.load(out)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format"], summary["rank"], summary["mu"]) == (2, 3, fit.mu)
    for back in (fit, pickle.loads(pickle.dumps(fit))):
        assert back.method_object == Latent(rank=3) and back.mu == pytest.approx(expected.mu)
        assert back.low_rank == pytest.approx(expected.low_rank)
        assert back.score(X) == pytest.approx(expected.score(X))
    table = pd.read_csv(out / "loadings.csv", dtype={"name": str})
    pd.testing.assert_frame_equal(table, fit.loadings(), check_dtype=False)
    page = unescape((out / "report.html").read_text(encoding="utf-8"))
    assert "Hidden factors" in page and "Factor 3" in page
    for words in (["rank=3"], ["method=latent", "fdr=0.05"], ["method=latent", "rank=30"]):
        assert main([str(tmp_path / "X.npy"), *words, f"out={out}"]) == 2
    squicx.glasso(X, 0.5).save(out)
    assert json.loads((out / "fit.json").read_text())["format"] == 1
    assert not {"low_rank.npz", "loadings.csv"} & {file.name for file in out.iterdir()}


def test_a_fit_saved_in_format_2_opens_and_damage_is_named(tmp_path):
    fit, samples = squicx.load(SAVED), datasets.nitime_roi()[0].astype(float)
    assert (fit.rank, fit.n_edges, fit.mu) == (6, 66, 0.5) and true_kkt(samples, fit) <= 1e-4
    assert fit.objective == pytest.approx(18.31074221726717)
    shutil.copytree(SAVED, folder := tmp_path / "copy")
    np.savez(folder / "low_rank.npz", low_rank=fit.low_rank[:, 1:])
    with pytest.raises(InputError, match=r"low_rank.npz is damaged"):
        squicx.load(folder)


def test_the_estimator_describes_the_variables_themselves():
    from sklearn.base import clone

    model = clone(LatentGraphicalLasso(0.1, rank=3)).fit(X[:500])
    fit = squicx.latent(X[:500], 0.1, rank=3)
    assert model.sparse_precision_ == pytest.approx(fit.precision.toarray())
    assert model.covariance_ == pytest.approx(fit.covariance.toarray())
    assert model.score(X[500:]) == pytest.approx(fit.score(X[500:]))
    assert (model.rank_, model.mu_) == (3, pytest.approx(fit.mu))
