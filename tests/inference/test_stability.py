"""The case-dropping bootstrap and its CS coefficient."""

import base64
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import squicx
from optimality import chain_samples
from squicx.cli import main
from squicx.inference.stability import CaseDropping
from squicx.report import plot_stability

X = chain_samples(120, 7)
FIT = squicx.glasso(X, 0.1)


@pytest.mark.filterwarnings("ignore::squicx.DataWarning")
def test_each_resample_repeats_the_whole_estimation():
    settings, own = {"refit": False, "alphas": 6, "tol": 1e-8}, [*"aabbbcc"]
    choice = squicx.select(X, **settings)
    names = ["strength", "closeness", "betweenness", "bridge_strength", "predictability"]
    found = squicx.centrality_stability(
        X, choice, resamples=2, dropped=[0.5, 0.2], centralities=names, communities=own, seed=3
    )
    rng, whole = np.random.default_rng(3), choice.fit.nodes(own)[names]
    for k, kept in enumerate((96, 60)):
        part = squicx.select(X[rng.choice(120, kept, replace=False)], **settings).fit.nodes(own)
        expected = part[names].corrwith(whole)
        np.testing.assert_allclose(found.correlations.loc[k, names], expected, atol=1e-5)


def test_cs_is_the_largest_share_at_which_over_95_percent_pass():
    values = np.full((20, 3, 2), 0.9)
    values[0, 0, 0] = values[0, 2, 0] = 0.7  # 95% is not over 95%, and 0.7 is not over 0.7.
    values[:2, :, 1] = 0
    plan = CaseDropping(60, [0.1, 0.3, 0.5])
    result = plan._result(values.reshape(60, 2).tolist(), ["one", "other"], "finished", [])
    assert result.cs == {"one": 0.3, "other": 0}
    assert result.curves.above_threshold.tolist() == [0.95, 1, 0.95, 0.9, 0.9, 0.9]


def test_a_hub_is_stable_and_noise_is_not():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(600, 7))
    star = noise + noise[:, :1] * (np.arange(7) > 0)
    stable, empty = (
        squicx.centrality_stability(data, squicx.select(data, standardize=True), resamples=10)
        for data in (star, noise)
    )
    assert stable.cs["strength"] == stable.cs["betweenness"] == 0.75
    assert {*empty.cs.values()} == {0} and "same for every variable" in empty.notes[0]
    ax = plot_stability(stable, Figure().subplots())
    assert ax.get_legend().get_texts()[0].get_text() == "strength (CS 0.75)"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), stable.curves["mean"][:10])


def test_threads_change_nothing_with_gaps_ranks_and_a_rare_answer():
    data = np.column_stack([X, np.arange(120) == 5])
    data[::9, 2] = np.nan
    fit = squicx.glasso(data, 0.1, correlation="spearman", missing="pairwise")
    one, two = (squicx.centrality_stability(data, fit, resamples=10, threads=k) for k in (1, 2))
    pd.testing.assert_frame_equal(one.correlations, two.correlations)
    assert one.correlations.strength.min() > 0.3 and "kept the fit's penalty" in " ".join(one.notes)


def test_a_limit_leaves_no_coefficient():
    with pytest.warns(squicx.ConvergenceWarning, match="after 0 of 1,000"):
        found = squicx.centrality_stability(X, FIT, max_seconds=0)
    assert found.status == "max_seconds" and np.isnan([*found.cs.values()]).all()


@pytest.mark.parametrize(
    ("data", "choice", "given", "message"),
    [
        (X, 0.1, {}, "must be what squicx.select returns"),
        (X, FIT, {"resamples": 5}, "10 or more"),
        (X, FIT, {"dropped": [50]}, "below 1"),
        (X, FIT, {"centralities": ["pagerank"]}, "must be one of"),
        (X, FIT, {"communities": [1, 2]}, "communities must give"),
        (X[:8], FIT, {}, "Dropping 75% of 8 rows"),
        (squicx.Covariance(np.cov(X.T)), FIT, {}, "Pass the samples"),
    ],
)
def test_bad_input_is_named(data, choice, given, message):
    with pytest.raises(squicx.InputError, match=message):
        squicx.centrality_stability(data, choice, **given)


def test_the_command_writes_the_table_the_figure_and_the_coefficients(tmp_path):
    np.save(file := tmp_path / "data.npy", X)
    words, out = [str(file), f"out={tmp_path / 'out'}"], tmp_path / "out"
    assert main([*words, "stability=10", "dropping.centralities=[strength]"]) == 0
    choice = squicx.select(X, standardize=True)
    expected = squicx.centrality_stability(X, choice, resamples=10, centralities=["strength"])
    pd.testing.assert_frame_equal(pd.read_csv(out / "stability.csv"), expected.curves, atol=1e-3)
    assert json.loads((out / "summary.json").read_text())["cs"] == expected.cs
    first_screen, _, rest = (out / "report.html").read_text("utf-8").partition('id="network"')
    assert f"From 10 resamples: strength {expected.cs['strength']:.2f}." in first_screen
    assert base64.b64encode((out / "stability.png").read_bytes()).decode() in rest
    assert (out / "stability.png").read_bytes().startswith(b"\x89PNG")
    FIT.save(out)
    assert not [*out.glob("stability.*")]
