import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from squicx import InputError
from squicx_experiments.cases import parcels, scans
from studies import run_study


def line(size):
    return sp.diags_array([np.ones(size - 1)] * 2, offsets=[-1, 1], format="csr")


def test_planted_parcels_are_found_at_equal_density(tmp_path):
    table, summary, out = run_study("parcellation", tmp_path)
    assert "no fair comparison" not in summary["finding"]
    assert len(table) == 6 and table.degree.between(7.8, 8.2).all()
    rows = table.set_index(["graph", "clustering"])
    best = rows.loc["concord", "louvain"]
    assert best.atlas > 0.9 and best.halves > 0.8 and best.atlas_chance < 0.6
    assert rows.atlas["glasso", "louvain"] > rows.atlas["correlation", "louvain"]
    assert table[table.clustering == "persistence"].contiguity.tolist() == [1] * 3
    assert (out / "parcels.png").is_file() and (out / "atlas.png").is_file()


def test_graphs_of_unlike_density_are_named(tmp_path):
    settings = "alphas.glasso=0.9", "alphas.concord=0.2"
    table, summary, _ = run_study("parcellation", tmp_path, *settings)
    assert table.degree[0] < 4
    assert f"mean degree is {table.degree[0]:.3g} for glasso" in summary["finding"]


def test_a_users_scan_keeps_its_vertex_numbers(tmp_path):
    scan = scans.planted(120, 200, 3, seed=1)
    series = scan.series.copy()
    series[:, :10] = 0
    np.savez(tmp_path / "scan.npz", X=series, faces=scan.faces)
    np.savetxt(tmp_path / "atlas.txt", scan.atlas + 1)
    own = str(tmp_path / "scan.npz"), f"atlas={tmp_path / 'atlas.txt'}"
    settings = "alphas.glasso=0.4", "alphas.concord=0.2", "resolution=0.5"
    table, summary, out = run_study("parcellation", tmp_path, *own, *settings)
    labels = pd.read_csv(out / "parcels.csv")["concord louvain"].to_numpy()
    assert summary["vertices"] == 110 and (labels[:10] == -1).all()
    score = parcels.matched_jaccard(labels[10:], scan.atlas[10:])
    assert score > 0.9 and table.atlas[2] == pytest.approx(score)


def test_meshes_and_atlases_in_neuroimaging_formats(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    scan = scans.planted(30, 10, 2, seed=0)
    arrays = [
        nibabel.gifti.GiftiDataArray(scan.positions.astype("f4"), "pointset"),
        nibabel.gifti.GiftiDataArray(scan.faces.astype("i4"), "triangle"),
    ]
    nibabel.save(nibabel.GiftiImage(darrays=arrays), tmp_path / "lh.surf.gii")
    nibabel.freesurfer.write_geometry(tmp_path / "lh.pial", scan.positions, scan.faces)
    for name in ("lh.surf.gii", "lh.pial"):
        faces, positions = scans.read_mesh(str(tmp_path / name))
        assert (faces == scan.faces).all() and np.allclose(positions, scan.positions)
    labels = np.arange(30, dtype="i4") % 3
    colours = np.array([[9, 0, 0, 0], [0, 9, 0, 0], [0, 0, 9, 0]])
    nibabel.freesurfer.write_annot(tmp_path / "lh.annot", labels, colours, ["unknown", "a", "b"])
    image = nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(labels, "label")])
    nibabel.save(image, tmp_path / "lh.label.gii")
    for name in ("lh.annot", "lh.label.gii"):
        assert scans.read_atlas(str(tmp_path / name)).tolist() == [-1, 1, 2] * 10


def test_a_files_name_may_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("~atlas.npy", [1, 2, 2])
    assert scans.read_atlas("~atlas.npy").tolist() == [1, 2, 2]


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    scan = scans.planted(30, 10, 2, seed=0)
    with pytest.raises(InputError, match="vertices 1 to 30"):
        scans.Scan(scan.series, scan.faces + 1)
    with pytest.raises(InputError, match="29 labels for 30"):
        scans.Scan(scan.series, scan.faces, atlas=scan.atlas[1:])
    with pytest.raises(InputError, match="cannot be read as a mesh"):
        scans.read_mesh(str(tmp_path / "absent.npz"))


def test_persistence_drops_the_shallow_peak_and_not_the_low_one():
    height = np.array([9, 7.5, 8, 1, 0, 2, 3, 2.5])
    for count, sizes in ((9, [2, 2, 4]), (2, [4, 4]), (1, [8])):
        labels = parcels.persistence(height, line(8), count)
        assert parcels.matched_jaccard(labels, np.repeat(range(len(sizes)), sizes)) == 1


def test_scores_by_hand():
    first, second = np.array([0, 0, 0, 1, 1, -1]), np.array([7, 7, 3, 3, 3, -1])
    assert parcels.matched_jaccard(first, second) == pytest.approx(2 / 3 * 5 / 6)
    assert parcels.matched_jaccard(np.full(6, -1), second) == 0
    assert parcels.contiguity(np.array([0, 0, 1, 0, -1, 1]), line(6)) == 3 / 6


def test_the_baseline_keeps_the_largest_correlations(monkeypatch):
    monkeypatch.setattr(parcels, "_TILE_CELLS", 200)
    series = np.random.default_rng(0).standard_normal((20, 40))
    sizes = np.triu(np.abs(np.corrcoef(series.T)), 1)
    sizes[sizes < np.sort(sizes.ravel())[-50]] = 0
    graph = parcels.strongest_correlations(series, 50)
    np.testing.assert_allclose(graph.toarray(), sizes + sizes.T, atol=1e-6)
