import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats
from sklearn.covariance import log_likelihood
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

import squicx
from optimality import chain_samples, covariance, kkt
from squicx import InputError
from squicx.datasets import recovery
from squicx_experiments.benchmarks.calibration import graphs, nulls

N, P = 240, 8
RNG = np.random.default_rng(0)
ABOUT = pd.DataFrame({"age": RNG.uniform(20, 80, N), "batch": RNG.choice(list("xyz"), N)})
DESIGN = pd.get_dummies(ABOUT, drop_first=True).to_numpy(float)
X = chain_samples(N, P) + DESIGN @ (RNG.normal(size=(3, P)) * [[0.05], [1], [1]])
FRAME = pd.DataFrame(X, columns=list("abcdefgh")).join(ABOUT)


def residuals(values, seen=slice(None), unseen=slice(None)):
    model = LinearRegression().fit(DESIGN[seen], values[seen])
    return values[unseen] - model.predict(DESIGN[unseen])


@pytest.mark.parametrize(
    ("data", "covariates"),
    [
        (X, ABOUT),
        (X, DESIGN),
        (X, ABOUT.to_dict("list")),
        (X, ABOUT.astype({"batch": "category"})),
        (X, np.column_stack([DESIGN, DESIGN[:, 0] * 2, np.ones(N)])),
        (sp.csr_array(X), ABOUT),
        (FRAME, ["age", "batch"]),
    ],
)
def test_every_form_gives_the_fit_of_least_squares_residuals(data, covariates, backend):
    fit = squicx.glasso(data, 0.1, covariates=covariates, tol=1e-8, backend=backend)
    assert kkt(covariance(residuals(X)), fit.precision, 0.1) < 1e-7


@pytest.mark.parametrize("method", [squicx.glasso, squicx.concord])
@pytest.mark.parametrize("correlation", ["spearman", "kendall", "nonparanormal", "clr"])
def test_scores_are_regressed_but_tau_is_of_residuals(method, correlation):
    data, clean, plain = X, residuals(X), correlation
    if correlation == "clr":
        data, clean, plain = np.exp(X), residuals(X - X.mean(axis=1, keepdims=True)), "pearson"
    elif correlation != "kendall":
        scores = stats.rankdata(X, axis=0) / (N + 1)
        clean = residuals(scores if correlation == "spearman" else stats.norm.ppf(scores))
        clean, plain = clean / clean.std(axis=0), "pearson"
    fit = method(data, 0.1, covariates=ABOUT, correlation=correlation, tol=1e-8)
    expected = method(clean, 0.1, correlation=plain, tol=1e-8)
    assert abs(fit.precision - expected.precision).max() < 1e-5


def test_a_column_with_gaps_is_regressed_on_the_rows_that_it_has():
    gapped = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    clean = np.column_stack([residuals(x[:, None], ~np.isnan(x)) for x in gapped.T])
    fit = squicx.glasso(gapped, 0.1, covariates=ABOUT, missing="pairwise")
    assert abs(fit.precision - squicx.glasso(clean, 0.1, missing="pairwise").precision).max() < 1e-6


def test_held_out_rows_are_adjusted_by_the_training_rows_alone():
    losses = []
    for seen, unseen in KFold(3).split(X):
        T = squicx.glasso(residuals(X, seen, seen), 0.1, tol=1e-8).precision.toarray()
        rest = residuals(X, seen, unseen)
        losses.append(-log_likelihood(rest.T @ rest / len(rest), T))
    own = {"alphas": [0.1], "extend": False, "folds": KFold(3), "tol": 1e-8}
    choice = squicx.select(X, "cv", covariates=ABOUT, **own)
    assert choice.scores[0] == pytest.approx(np.mean(losses), abs=1e-6)


def test_each_resample_has_its_own_regression():
    table = squicx.bootstrap(X, 0.1, covariates=ABOUT, resamples=2, level=1 - 1e-9, tol=1e-8)
    rng = np.random.default_rng(0)
    fits = [squicx.glasso(residuals(X, *[rng.integers(N, size=N)] * 2), 0.1) for _ in range(2)]
    first = table.set_index(["source", "target"]).loc["0", "1"]
    expected = sorted(fit.partial_correlations()[0, 1] for fit in fits)
    assert [first.lower, first.upper] == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::squicx.DataWarning")
@pytest.mark.parametrize("criterion", ["auto", "stars"])
def test_planted_batches_are_undone(criterion):
    rng = np.random.default_rng(0)
    samples, truth = graphs.draw("hubs", 60, 400, rng)
    shifted, batch = nulls.in_batches(samples, rng)
    clean, spoilt, mended = (
        recovery(squicx.select(data, criterion, standardize=True, covariates=given).fit, truth).f1
        for data, given in ((samples, None), (shifted, None), (shifted, batch))
    )
    assert mended > clean - 0.04 and spoilt < clean - 0.2


def test_labelled_rows_are_matched_by_label():
    frame, about = (part.set_axis([f"s{k}" for k in range(N)]) for part in (pd.DataFrame(X), ABOUT))
    fit = squicx.glasso(frame, 0.1, covariates=about[::-1])
    assert kkt(covariance(residuals(X)), fit.precision, 0.1) < 1e-4
    ids = np.arange(1001, 1001 + N)
    numbered = squicx.glasso(frame.set_axis(ids), 0.1, covariates=about.set_axis(ids)[::-1])
    assert abs(numbered.precision - fit.precision).max() < 1e-9
    with pytest.raises(InputError, match="lack 's7'"):
        squicx.glasso(frame, 0.1, covariates=about.rename({"s7": "S7"}))
    with pytest.raises(InputError, match="row numbers in another order"):
        squicx.glasso(pd.DataFrame(X), 0.1, covariates=ABOUT[::-1])


def test_a_covariate_without_a_name_is_not_taken_for_a_variable_without_one():
    fit = squicx.glasso(pd.DataFrame(X), 0.1, covariates=DESIGN)
    assert squicx.refit(pd.DataFrame(X), fit).covariates == [f"covariate_{k}" for k in range(3)]


def test_a_covariate_does_not_break_ties_into_a_network():
    counts = np.random.default_rng(1).poisson(0.15, (N, 40))
    for correlation in ("spearman", "nonparanormal"):
        assert squicx.select(counts, correlation=correlation, covariates=ABOUT).fit.n_edges <= 1
    with pytest.raises(InputError, match="many ties"):
        squicx.select(counts, correlation="kendall", covariates=ABOUT)
    table = squicx.bootstrap(X, 0.1, correlation="kendall", covariates=ABOUT, resamples=3)
    assert table.attrs["resamples"] == 3


@pytest.mark.filterwarnings("ignore::squicx.DataWarning")
@pytest.mark.parametrize("batches", [4, 12])
def test_idle_batches_do_not_hide_outliers_from_the_surrogates(batches):
    counts = nulls.NOISE["counts"](60, 1000, np.random.default_rng(0))
    batch = (np.arange(60) % batches).astype(str)
    assert squicx.select(counts, standardize=True, covariates=batch).fit.n_edges <= 3


@pytest.mark.filterwarnings("ignore::squicx.DataWarning")
def test_a_batch_that_the_training_rows_lack_does_not_spoil_a_fold():
    batch = np.arange(N) // 60
    shifted = chain_samples(N, P) + 5 * np.random.default_rng(0).normal(size=(4, P))[batch]
    fit = squicx.select(shifted, "time_cv", covariates=batch.astype(str)).fit
    assert fit.partial_correlations().diagonal(1).min() > 0.25


def test_rows_without_their_covariate_are_dropped_only_if_that_is_allowed():
    about = ABOUT.assign(batch=ABOUT.batch.mask(np.arange(N) < 10))
    with pytest.raises(InputError, match=r"\(batch\) is missing in 10 of 240 rows"):
        squicx.glasso(X, 0.1, covariates=about)
    assert squicx.glasso(X, 0.1, covariates=about, missing="drop").n_samples == N - 10


@pytest.mark.parametrize(
    ("data", "covariates", "message"),
    [
        (X, ABOUT[:5], "has 5 rows, but the data have 240"),
        (FRAME, ["agee", "batch"], "agee"),
        (X, X[:, 0], "explain all of 0"),
        (X, {"id": [f"s{k}" for k in range(N)]}, "different in every row"),
        (X, {"day": pd.date_range("2020-01-01", periods=N)}, "numbers for a trend"),
        (X[:5], X[:5, :4] ** 2, "degrees of freedom"),
        (squicx.Covariance(covariance(X), N), ABOUT, "already a covariance"),
    ],
)
def test_bad_covariates_are_refused_by_cause(data, covariates, message):
    with pytest.raises(InputError, match=message):
        squicx.glasso(data, 0.1, covariates=covariates)


def test_a_saved_fit_scores_new_rows_by_its_own_regression_and_holds_no_ones_values(tmp_path):
    seen, unseen = slice(200), slice(200, None)
    fit = squicx.glasso(FRAME[seen], 0.1, covariates=["age", "batch"])
    fit.save(tmp_path)
    loaded, rest = squicx.load(tmp_path), residuals(X, seen, unseen)
    expected = log_likelihood(rest.T @ rest / len(rest), fit.precision.toarray())
    assert loaded.covariates == ["age", "batch"] and not loaded.centre.coding.columns
    assert loaded.score(FRAME[unseen]) == pytest.approx(expected)
    assert fit.score(X[unseen], ABOUT[unseen]) == pytest.approx(expected)
    with pytest.raises(InputError, match="Pass those of these rows too"):
        fit.score(X[unseen])
    with pytest.raises(InputError, match="never saw"):
        fit.score(FRAME[unseen].assign(batch="w"))
