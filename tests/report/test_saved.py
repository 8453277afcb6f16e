import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import squicx
from squicx import InputError, Penalty
from squicx.methods.concord.method import Concord
from squicx.methods.glasso.method import Glasso

SAMPLE = Path(__file__).parent / "saved_format_1"


def reloaded(fit, folder):
    fit.save(folder, exports=False)
    return squicx.load(folder)


def test_every_field_comes_back(fit_of, small_fit, tmp_path):
    fit = fit_of(
        small_fit.precision,
        names=["=a", "β", "c\n", "0", "\ud800"],
        n_samples=None,
        status="stalled",
        kkt=np.inf,
        n_iter=np.int64(2),
        ran={"column": np.int32(5)},
        notes=["A note."],
        method_object=Concord(ridge=0.5),
        matrices={"omega": small_fit.precision * 2, "other": small_fit.precision * 3},
        edge_columns={"q_value": sp.csr_array(sp.triu(abs(small_fit.precision), 1))},
        ranks=4,
        max_iter=7,
        seed=3,
    )
    fit.save(tmp_path)
    back = squicx.load(tmp_path)
    for field in dataclasses.fields(fit):
        ours, theirs = getattr(fit, field.name), getattr(back, field.name)
        if sp.issparse(ours):
            assert isinstance(theirs, sp.csr_array)
            ours, theirs = ours.toarray(), theirs.toarray()
        if field.name in ("matrices", "edge_columns"):
            ours, theirs = ({k: v.toarray() for k, v in each.items()} for each in (ours, theirs))
        np.testing.assert_equal(theirs, ours, err_msg=field.name)


def test_costly_parts_stay_lazy_and_work_after_loading(small_fit, tmp_path):
    small_fit.save(tmp_path)
    assert not {"covariance", "_logdet"} & vars(small_fit).keys()
    back, dense = squicx.load(tmp_path), small_fit.precision.toarray()
    assert back.objective == pytest.approx(7 - np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(back.covariance.toarray(), np.linalg.inv(dense), atol=1e-12)


def test_a_known_objective_is_kept(fit_of, tmp_path, monkeypatch):
    fit = fit_of(np.eye(2))
    with monkeypatch.context() as patch:
        patch.setattr(Glasso, "log_determinant", lambda *_: squicx.fit.LogDeterminant(3.0, True))
        assert fit.objective == 4
    back = reloaded(fit, tmp_path)
    assert (back.objective, back.objective_is_estimate) == (4, True)


@pytest.mark.parametrize(
    "alpha", [0, np.float32(0.5), np.inf, np.array(0.2), [[0, np.inf], [np.inf, 0]]]
)
def test_numbers_and_arrays_as_alpha(fit_of, tmp_path, alpha):
    np.testing.assert_equal(reloaded(fit_of(np.eye(2), alpha=alpha), tmp_path).alpha, alpha)


def test_a_labelled_alpha_keeps_its_labels(fit_of, tmp_path):
    alpha = pd.DataFrame([[1.5, 2.5], [2.5, 3.5]], index=["v1", "v0"], columns=["v1", "v0"])
    pd.testing.assert_frame_equal(reloaded(fit_of(np.eye(2), alpha=alpha), tmp_path).alpha, alpha)


@pytest.mark.parametrize("form", ["coo", "csr", "lil", "dok"])
def test_a_penalty_keeps_stored_zeros_and_pairs(fit_of, tmp_path, form):
    entries = sp.coo_array(([0.0, np.inf], ([0, 1], [1, 2])), shape=(3, 3)).asformat(form)
    alpha = Penalty(0.3, entries, pairs={(np.int64(0), "v2"): np.inf})
    back = reloaded(fit_of(np.eye(3), alpha=alpha), tmp_path).alpha
    assert (back.default, back.pairs) == (0.3, {(0, "v2"): np.inf})
    assert back.entries.tocoo().data.tolist() == [0, np.inf]


def test_saving_again_leaves_nothing_of_the_earlier_fit(fit_of, tmp_path):
    fit_of(
        np.eye(2), alpha=np.ones((2, 2)), matrices={"omega": sp.eye_array(2, format="csr")}
    ).save(tmp_path)
    assert reloaded(fit_of(np.eye(3)), tmp_path).omega is None
    visible = {path.name for path in tmp_path.glob("[!.]*")}
    assert visible == {"fit.json", "precision.npz", "summary.json"}


def test_the_sample_of_format_1_opens():
    fit = squicx.load(SAMPLE)
    assert fit.names == ["a", "β", "c"]
    assert fit.precision.toarray().tolist() == [[2, -1, 0], [-1, 2, 0], [0, 0, 4]]
    assert fit.omega[2, 2] == 2
    assert (fit.alpha.default, fit.alpha.pairs) == (0.25, {("a", 2): np.inf})
    assert fit.alpha.entries.nnz == 1
    assert fit.converged
    assert fit.objective == pytest.approx(7 - np.log(12))
    assert np.isnan(fit.history[0]["objective"])


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "copy")


@pytest.mark.parametrize("name", ["fit.json", "summary.json"])
def test_a_newer_format_is_refused(folder, name):
    (folder / name).write_text(json.dumps({"format": 3}))
    with pytest.raises(InputError, match=r"format 3.*newer squicx"):
        squicx.load(folder)


@pytest.mark.parametrize("name", ["fit.json", "precision.npz", "omega.npz", "alpha.npz"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "other"])
def test_a_damaged_file_is_named(folder, name, damage):
    whole = (folder / name).read_bytes()
    (folder / name).unlink()
    if damage != "missing":
        (folder / name).write_bytes({"empty": b"", "cut": whole[:200], "other": b"{}"}[damage])
    with pytest.raises(InputError, match=name):
        squicx.load(folder)


def test_another_fits_matrix_is_noticed(folder):
    sp.save_npz(folder / "precision.npz", sp.eye_array(3, format="csr"))
    with pytest.raises(InputError, match="not the matrix"):
        squicx.load(folder)


def test_pickles_are_not_loaded(folder):
    with np.load(folder / "omega.npz") as archive:
        parts = {**archive, "data": archive["data"].astype(object)}
    np.savez(folder / "omega.npz", **parts)
    with pytest.raises(InputError, match=r"omega\.npz is damaged"):
        squicx.load(folder)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="nowhere is not a folder"):
        squicx.load(tmp_path / "nowhere")
