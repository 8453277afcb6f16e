"""The permutation test of two networks, its files and its command."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.stats import false_discovery_control

import squicx
from optimality import chain_samples
from squicx.cli import main

SAMPLE = Path(__file__).parent / "saved_comparison_2"
FRAME = pd.DataFrame(chain_samples(160, 5), columns=[*"abcde"])
FIRST, SECOND = FRAME[:80], FRAME[80:]
FEW = {"permutations": 5, "alphas": 8}


def assert_same(one, other, tol=1e-9):
    np.testing.assert_allclose(one.permuted, other.permuted, atol=tol)
    pd.testing.assert_frame_equal(one.edges(), other.edges(), atol=tol)


def differences(first, second):
    """Of partial correlations without a penalty: in global strength, and in each pair."""
    weights = []
    for rows in (first, second):
        T = np.linalg.inv(np.cov(rows.T))
        weights.append((-T / np.sqrt(np.outer(T.diagonal(), T.diagonal())))[np.triu_indices(5, 1)])
    return abs(np.abs(weights[0]).sum() - np.abs(weights[1]).sum()), abs(weights[0] - weights[1])


@pytest.mark.parametrize("paired", [False, True])
def test_every_number_is_that_of_a_plain_permutation_test(paired):
    options = {"alpha": 0.0, "tol": 1e-10, "centre": False, "seed": 4}
    result = squicx.compare(FIRST, SECOND, permutations=12, paired=paired, **options)
    X, rng, drawn = FRAME.to_numpy(), np.random.default_rng(4), []
    for _ in range(12):
        if paired:
            swap = 80 * (rng.random(80) < 0.5)
            order = np.concatenate([np.arange(80) + swap, np.arange(80, 160) - swap])
        else:
            order = rng.permutation(160)
        drawn.append(differences(*np.split(X[order], 2)))
    (strength, edges), (strengths, all_edges) = (
        differences(X[:80], X[80:]),
        zip(*drawn, strict=True),
    )
    largest = np.max(all_edges, axis=1)
    assert [result.strength_difference, result.max_edge_difference] == pytest.approx(
        [strength, edges.max()]
    )
    assert result.strength_p_value == (1 + sum(strengths >= strength)) / 13
    assert result.structure_p_value == (1 + sum(largest >= edges.max())) / 13
    table, p_values = (
        result.edges().sort_values(["source", "target"]),
        (1 + sum(all_edges >= edges)) / 13,
    )
    np.testing.assert_allclose(table.p_value, p_values)
    np.testing.assert_allclose(table.q_value, false_discovery_control(p_values))
    np.testing.assert_allclose(table.familywise_p_value, (1 + sum(largest[:, None] >= edges)) / 13)


def test_a_reversed_variable_is_found_at_its_edge_alone():
    result = squicx.compare(FIRST, SECOND.assign(a=-SECOND.a), permutations=39, alphas=10)
    table = result.edges()
    assert result.structure_p_value == 1 / 40 and result.strength_p_value > 0.05
    found = table[table.familywise_p_value <= 0.05]
    assert found[["source", "target"]].to_numpy().tolist() == [["a", "b"]]
    untested = np.ones(10 - len(table))
    assert len(untested) and "1 edge differs" in repr(result)
    expected = false_discovery_control([*table.p_value, *untested])[: len(table)]
    np.testing.assert_allclose(table.q_value, expected)


def test_a_group_does_not_differ_from_itself():
    result = squicx.compare(FIRST, FIRST[::-1], paired=True, **FEW)
    assert not result.permuted.any() and result.strength_p_value == result.structure_p_value == 1


def test_means_and_units_change_nothing_unless_they_cannot_be_taken_off():
    moved = 5 + SECOND * np.arange(1, 6)
    assert_same(squicx.compare(FIRST, moved, **FEW), squicx.compare(FIRST, SECOND, **FEW))
    with pytest.warns(squicx.DataWarning, match="means differ in 100%"):
        squicx.compare(FIRST, moved, correlation="spearman", **FEW)


def test_the_form_of_the_groups_and_the_threads_change_nothing():
    expected = squicx.compare(FIRST, SECOND, threads=1, centre=False, **FEW)
    labelled = FRAME.assign(arm=np.repeat(["x", "y"], 80))
    for groups, given in (
        ((FIRST, SECOND[[*"edcba"]]), {"threads": 2}),
        (({"x": FIRST, "y": sp.csr_array(SECOND.to_numpy())},), {}),
        ((labelled,), {"labels": "arm"}),
    ):
        assert_same(squicx.compare(*groups, centre=False, **given, **FEW), expected)


def test_a_backend_gives_the_same_answer(backend):
    options = {"permutations": 2, "alphas": 3, "tol": 1e-7}
    found = squicx.compare(FIRST, SECOND, backend=backend, **options)
    assert found.first.backend == backend.name
    assert_same(found, squicx.compare(FIRST, SECOND, solver="scalar", **options), 1e-5)


def test_covariates_with_levels_that_one_group_lacks():
    sites = np.tile(["p", "q"], 40), np.tile(["q", "r"], 40)
    plain, shifted = (
        [
            (group + size * (site == "q")[:, None]).assign(site=site)
            for group, site in zip((FIRST, SECOND), sites, strict=True)
        ]
        for size in (0, 7)
    )
    assert_same(*(squicx.compare(*both, covariates=["site"], **FEW) for both in (plain, shifted)))


def test_a_limit_keeps_the_permutations_so_far(monkeypatch, tmp_path):
    with pytest.warns(squicx.ConvergenceWarning, match="after 0 of 1,000 permutations"):
        nothing = squicx.compare(FIRST, SECOND, max_seconds=0)
    nothing.save(tmp_path)
    assert nothing.status == "max_seconds" and np.isnan(squicx.load(tmp_path).structure_p_value)
    whole = squicx.compare(FIRST, SECOND, threads=1, **FEW)

    def interrupt(run, phase, done=None):
        if done:
            run._interrupts.has_come = True

    monkeypatch.setattr("squicx.runtime.run.Run.report", interrupt)
    with pytest.warns(squicx.ConvergenceWarning, match="after 2 of 5"):
        part = squicx.compare(FIRST, SECOND, threads=1, **FEW)
    assert part.status == "interrupted" and np.array_equal(part.permuted, whole.permuted[:2])


@pytest.mark.parametrize(
    ("groups", "given", "message"),
    [
        ((FIRST, SECOND.rename(columns={"a": "z"})), {}, "only group 'second' has 'z'"),
        ((FIRST, SECOND[:1]), {}, "Group 'second' has 1 row"),
        ((FIRST, SECOND[:70]), {"paired": True}, "80 rows and group 'second' has 70"),
        ((FRAME,), {"labels": np.arange(160) % 3}, "exactly two groups, but there are 3"),
        ((FRAME,), {"labels": ["x"] * 160}, "there is 1: 'x'"),
        ((FRAME,), {}, "needs two groups"),
        ((FIRST, SECOND.assign(c=1.0)), {}, "In group 'second': Column 'c' is constant"),
        ((FIRST, squicx.Covariance(SECOND.cov(), 80)), {}, "Pass the samples"),
        ((FIRST, SECOND), {"alpha": 0.1, "gamma": 0}, "Give only one"),
        ((FIRST, SECOND), {"folds": 3}, "folds is for the criterion 'cv'"),
        ((FIRST, SECOND), {"permutations": 0}, "1 or more"),
    ],
)
def test_bad_input_is_named(groups, given, message):
    with pytest.raises(squicx.InputError, match=message):
        squicx.compare(*groups, **given)


def test_bfi_has_the_statistics_of_network_comparison_test(shared_data):
    answers = pd.read_csv(shared_data / "raw/bfi.csv")
    items = answers.loc[:, "A1":"O5"]
    result = squicx.compare(items, labels=answers.gender, missing="drop", permutations=1)
    # NetworkComparisonTest 2.2.3 at its defaults.
    assert (result.first.n_samples, result.second.n_samples) == (805, 1631)
    found = [*result.global_strengths, result.strength_difference, result.max_edge_difference]
    assert found == pytest.approx([10.5088387, 11.3690710, 0.8602323, 0.0993676], abs=1e-4)


def test_the_command_saves_what_python_finds(tmp_path, capsys):
    table = FRAME.rename(columns={"a": "=<i>"}).assign(arm=np.repeat(["<b>", "y"], 80))
    table.to_csv(file := tmp_path / "trial.csv", index=False)
    words, out = [str(file), "compare=5", f"out={tmp_path / 'out'}"], tmp_path / "out"
    assert main(words) == 2 and "dataset.labels=arm" in capsys.readouterr().err
    words.append("dataset.labels=arm")
    assert main([*words, "bootstrap=9"]) == 2 and "compare fits two" in capsys.readouterr().err
    assert main([*words, "comparing.paired=true", "selection.alphas=8"]) == 0
    loaded, expected = squicx.load(out), squicx.compare(table, labels="arm", paired=True, **FEW)
    assert_same(loaded, expected)
    assert loaded.groups == ("<b>", "y") and loaded.paired
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["kind"], summary["format"]) == ("comparison", 2)
    assert summary["structure_p_value"] == expected.structure_p_value
    page = (out / "report.html").read_text()
    assert "&lt;i&gt;" in page and "<i>" not in page and "&lt;b&gt; minus y" in page
    assert "'=<i>" in (out / "edges.csv").read_text()
    loaded.first.save(out)
    assert isinstance(squicx.load(out), squicx.Fit) and not [*out.glob("first/*")]


def test_a_saved_sample_still_opens_and_damage_is_named(tmp_path):
    result = squicx.load(SAMPLE)
    pd.testing.assert_frame_equal(result.edges(), pd.read_csv(SAMPLE / "edges.csv"))
    assert result.structure_p_value == 1 / 20 and result.first.names == [*"abc"]
    shutil.copytree(SAMPLE, copy := tmp_path / "copy")
    shutil.copytree(SAMPLE / "first", copy / "second", dirs_exist_ok=True)
    with pytest.raises(squicx.InputError, match="does not describe the fits"):
        squicx.load(copy)
    (copy / "comparison.json").unlink()
    with pytest.raises(squicx.InputError, match=r"Cannot read .*comparison\.json"):
        squicx.load(copy)
