import base64
import io
import json
import re
import subprocess
import sys

import matplotlib.image
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

from squicx import InputError
from squicx.fit import with_columns
from squicx.io.atomic import write_files
from squicx.io.results import write_results
from squicx.report.study import study_files


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def test_files_agree_with_the_fit(small_fit, tmp_path):
    write_results(small_fit, tmp_path, summary={"f1": np.float32(0.5), "p": -1}, command="run it")
    assert (sp.load_npz(tmp_path / "precision.npz") != small_fit.precision).nnz == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "edges.csv"), small_fit.edges())
    graph = nx.read_graphml(tmp_path / "graph.graphml")
    assert list(graph) == small_fit.names
    assert graph.adj == small_fit.to_networkx().adj
    summary = json.loads((tmp_path / "summary.json").read_text())
    expected = {"format": 1, "n": 50, "p": 5, "alpha": 0.1, "edges": 3, "ranks": 1, "f1": 0.5}
    assert summary.items() >= expected.items()
    assert summary.keys() >= {"solver", "backend", "converged", "kkt", "n_iter", "timings"}
    for words in ("The fit converged.", "3 edges among 10 pairs", "1 negative", "run it"):
        assert words in page(tmp_path)


def test_names_survive_graphml(fit_of, banded, tmp_path):
    names = ["<a&b>", '"it\'s"', "遺伝子", "جين", "🧬", "two\nlines\t", "=1", "bell\a"]
    write_results(fit_of(banded(8), names=names), tmp_path, groups={"=1": "<odd>"})
    graph = nx.read_graphml(tmp_path / "graph.graphml")
    assert list(graph) == [*names[:-1], r"bell\x07"]
    assert graph.nodes["=1"].items() >= {"label": "=1", "group": "<odd>"}.items()
    assert graph.has_edge("遺伝子", "جين")


def test_stability_is_matched_by_pair_in_either_order(small_fit, tmp_path):
    columns = ["source", "target", "frequency", "lower", "upper"]
    rows = [("a", "e", 0.1, 0, 0.1), ("a", "b", 0.8, 0.0, 0.4), ("b", "c", 1.0, -0.6, -0.4)]
    write_results(
        with_columns(small_fit, pd.DataFrame(rows, columns=columns), columns[2:]), tmp_path
    )
    edges = pd.read_csv(tmp_path / "edges.csv")
    assert edges[columns[2:]].to_numpy().tolist() == [[1, -0.6, -0.4], [0.8, 0, 0.4], [0, 0, 0]]
    assert "-0.60 to -0.40" in page(tmp_path)


@pytest.mark.parametrize("scores", [[3, 1, np.inf], [np.inf] * 3, [2, 2, 2]])
def test_the_choice_of_penalty_is_shown(small_fit, tmp_path, scores):
    choice = {"criterion": "ebic", "alphas": [0.4, 0.1, 0.02], "alpha": 0.1, "reason": "Lowest."}
    write_results(small_fit, tmp_path, scores=choice | {"scores": scores})
    section = re.search(r'id="selection".*?</section>', page(tmp_path), re.DOTALL)[0]
    assert "Lowest." in section
    assert "nan" not in section
    assert section.count("<circle") == np.isfinite(scores).sum()
    assert json.loads((tmp_path / "summary.json").read_text())["selection"]["alpha"] == 0.1


def test_wrong_groups_are_refused_before_anything_is_written(small_fit, tmp_path):
    with pytest.raises(InputError, match="each of the 5 variables"):
        write_results(small_fit, tmp_path / "out", groups=["x", "y"])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("size", [1, 2, 150])
def test_a_fit_without_edges_or_history(fit_of, tmp_path, size):
    fit_of(np.eye(size), history=[], n_iter=0, kkt=0.0).save(tmp_path)
    assert "It found no edges." in page(tmp_path)
    assert (tmp_path / "edges.csv").read_text() == "source,target,partial_correlation,precision\n"


def test_an_early_stop_is_said_with_advice(fit_of, tmp_path):
    fit_of(np.eye(2), status="max_seconds", kkt=np.inf).save(tmp_path)
    assert re.search("did not converge.*time limit.*Raise max_seconds", page(tmp_path))


def test_the_pattern_is_a_png_of_the_nonzeros(small_fit, tmp_path):
    small_fit.save(tmp_path)
    png = base64.b64decode(re.search(r'base64,([^"]+)', page(tmp_path))[1])
    image = matplotlib.image.imread(io.BytesIO(png))
    assert np.array_equal(image.min(axis=2) < 1, small_fit.precision.toarray() != 0)
    red, _, blue = image.transpose(2, 0, 1)
    assert red[1, 2] > blue[1, 2]
    assert red[0, 1] < blue[0, 1]


def test_a_large_graph_with_long_names_stays_under_5_mb(fit_of, banded, tmp_path):
    names = [f"{k} {'<🧬>' * 40}" for k in range(6000)]
    write_results(fit_of(banded(6000, 4), names=names), tmp_path, groups=names)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert "a part of the network: 600 of 6,000 variables" in page(tmp_path)
    assert len(pd.read_csv(tmp_path / "edges.csv")) == 4 * 6000 - 10


def test_saving_imports_no_slow_package(small_fit, tmp_path):
    small_fit.save(tmp_path)
    code = "import squicx, sys; squicx.load('.').save('again'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "jinja2" in modules
    assert not {"matplotlib", "networkx", "pandas"} & {*modules}


def test_study_report(tmp_path):
    figure = Figure(figsize=(2, 2))
    figure.subplots().plot([1, 2])
    table = pd.DataFrame({"solver": ["<b>"], "seconds": [0.123456], "p": [20000]})
    write_files(
        tmp_path, study_files("A & B", "`a`\n\nTwo.", table, {"speed": figure}, "go", {"f1": 1})
    )
    for text in (
        "A &amp; B",
        "<code>a</code>",
        "Two.</p>",
        "&lt;b&gt;",
        ">0.1235<",
        ">20,000<",
        ">go</pre>",
    ):
        assert text in page(tmp_path)
    assert base64.b64encode((tmp_path / "speed.png").read_bytes()).decode() in page(tmp_path)
    for kind, start in (("svg", b"<?xml"), ("pdf", b"%PDF")):
        assert (tmp_path / f"speed.{kind}").read_bytes().startswith(start)
