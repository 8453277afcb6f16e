"""The ways to give groups, the choice of penalties, and what a joint fit says."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import squicx
from joint_optimality import judged, planted
from squicx import InputError
from squicx.datasets import recovery
from squicx.problem.groups import as_groups

NAMES = [*"abcdef"]
FRAMES = [pd.DataFrame(X, columns=NAMES) for X in planted(6, 50, 3)[0]]
LONG = pd.concat(FRAMES, ignore_index=True)
LABELS = np.repeat([2, 10, 11], 50)


def dense(joint):
    return np.array([fit.precision.toarray() for fit in joint.values()])


def test_every_way_to_give_the_groups_gives_one_answer():
    options, mixed = {"penalty": "ordered", "tol": 1e-9}, np.random.default_rng(0).permutation(150)
    expected = squicx.joint(FRAMES, 0.1, 0.05, **options)
    table = LONG.assign(day=[f"day{label}" for label in LABELS]).iloc[mixed]
    words = pd.Categorical(np.repeat(["pre", "mid", "end"], 50), ["pre", "mid", "end", "unused"])
    for groups, how, keys in (
        ({"x": FRAMES[0], "y": FRAMES[1][NAMES[::-1]], 3: FRAMES[2].to_numpy()}, {}, ["x", "y", 3]),
        (np.array(FRAMES), {}, [0, 1, 2]),
        ([squicx.Covariance(frame.cov(ddof=0)) for frame in FRAMES], {}, [0, 1, 2]),
        (LONG.iloc[mixed], {"labels": LABELS[mixed]}, [2, 10, 11]),
        (table, {"labels": "day"}, ["day2", "day10", "day11"]),
        (LONG.iloc[mixed], {"labels": words[mixed]}, ["pre", "mid", "end"]),
        (LONG, {"labels": [*words]}, ["pre", "mid", "end"]),
        (pd.concat([LONG[:7], LONG]), {"window": 50}, [7, 57, 107]),
    ):
        joint = squicx.joint(groups, 0.1, 0.05, **how, **options)
        assert [*joint] == keys and dense(joint) == pytest.approx(dense(expected), abs=1e-7)
    assert "leave out the first 7 rows" in joint.notes[0]


def test_rows_without_a_label_are_dropped_aloud():
    joint = squicx.joint(LONG, 0.1, 0.1, labels=np.where(np.arange(150) < 4, np.nan, LABELS))
    assert [fit.n_samples for fit in joint.values()] == [46, 50, 50] and [*joint] == [2, 10, 11]
    assert joint.notes == ["Dropped 4 of 150 rows because they have no label."]


def test_covariates_are_removed_within_each_group():
    age = np.random.default_rng(0).normal(size=150)
    table = LONG.add(age * LABELS, axis=0).assign(age=age)
    rest = []
    for rows in np.split(np.arange(150), 3):
        design = np.column_stack([np.ones(50), age[rows]])
        rest.append(LONG.iloc[rows] - design @ np.linalg.lstsq(design, LONG.iloc[rows])[0])
    options = {"standardize": True, "tol": 1e-9}
    expected = squicx.joint(rest, 0.1, 0.1, **options).union.partial
    for groups, labels in (
        (table, LABELS),
        ([table[label == LABELS] for label in (2, 10, 11)], None),
    ):
        joint = squicx.joint(groups, 0.1, 0.1, labels=labels, covariates=["age"], **options)
        assert joint.union.partial == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ([FRAMES[0], FRAMES[1].rename(columns={"a": "z"})], {}, "only group 0 has 'a', and only"),
        ([FRAMES[0], FRAMES[1].to_numpy()[:, :5]], {}, "different columns: group 0 has 6 and"),
        ({"ill": FRAMES[0], "well": FRAMES[1][:1]}, {}, "Group 'well' has 1 row"),
        (LONG, {"labels": [0] * 149 + [1]}, "Group 1 has 1 row"),
        ([FRAMES[0], FRAMES[1].assign(c=1)], {}, "In group 1: Column 'c' is constant"),
        (LONG, {}, "one data set with labels="),
        ([], {}, "no groups"),
        (LONG, {"labels": LABELS[1:]}, "149 labels for 150 rows"),
        (LONG, {"labels": "arm"}, "no column arm"),
        (FRAMES, {"labels": LABELS}, "labels cuts one table"),
        (LONG, {"window": 151}, "window must be a whole number, from 2 to 150"),
        (LONG, {"step": 5}, "Give window too"),
        (FRAMES, {"penalty": "lasso"}, "one of group, fused, ordered"),
        (FRAMES, {"beta": -1}, "beta must be"),
        (FRAMES, {"fuse_diagonal": True}, 'for the penalties "fused"'),
        ([squicx.Covariance(np.eye(2))] * 2, {"weights": "sample_size"}, "number of samples"),
        (FRAMES, {"solver": "column", "backend": "jax"}, "needs joint_sweeps"),
        (FRAMES, {"criterion": "cv"}, "one of auto, ebic"),
        (FRAMES, {"start": np.eye(6)}, "a matrix for each"),
    ],
)
def test_a_refusal_names_its_cause(groups, options, message):
    with pytest.raises(InputError, match=message):
        squicx.joint(groups, **{"alpha": 0.1, "beta": 0.1} | options)


def test_overlapping_windows_know_how_often_a_row_counts():
    groups = as_groups(LONG, window=60, step=30)
    assert [*groups.members] == [0, 30, 60, 90] and groups.overlap == 4 * 60 / 150


def test_edges_and_differences_follow_the_matrices():
    joint = squicx.joint(dict(zip("xyz", FRAMES, strict=True)), 0.1, 0.04, penalty="fused")
    T, edges, differences = dense(joint), joint.edges(), joint.differences()
    assert edges.groupby("group").size().to_dict() == {g: fit.n_edges for g, fit in joint.items()}
    assert edges.shared.sum() == 3 * np.triu((T != 0).all(axis=0), 1).sum() > 0
    assert 0 < len(differences) == np.triu(np.ptp(T, axis=0), 1).astype(bool).sum() < joint.n_edges
    assert differences.difference.is_monotonic_decreasing
    for row in differences.itertuples():
        i, j = NAMES.index(row.source), NAMES.index(row.target)
        partial = -T[:, i, j] / np.sqrt(T[:, i, i] * T[:, j, j])
        assert [row.x, row.y, row.z, row.difference] == pytest.approx([*partial, np.ptp(partial)])
        assert (row.kind == "presence") == (0 in partial)
    empty = squicx.joint(FRAMES, 9, 9)
    assert empty.edges().empty and empty.differences().empty and "0 in any group" in repr(empty)


def test_a_group_is_refitted_and_scored_alone_but_not_resampled():
    joint = squicx.joint(FRAMES, 0.1, 0.1)
    refit, S = squicx.refit(FRAMES[0], joint[0], tol=1e-8), FRAMES[0].cov(ddof=0).to_numpy()
    assert refit.covariance[joint[0].pairs()] == pytest.approx(S[joint[0].pairs()])
    T = dense(joint)[0]
    expected = (np.linalg.slogdet(T)[1] - (S * T).sum() - 6 * np.log(2 * np.pi)) / 2
    assert joint[0].score(FRAMES[0]) == pytest.approx(expected)
    for given in (joint, joint[0]):
        with pytest.raises(InputError, match="depends on all its groups"):
            squicx.bootstrap(FRAMES[0], given)


@pytest.mark.parametrize("penalty", ["group", "fused", "ordered"])
def test_the_default_beats_separate_fits_when_most_edges_are_shared(penalty):
    samples, truths = planted(30, 50, 3, own=0.1)

    def f1(fits):
        return np.mean([recovery(fit, T).f1 for fit, T in zip(fits, truths, strict=True)])

    joint = squicx.joint(samples, penalty=penalty, standardize=True)
    alone = [squicx.select(X, standardize=True).fit for X in samples]
    assert f1(joint.values()) > max(0.85, f1(alone) + 0.05) and judged(samples, joint)[1] <= 1e-4
    choice = joint.choice
    assert choice.status == "finished" and choice.noise_edges <= 0.05 * joint.n_edges
    assert (joint.alpha, joint.beta) in zip(choice.alphas, choice.betas, strict=True)


def test_fusion_is_chosen_only_as_far_as_the_groups_are_alike():
    (one, other), _ = planted(12, 400, 2, own=0)
    assert len(squicx.joint([one, other], penalty="fused").differences()) <= 1
    other[:, 6:] *= -1
    differences = squicx.joint([one, other], penalty="fused").differences()
    assert [*differences.iloc[0, :3]] == ["5", "6", "sign"]


@pytest.mark.parametrize("given", [{"alpha": 0.1}, {"beta": 0.1}])
def test_one_penalty_is_chosen_for_the_other(given):
    joint = squicx.joint(planted(12, 100, 2, own=0)[0], standardize=True, **given)
    ((name, value),) = given.items()
    assert getattr(joint, name) == value and {*getattr(joint.choice, f"{name}s")} == {value}
    assert 11 <= joint.n_edges <= 13


NOISE = {
    "gaussian": lambda values: values,
    "counts": lambda values: np.exp(1.5 * values).round(),
    "trends": lambda values: lfilter([1], [1, -0.85], values, axis=0),
}


@pytest.mark.filterwarnings("ignore::squicx.DataWarning")
@pytest.mark.parametrize("kind", NOISE)
def test_the_default_finds_few_edges_in_noise(kind):
    noise = NOISE[kind](np.random.default_rng(0).standard_normal((160, 30)))
    for how in ({"window": 80}, {"window": 80, "step": 40, "penalty": "ordered"}):
        assert squicx.joint(noise, standardize=True, **how).n_edges <= 2


@pytest.mark.filterwarnings("ignore::squicx.DataWarning")
@pytest.mark.parametrize("correlation", ["kendall", "polychoric", "pearson"])
def test_the_choice_with_other_correlations_and_gaps(correlation):
    samples = [np.digitize(X, [-1, 0, 1]) + 1.0 for X in planted(8, 150, 2, own=0)[0]]
    samples[0][::9, 0] = np.nan
    joint = squicx.joint(samples, correlation=correlation, missing="pairwise", standardize=True)
    found = {*zip(joint.union.rows, joint.union.cols, strict=True)}
    assert joint.converged and len(found & {(k, k + 1) for k in range(7)}) >= 5


def test_the_choice_on_compositions():
    rng, samples = np.random.default_rng(0), planted(25, 150, 2, own=0)[0]
    counts = [rng.poisson(np.exp(5 + X + rng.normal(size=(150, 1)))) for X in samples]
    joint = squicx.joint(counts, correlation="clr", standardize=True)
    assert np.count_nonzero(joint.union.cols - joint.union.rows == 1) >= 22 and joint.n_edges < 45


def test_a_search_that_is_cut_short_says_so(tmp_path):
    with pytest.warns(squicx.ConvergenceWarning, match="search for the penalties reached max_sec"):
        joint = squicx.joint(FRAMES, max_seconds=0)
    assert joint.choice.status == "max_seconds" and joint.n_edges == 0
    joint.save(tmp_path)
    assert "These results are incomplete" in (tmp_path / "report.html").read_text()
    assert squicx.load(tmp_path).choice.status == "max_seconds"
