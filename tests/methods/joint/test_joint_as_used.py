"""Joint fits and choices, handed to the rest of squicx."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import squicx
from squicx import report
from squicx.datasets import chain

SAMPLES = chain(6, 180).samples
GROUPS = {"a": SAMPLES[:50], "b": 2 * SAMPLES[50:110], "c": SAMPLES[110:] * np.arange(1, 7)}
ONE = {"method": "joint", "beta": 0.1}


@pytest.fixture(scope="module")
def joint():
    return squicx.joint(GROUPS, 0.1, 0.1)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("penalty", ["group", "fused", "ordered"])
def test_certify_passes_the_answer_and_no_other_problems(penalty, standardize):
    settings = {"penalty": penalty, "standardize": standardize, "weights": "sample_size"}
    fit = squicx.joint(GROUPS, 0.03, 0.1, tol=1e-8, **settings)
    stack = np.array([own.precision.toarray() for own in fit.values()])
    assert squicx.certify(GROUPS, fit, 0.03, **ONE, **settings) <= 1e-8
    assert squicx.certify([*GROUPS.values()], stack, 0.03, **ONE, **settings) <= 1e-8
    assert squicx.certify(GROUPS, fit, 0.03, **ONE | {"beta": 0.001}, **settings) > 1e-2


def test_certify_measures_empty_graphs_in_closed_form():
    S = np.array([np.corrcoef(half.T) for half in (SAMPLES[:90], SAMPLES[90:])])
    excess = np.maximum(np.abs(S - np.eye(6)) - 0.1, 0)
    lengths = np.linalg.norm(excess, axis=0)
    expected = (excess * np.maximum(1 - 0.1 / lengths.clip(1e-9), 0)).max()
    empty = [np.diag(1 / half.var(axis=0)) for half in (SAMPLES[:90], SAMPLES[90:])]
    cut = {"labels": np.repeat([0, 1], 90), "standardize": True}
    assert squicx.certify(SAMPLES, empty, 0.1, **ONE, **cut) == pytest.approx(expected)
    assert squicx.certify(SAMPLES, [empty[0], 2 - np.eye(6)], 0.1, **ONE, **cut) == np.inf


@pytest.mark.parametrize(
    ("data", "settings", "words"),
    [
        (GROUPS, {}, 'method="joint", beta'),
        (GROUPS, {"method": "joint"}, 'method="joint", beta'),
        (GROUPS["a"], ONE, "list or mapping of data sets"),
        ({"a": GROUPS["a"]}, ONE, "same groups"),
    ],
)
def test_certify_needs_the_whole_problem(joint, data, settings, words):
    with pytest.raises(squicx.InputError, match=words):
        squicx.certify(data, joint, 0.1, **settings)


def test_a_search_that_memory_ends_says_so():
    with pytest.warns(squicx.ConvergenceWarning, match="best penalties may be smaller.*memory"):
        fit = squicx.joint([SAMPLES[:90], SAMPLES[90:]], max_memory=1000)
    assert "have no fit" in fit.choice.reason


def test_a_search_without_a_score_claims_no_best():
    with pytest.warns(squicx.ConvergenceWarning):
        fit = squicx.joint(GROUPS, max_seconds=1e-9)
    assert "ended before a score" in fit.choice.reason
    assert "The search for the penalties reached max_seconds" in repr(fit)


@pytest.mark.parametrize("names", [[("x", 1), ("x", 2)], [1, ("x", 2)]])
def test_tuples_are_labels(names):
    assert [*squicx.joint(SAMPLES, 0.1, 0.1, labels=names * 90)] == names


def test_rows_without_any_label_are_named_as_the_cause():
    with pytest.raises(squicx.InputError, match="No row has a label"):
        squicx.joint(SAMPLES, 0.1, 0.1, labels=[None] * 180)


def test_groups_that_are_gone_leave_only_a_users_files(joint, tmp_path):
    joint.save(tmp_path, exports=False)
    (tmp_path / "groups/1/mine.txt").write_text("notes")
    squicx.joint([SAMPLES], 0.1, 0.1).save(tmp_path, exports=False)
    assert {path.name for path in (tmp_path / "groups").iterdir()} == {"0", "1"}
    assert [path.name for path in (tmp_path / "groups/1").iterdir()] == ["mine.txt"]
    assert [*squicx.load(tmp_path)] == [0]


@pytest.mark.parametrize("name", ["network", "edges", "hubs", "sparsity", "convergence"])
def test_a_figure_of_one_fit_asks_for_a_group(joint, name):
    with pytest.raises(squicx.InputError, match=r"such as joint\['a'\]"):
        getattr(report, f"plot_{name}")(joint)


def test_a_choice_is_drawn_as_its_fit(joint):
    choice = squicx.select(SAMPLES, "ebic", alphas=[0.2], extend=False)
    assert report.plot_network(choice, Figure().subplots()).layout == report.network_layout(choice)
    assert len(report.plot_edges(choice, Figure().subplots()).patches) == choice.fit.n_edges > 0
    with pytest.raises(squicx.InputError, match="two penalties"):
        report.plot_selection(joint)
