"""Joint fits on disk, from the command, on ranks, and as an estimator."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, StratifiedKFold

import squicx
from joint_optimality import judged, planted
from squicx.cli import main
from squicx.estimators import JointGraphicalLasso

SAMPLE = Path(__file__).parent / "saved_joint_format_2"
SAMPLES = planted(6, 50, 3)[0]
ARMS = np.repeat(["=ill", "<b>well", "source"], 50)


def assert_same(one, other, within=0):
    assert [*one] == [*other] and one.settings == other.settings and one.notes == other.notes
    assert (one.status, one.alpha) == (other.status, other.alpha)
    assert one.objective == pytest.approx(other.objective, abs=within)
    pd.testing.assert_frame_equal(one.differences(), other.differences(), atol=within, rtol=0)
    pd.testing.assert_frame_equal(one.edges(), other.edges(), atol=within, rtol=0)


@pytest.fixture
def table(tmp_path):
    frame = pd.DataFrame(np.vstack(SAMPLES), columns=[*"abcdef"]).assign(arm=ARMS)
    frame.to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


def test_a_saved_or_pickled_fit_comes_back_whole(tmp_path):
    groups = dict(zip([np.int64(7), ("a", 1.5), "7"], SAMPLES, strict=True))
    joint = squicx.joint(groups, penalty="fused", standardize=True, weights="sample_size")
    joint.save(tmp_path)
    for back in (squicx.load(tmp_path), pickle.loads(pickle.dumps(joint))):
        assert_same(back, joint)
        np.testing.assert_equal(vars(back.choice), vars(joint.choice))
        assert repr(back) == repr(joint) and back.kkt == joint.kkt
    assert abs(squicx.load(tmp_path / "groups/1").precision - joint["a", 1.5].precision).max() == 0
    joint[7].save(tmp_path)
    assert isinstance(squicx.load(tmp_path), squicx.Fit) and not [*tmp_path.glob("groups/*/*")]


def test_the_first_saved_sample_opens_and_damage_is_named(tmp_path):
    joint = squicx.load(SAMPLE)
    assert [*joint] == ["ill", 2] and (joint.penalty, joint.beta) == ("fused", 0.05)
    assert (joint.objective, joint.kkt) == pytest.approx(judged(SAMPLES[:2], joint), abs=1e-9)
    assert joint.choice.criterion == "auto" and 0 < len(joint.differences()) <= joint.n_edges
    folder = shutil.copytree(SAMPLE, tmp_path / "copy")
    (folder / "joint.json").write_text("{}")
    with pytest.raises(squicx.InputError, match=r"joint\.json is damaged: it lacks"):
        squicx.load(folder)


def test_the_command_gives_the_librarys_answer_and_replays(table, tmp_path):
    words = [str(table), "method=joint", "dataset.labels=arm", "beta=0.1", "penalty=fused"]
    assert main([*words, f"out={tmp_path / 'a'}"]) == 0
    assert main(["--config-path", str(tmp_path / "a"), f"out={tmp_path / 'b'}"]) == 0
    options = {"penalty": "fused", "standardize": True, "missing": "pairwise"}
    expected = squicx.joint(pd.read_csv(table), beta=0.1, labels="arm", **options)
    for folder in "ab":
        found = squicx.load(tmp_path / folder)
        assert found.alpha == pytest.approx(expected.alpha) and [*found] == [*expected]
        assert found.union.partial == pytest.approx(expected.union.partial, abs=1e-9)
    page, summary = (
        (tmp_path / "a" / name).read_text() for name in ("report.html", "summary.json")
    )
    assert "<b>well" not in page and page.count("Group &lt;b&gt;well") == 2
    assert page.count("<svg") == 5 and "Chosen from the data" in page
    assert 'href="../../report.html"' in (tmp_path / "a/groups/2/report.html").read_text()
    assert json.loads(summary)["edges"] == expected.n_edges > 0
    assert pd.read_csv(tmp_path / "a/edges.csv").group[0] == "'=ill"
    assert "source (group)" in pd.read_csv(tmp_path / "a/differences.csv")


def test_a_sweep_over_rolling_windows(table, tmp_path):
    words = [str(table), "dataset.drop=arm", "method=joint", "penalty=ordered", "window=60"]
    assert main(["-m", *words, "step=45", "alpha=0.2", "beta=0.01,5", f"out={tmp_path / 's'}"]) == 0
    rows = pd.read_csv(tmp_path / "s/results.csv")
    assert rows.n_groups.tolist() == [3, 3] and (rows.status == "converged").all()
    loose, tight = (squicx.load(tmp_path / "s" / job) for job in "01")
    assert [*tight] == [0, 45, 90] and len(loose.differences()) > 0 == len(tight.differences())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("method=joint", "needs groups"),
        ("method=joint dataset.labels=arm bootstrap=9", "bootstrap is not for method=joint"),
        ("method=joint dataset.labels=arm select=cv", "one of auto, ebic"),
        ("method=joint dataset.labels=arm selection.refit=false", "selection.refit is for the fit"),
        ("method=joint dataset.labels=arm window=9", "Give only one"),
        ("method=joint dataset.labels=arm alpha=1 checkpoint=there", "one data set only"),
        ("window=9", "Add method=joint"),
        ("beta=0.1", "method=joint"),
    ],
)
def test_the_command_refuses_by_name(table, tmp_path, capsys, words, message):
    assert main([str(table), *words.split(), f"out={tmp_path / 'out'}"]) == 2
    assert message in capsys.readouterr().err


def test_the_estimator_scores_held_out_rows_by_group():
    X, y = np.vstack(SAMPLES), np.repeat([3, 1, 2], 50)
    model = clone(JointGraphicalLasso(0.1, 0.05, penalty="fused", tol=1e-8)).fit(X, y)
    expected = squicx.joint(SAMPLES, 0.1, 0.05, penalty="fused", tol=1e-8)
    assert model.groups_.tolist() == [1, 2, 3]
    assert model.precision_[2] == pytest.approx(expected[0].precision.toarray(), abs=1e-6)
    density = multivariate_normal(SAMPLES[0].mean(axis=0), model.covariance_[2])
    assert model.score(X[:9], y[:9]) == pytest.approx(density.logpdf(X[:9]).mean())
    search = GridSearchCV(model, {"alpha": [0.05, 5]}, cv=StratifiedKFold(2)).fit(X, y)
    assert search.best_params_ == {"alpha": 0.05}
    with pytest.raises(squicx.InputError, match="never saw the group 4"):
        model.score(X[:2], [4, 4])
