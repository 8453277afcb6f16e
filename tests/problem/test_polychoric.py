import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import integrate, optimize
from scipy.special import ndtr, ndtri

import squicx
from optimality import chain_samples
from squicx import InputError, registry
from squicx.cli import main
from squicx.problem.correlations.polychoric import Polychoric

LATENT = chain_samples(400, 6, rho=0.6) * [1, 1, -1, 1, 1, 1]
MIXED = pd.DataFrame(
    {
        "five": np.digitize(LATENT[:, 0], [-1, -0.2, 0.4, 1.5]),
        "yes": LATENT[:, 1] > 0.5,
        "three": np.digitize(LATENT[:, 2], [0, 1]),
        "age": 40 + 9 * LATENT[:, 3],
        "score": LATENT[:, 4],
        "eleven": np.digitize(LATENT[:, 5], np.linspace(-2, 2, 10)),
    }
).astype(float)
GAPPED = MIXED.mask(np.random.default_rng(0).random(MIXED.shape) < 0.1)
ORDINAL = ["five", "yes", "three"]


def matrix(data, **options):
    return squicx.correlation_matrix(data, "polychoric", missing="pairwise", **options)


def bounds_of(column):
    """Each row's two cuts."""
    seen = column.dropna().to_numpy()
    shares = [(seen < column.to_numpy()[:, None]), (seen <= column.to_numpy()[:, None])]
    return ndtri(np.mean(shares, axis=2)).clip(-9, 9)


def most_likely(ordinal, other, is_ordinal):
    """By conditioning on one variable, which shares nothing with the kernel's integral."""
    shared = (ordinal.notna() & other.notna()).to_numpy()
    low, high = bounds_of(ordinal)[:, shared]

    def chance(z, rho, low, high):
        spread = np.sqrt(1 - rho**2)
        return ndtr((high - rho * z) / spread) - ndtr((low - rho * z) / spread)

    def loss(rho):
        if not is_ordinal:
            z = ((other - other.mean()) / other.std(ddof=0)).to_numpy()[shared]
            return -np.log(chance(z, rho, low, high)).sum()
        cells, counts = np.unique([low, high, *bounds_of(other)[:, shared]], False, False, True, 1)
        z = np.linspace(cells[2], cells[3], 801)
        inner = np.exp(-(z**2) / 2) * chance(z, rho, *cells[:2])
        return -counts @ np.log(integrate.simpson(inner, x=z, axis=0))

    return optimize.minimize_scalar(loss, bounds=(-0.95, 0.95), options={"xatol": 1e-8}).x


def table_of(counts):
    return np.repeat([*np.ndindex(np.shape(counts))], np.ravel(counts), axis=0)


@pytest.mark.parametrize("data", [MIXED, GAPPED], ids=["complete", "gaps"])
def test_each_pair_gets_the_most_likely_correlation_of_its_kind(data):
    found, expected = matrix(data), data.corr()
    for k, a in enumerate(ORDINAL):
        for b in data.columns[k + 1 :]:
            expected.loc[a, b] = expected.loc[b, a] = most_likely(data[a], data[b], b in ORDINAL)
    pd.testing.assert_frame_equal(found, expected, atol=1e-6, rtol=0)
    assert found.attrs["ordinal"] == ORDINAL
    assert "3 columns as ordinal (five, yes, three) and 3 as cont" in found.attrs["notes"][0]


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([[30, 10], [10, 30]], np.cos(np.pi / 4)),  # Sheppard's formula for cuts at the medians.
        ([[1, 199], [199, 1]], -np.cos(np.pi / 200)),
        ([[6, 12], [10, 20]], 0),
        ([[9, 0], [0, 5]], 0.999),
        ([[0, 3, 9], [7, 2, 0]], -0.999),
    ],
)
def test_tables_with_a_closed_form(counts, expected):
    found = matrix(table_of(counts))
    assert found.iloc[0, 1] == pytest.approx(np.clip(expected, -0.999, 0.999), abs=1e-9)
    assert (abs(expected) >= 0.999) == any("at its bound" in note for note in found.attrs["notes"])


def test_an_empty_cell_of_four_gets_half_a_count():
    doubled = matrix(table_of([[39, 1], [21, 19]])).iloc[0, 1]
    assert matrix(table_of([[20, 0], [10, 10]])).iloc[0, 1] == pytest.approx(doubled, abs=1e-9)


def test_pairs_that_share_too_little_are_uncorrelated_and_rare_answers_are_named():
    n = np.nan
    data = np.array([[1, 2, 1, 2, n, n], [n, n, 1, 2, 1, 2], [1, 1, 1, 1, 2, 3]]).T
    assert matrix(data).iloc[0].tolist() == [1, 0, 0]
    assert "same answer in 2 columns (0, 1)" in matrix(np.eye(40, 2)).attrs["notes"][1]
    for count in (2, 9):
        data = np.c_[np.arange(400) % 5, np.arange(400) < count]
        assert ("same answer in 1 column (1)" in str(matrix(data).attrs["notes"])) == (count == 2)


def test_only_the_order_of_the_levels_counts_and_every_way_to_read_agrees(monkeypatch):
    expected = matrix(GAPPED).to_numpy()
    recoded = GAPPED.assign(five=np.exp(GAPPED.five), yes=GAPPED.yes / 3)
    for data, threads in ((recoded, 1), (sp.csr_array(GAPPED.to_numpy()), 2)):
        assert matrix(data, threads=threads).to_numpy() == pytest.approx(expected, abs=1e-12)
    options = {"correlation": "polychoric", "missing": "pairwise", "tol": 1e-9, "threads": 2}
    held = squicx.select(GAPPED, "ebic", alphas=[0.2], extend=False, **options)
    monkeypatch.setattr("squicx.problem.correlations.polychoric._LARGEST_HELD", 0)
    monkeypatch.setattr("squicx.problem.sources.mixed._TASK", 1)
    monkeypatch.setattr("squicx.problem.prepare.held_if_small", lambda source, _: source)
    on_demand = squicx.select(GAPPED, "ebic", alphas=[0.2], extend=False, **options)
    assert abs(on_demand.fit.precision - held.fit.precision).max() < 1e-7
    assert on_demand.scores == pytest.approx(held.scores)


@pytest.mark.parametrize(
    ("ordinal", "expected"),
    [(11, [*ORDINAL, "eleven"]), (2, ["yes"]), ("eleven", ["eleven"]), (False, []), ([], [])],
)
def test_the_user_decides(ordinal, expected):
    found = matrix(MIXED, ordinal=ordinal)
    assert found.attrs["ordinal"] == expected
    rest = MIXED.columns.difference(expected)
    assert found.loc[rest, rest].to_numpy() == pytest.approx(MIXED[rest].corr().to_numpy())
    assert all(abs(found - MIXED.corr())[name].max() > 1e-3 for name in expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ordinal": ["fiev"]}, "no column fiev. Did you mean five"),
        ({"ordinal": True}, "'age' has 400 different values"),
        ({"ordinal": 1.5}, "ordinal must be a list"),
        ({"ordinal": 7, "correlation": "spearman"}, "ordinal is for correlation='polychoric'"),
        ({"covariates": ["age"]}, "'polychoric' takes no covariates"),
        ({"max_memory": 5000}, "dense copy"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        squicx.glasso(MIXED, 0.1, **{"correlation": "polychoric"} | options)


def test_edge_tests_refuse_it_and_a_limit_ends_it(monkeypatch):
    with pytest.raises(InputError, match="'polychoric' gives only a matrix"):
        squicx.edge_tests(MIXED, correlation="polychoric")
    monkeypatch.setattr("squicx.runtime.grace.GRACE_SECONDS", 0)
    with pytest.raises(InputError, match="before the matrix was whole"):
        matrix(MIXED, max_seconds=0)
    with pytest.warns(squicx.ConvergenceWarning):
        assert squicx.glasso(MIXED, 0.1, correlation="polychoric", max_seconds=0).n_edges == 0


def test_an_indefinite_matrix_is_fitted_as_it_is_or_refused():
    answers = np.random.default_rng(0).random((25, 12)) < 0.4
    R = matrix(answers)
    assert np.linalg.eigvalsh(R)[0] < -0.2 and "may be indefinite" in R.attrs["notes"][0]
    fit = squicx.glasso(answers, 0.3, correlation="polychoric")
    assert fit.converged and squicx.certify(squicx.Covariance(R), fit, 0.3) < 1e-4
    with pytest.raises(InputError, match=r"indefinite.*larger alpha"):
        squicx.glasso(answers, 0.01, correlation="polychoric")


@pytest.mark.filterwarnings("ignore::squicx.DataWarning")
@pytest.mark.parametrize("ordinal", [None, ["rare", "five"]])
def test_folds_resamples_and_new_rows_keep_the_kinds_of_all_rows(ordinal, monkeypatch):
    # Most resamples lose the eighth value of `count`, and some the second of `rare`.
    count, rare = np.digitize(LATENT[:, 1], np.linspace(-1, 1, 6)), np.zeros(400)
    count[0], rare[1] = 9, 1
    data, seen = pd.DataFrame({"five": MIXED.five, "count": count, "rare": rare}), []
    prepare = Polychoric.prepare

    def spy(self, samples, run):
        kinds = self.with_kinds(samples).kinds
        seen.extend(
            (samples.column(k).max() > 4, kinds[name] == "continuous")
            for k, name in enumerate(samples.names)
        )
        return prepare(self, samples, run)

    monkeypatch.setattr(Polychoric, "prepare", spy)
    choice = squicx.select(data, "cv", folds=2, alphas=3, correlation="polychoric", ordinal=ordinal)
    assert squicx.bootstrap(data, choice, resamples=6).attrs["resamples"] == 6
    assert np.isfinite(choice.fit.score(data[5:]))
    assert squicx.refit(data[1:], choice).ordinal == choice.fit.ordinal == ["five", "rare"]
    assert len(seen) > 60 and all(is_count == is_continuous for is_count, is_continuous in seen)


def test_an_ordinal_variable_of_spss_may_have_many_levels(tmp_path):
    write, file = pytest.importorskip("pyreadstat").write_sav, tmp_path / "answers.sav"
    write(GAPPED, str(file), variable_measure={"eleven": "ordinal"})
    pd.testing.assert_frame_equal(matrix(squicx.read(file)), matrix(GAPPED, ordinal=11))
    assert "eleven" not in matrix(GAPPED).attrs["ordinal"]


def test_ordered_categories_of_parquet_are_variables_only_if_asked_for(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(chain_samples(60, 4), columns=["a", "b", "dose", "stage"])
    levels = {"dose": ["low", "mid", "high"], "stage": ["10", "20", "40"]}
    frame = frame.assign(**{name: pd.qcut(frame[name], 3, levels[name]) for name in levels})
    frame.to_parquet(file := tmp_path / "trial.parquet")
    with pytest.warns(squicx.DataWarning, match="categories.: dose, stage"):
        plain = squicx.read(file)
    assert [*plain] == ["a", "b"] and "name them in columns" in plain.attrs["notes"][-1]
    alone = squicx.read(file, columns="dose:stage")
    assert alone.dose.tolist() == (frame.dose.cat.codes + 1).tolist()
    assert alone.stage.tolist() == frame.stage.astype(int).tolist()
    for correlation, names in (("pearson", ["a", "b"]), ("polychoric", [*frame])):
        words = [str(file), "alpha=0.2", f"correlation={correlation}", f"out={tmp_path / 'out'}"]
        assert main(words) == 0
        assert squicx.load(tmp_path / "out").names == names


def test_ordered_categories_are_ordinal_in_frames_and_files(tmp_path):
    pytest.importorskip("pyarrow")
    words, expected = [*"kjihgfedcba"], matrix(GAPPED, ordinal=11).to_numpy()
    codes = GAPPED.eleven.fillna(-1).astype(int)
    frame = GAPPED.assign(eleven=pd.Categorical.from_codes(codes, words, ordered=True))
    frame.to_parquet(tmp_path / "words.parquet")
    numbers = frame.assign(eleven=frame.eleven.cat.rename_categories(range(11)))
    numbers.to_parquet(tmp_path / "numbers.parquet")
    frame.to_csv(tmp_path / "words.csv", index=False)
    files = [
        squicx.read(tmp_path / f"{name}.parquet", columns=[*frame]) for name in ("words", "numbers")
    ]
    for data in (frame, *files, squicx.read(tmp_path / "words.csv", levels=words)):
        assert matrix(data).to_numpy() == pytest.approx(expected, abs=1e-9)
    assert frame.eleven.dtype == "category"
    with pytest.raises(InputError, match="ordered categories"):
        matrix(frame.assign(eleven=frame.eleven.cat.as_unordered()))
    pl = pytest.importorskip("polars")
    enums = pl.from_pandas(frame).with_columns(pl.col("eleven").cast(str).cast(pl.Enum(words)))
    assert matrix(enums).to_numpy() == pytest.approx(expected, abs=1e-9)


@pytest.mark.filterwarnings("error")
def test_answers_draw_a_suggestion_and_no_warning():
    def is_suggested(data, **options):
        notes = squicx.glasso(data, 0.1, missing="pairwise", **options).notes
        return any("try correlation=polychoric" in note for note in notes)

    assert is_suggested(GAPPED[[*ORDINAL, "age"]])
    assert not is_suggested(MIXED[["yes", "age", "eleven"]])
    assert not is_suggested(MIXED[ORDINAL], correlation="polychoric")


def test_the_command_keeps_and_replays_the_users_columns(tmp_path, capsys):
    GAPPED.to_csv(file := tmp_path / "answers.csv", index=False)
    words = ["correlation=polychoric", "ordinal=[eleven,yes]", "alpha=0.1", f"out={tmp_path}/a"]
    assert main([str(file), *words]) == 0
    assert "2 columns as ordinal (yes, eleven)" in capsys.readouterr().out
    assert main([f"--config-path={tmp_path}/a", "--config-name=config", f"out={tmp_path}/b"]) == 0
    assert json.loads((tmp_path / "b/summary.json").read_text())["ordinal"] == ["yes", "eleven"]
    fit = squicx.load(tmp_path / "b")
    assert squicx.certify(squicx.Covariance(matrix(GAPPED, ordinal=fit.ordinal)), fit, 0.1) < 1e-4


@pytest.mark.parametrize("correlation", registry.BUILT_IN["correlation"])
def test_the_matrix_is_the_one_that_a_fit_starts_from(correlation):
    data = MIXED[[*ORDINAL, "eleven"]] + 1
    R = squicx.correlation_matrix(data, correlation)
    fit = squicx.glasso(data, 0.1, correlation=correlation, standardize=True, tol=1e-8)
    plain = squicx.glasso(squicx.Covariance(R), 0.1, tol=1e-8)
    assert plain.names == [*R.index] == [*data.columns]
    assert abs(fit.partial_correlations() - plain.partial_correlations()).max() < 1e-6


def test_bfi_as_in_lavaan_and_qgraph(shared_data):
    """The numbers are from lavaan 0.6-14 and qgraph 1.9.3."""
    X = np.load(shared_data / "bfi.npz")["X"].astype(float)
    third = np.where(np.isnan(X[:, 15]), np.nan, X[:, 15] > 3)
    mixed = np.column_stack([X[:, [0, 1, 5]], third, X[:, 10:15].mean(1), X[:, 20:].mean(1)])
    for missing, of_items, of_mixed in (
        (
            "pairwise",
            [-0.023713, -0.137163, 0.140657, 0.274948, -0.092145, -0.059821],
            [0.197027, -0.083861, -0.064402, 1, 0.043835, 0.143575],
        ),
        (
            "drop",
            [-0.023638, -0.158914, 0.141139, 0.27238, -0.099135, -0.049007],
            [0.183014, -0.088733, -0.065648, 1, 0.041768, 0.150059],
        ),
    ):
        R, M = (squicx.correlation_matrix(Y, "polychoric", missing=missing) for Y in (X, mixed))
        assert np.diag(R, 7)[::3] == pytest.approx(of_items, abs=1e-6)
        assert M.to_numpy()[3] == pytest.approx(of_mixed, abs=1e-6)
    grid = {"refit": False, "alphas": 100, "refine": False, "extend": False}
    fit = squicx.select(X, "ebic", correlation="polychoric", missing="pairwise", **grid).fit
    assert (fit.alpha, fit.n_edges) == (pytest.approx(0.0281116377), 181)
    weights = [-0.27348, 0.05143, 0.16744, -0.04412, 0.12374, 0.57034, 0.15972, -0.15735]
    assert fit.partial_correlations().diagonal(1)[::3] == pytest.approx(weights, abs=1e-4)


def test_whole_questions_do_not_crowd_the_continuous_columns_out_of_the_note():
    questions = {f"{'How often were you bothered? ' * 4}{k}": MIXED.five for k in range(12)}
    note = matrix(pd.DataFrame(questions).assign(age=LATENT[:, 0])).attrs["notes"][0]
    assert "and 10 more) and 1 as continuous (age)" in note and len(note) < 500
