import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import optimality
import squicx
from squicx.cli import main

FILE = "my genes, v2 [ü].csv"
SAMPLES = optimality.chain_samples(200, 6) * [1, 10, 100, 1, 0.1, 1]
CORRELATION = np.corrcoef(SAMPLES.T)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(SAMPLES.copy(), columns=list("abcdef"))
    frame.to_csv(FILE, index=False)
    return frame


def fit(*words, status=0):
    assert main([*words, "out=out"]) == status
    return json.loads(Path("out/summary.json").read_text())


def standardized_precision():
    scale = SAMPLES.std(axis=0)
    return sp.load_npz("out/precision.npz").toarray() * np.outer(scale, scale)


def edge_names():
    edges = pd.read_csv("out/edges.csv")
    return {"".join(sorted(pair)) for pair in zip(edges.source, edges.target, strict=True)}


def test_a_file_goes_to_results_in_a_process_of_its_own(tmp_path):
    command = [sys.executable, "-m", "squicx", FILE, "alpha=0.2", "out=out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "n = 200 samples and p = 6" in done.stdout
    assert {path.name for path in tmp_path.iterdir()} == {FILE, "out"}
    assert optimality.kkt(CORRELATION, standardized_precision(), 0.2) <= 1e-4
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary.items() >= {"format": 1, "n": 200, "p": 6, "converged": True, "ranks": 1}.items()
    assert squicx.load("out").names == list("abcdef")


def test_without_out_each_run_gets_its_own_folder():
    assert [main([FILE, "alpha=0.3"]) for _ in range(2)] == [0, 0]
    assert len(list(Path("outputs").glob("*/report.html"))) == 2


def test_constant_columns_and_gaps_are_announced(table, capsys):
    table.loc[3, "b"] = None
    table.assign(flat=1.0).to_csv("gaps.csv", index=False)
    assert fit("gaps.csv", "alpha=0.2")["p"] == 6
    said = capsys.readouterr().out
    assert "flat" in said and "pairwise" in said
    assert fit("gaps.csv", "alpha=0.2", "missing=drop")["n"] == 199


def test_bad_input_leaves_earlier_results_alone(table, capsys):
    fit(FILE, "alpha=0.2")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    table.loc[3, "b"] = None
    table.to_csv("gaps.csv", index=False)
    for words in (["gaps.csv", "missing=raise"], [FILE, "correlation=x"], ["none.csv"]):
        capsys.readouterr()
        fit(*words, "alpha=0.3", status=2)
        assert len(capsys.readouterr().err.splitlines()) == 1
    assert before == {path: path.read_bytes() for path in Path("out").iterdir()}


def test_a_fit_that_stops_early_is_written_and_exits_with_3(capsys):
    summary = fit(FILE, "alpha=0.01", "max_iter=1", "tol=1e-12", status=3)
    assert (summary["converged"], summary["status"]) == (False, "max_iter")
    assert "max_iter" in capsys.readouterr().err


def test_only_a_converged_empty_graph_blames_the_penalty(capsys):
    fit(FILE, "alpha=0.9")
    assert "smaller alpha" in capsys.readouterr().out
    assert fit(FILE, "alpha=0.1", "solver=block", "max_iter=0", status=3)["edges"] == 0
    assert "smaller alpha" not in capsys.readouterr().out


def test_reader_options_and_covariance_files(table):
    table.T.to_csv("turned.csv")
    assert fit("turned.csv", "alpha=0.2", "dataset.transpose=true", "dataset.drop=[a,f]")["p"] == 4
    table.cov(ddof=0).to_csv("cov.csv")
    fit("cov.csv", "alpha=0.2", "dataset.n_samples=200")
    assert optimality.kkt(CORRELATION, standardized_precision(), 0.2) <= 1e-4


def test_a_penalty_file_and_a_refit():
    Path("prior.csv").write_text("a,b,inf\na,f,0\n")
    for words in (["alpha=0.3"], []):
        fit(FILE, "penalty_file=prior.csv", *words)
        assert "af" in edge_names() and "ab" not in edge_names()
    Path("graph.csv").write_text("source,target\na,b\nc,e\n")
    fit(FILE, "graph_file=graph.csv")
    assert edge_names() == {"ab", "ce"}
    inverse = np.linalg.inv(standardized_precision())
    assert inverse[2, 4] == pytest.approx(CORRELATION[2, 4], abs=1e-4)


def test_the_penalty_is_chosen_and_edges_are_resampled():
    summary = fit(FILE, "bootstrap=4", "resampling.level=0.5")
    assert (summary["selection"]["criterion"], summary["resamples"]) == ("auto", 4)
    assert edge_names() == {"ab", "bc", "cd", "de", "ef"}
    assert (pd.read_csv("out/edges.csv").frequency == 1).all()
    assert fit(FILE, "selection.degree=1")["edges"] == 3
    assert fit(FILE, "select=cv", "selection.folds=3")["selection"]["criterion"] == "cv"


def test_concord():
    summary = fit(FILE, "method=concord", "solver=obs", "alpha=0.2", "ridge=0.1")
    direct = squicx.concord(SAMPLES, 0.2, ridge=0.1, standardize=True)
    assert (summary["method"], summary["solver"]) == ("concord", "obs")
    assert abs(squicx.load("out").omega - direct.omega).max() < 2e-3


@pytest.mark.parametrize(("name", "least"), [("clusters", 0.45), ("tridiagonal", 0.95)])
def test_the_papers_two_experiments(name, least):
    summary = fit(f"+experiment={name}", "size=smoke")
    assert (summary["solver"], summary["penalize_diagonal"]) == ("block", True)
    assert summary["f1"] >= least


def test_a_multirun_ends_with_one_table(no_figure):
    fit("-m", FILE, "alpha=0.1,0.9", "standardize=true")
    rows = pd.read_csv("out/results.csv")
    assert rows.alpha.tolist() == [0.1, 0.9]
    assert rows.edges.tolist() == [squicx.load("out/0").n_edges, 0]


def test_a_multiruns_exit_status_is_its_worst_jobs(no_figure):
    fit("-m", FILE, "alpha=0.01", "tol=1e-9", "max_iter=1,500", status=3)
    assert pd.read_csv("out/results.csv").status.tolist() == ["max_iter", "converged"]
    fit("-m", "absent.csv", FILE, "alpha=0.2", status=2)
    assert pd.read_csv("out/results.csv").status.tolist() == ["refused", "converged"]
    assert main(["-m", FILE, "alpha=0.2,big", "out=never"]) == 2
    assert not Path("never").exists()
