import math
import os
import shutil
import sys
import tracemalloc
import venv
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import f1_score

import optimality
import squicx
from squicx import datasets
from squicx_experiments import workloads
from squicx_experiments.benchmarks import judge, release
from squicx_experiments.benchmarks.peer_programs import find_peers
from squicx_experiments.benchmarks.timing import parse_case
from squicx_experiments.cases.cortex import resting_scan
from studies import run_study, sklearn_graph


def test_the_judge_agrees_with_the_optimality_conditions(monkeypatch):
    samples, alpha, _ = workloads.load("clu100")
    assert np.allclose(samples.mean(axis=0), 0) and np.allclose(samples.std(axis=0), 1)
    rough = squicx.glasso(samples, 1.1 * alpha, penalize_diagonal=True).precision
    expected = optimality.kkt(optimality.covariance(samples), rough, alpha, True)
    indefinite = rough + sp.eye_array(100, k=1) + sp.eye_array(100, k=-1)
    for exact_up_to, slack in ((5000, 1e-9), (10, 0.05)):
        monkeypatch.setattr(judge, "EXACT_UP_TO", exact_up_to)
        assert judge.kkt(samples, rough, alpha) == pytest.approx(expected, rel=slack)
        assert judge.kkt(samples, indefinite, alpha) == math.inf


def test_tolerance_cost(tmp_path):
    table, summary, _ = run_study("tolerance_cost", tmp_path, "tols=[1e-1,1e-7]")
    assert (table.kkt <= table.tol).all()
    samples = datasets.clusters(100, 500).samples
    exact = sklearn_graph(samples, 0.12, penalize_diagonal=False)
    rough = squicx.glasso(samples, 0.12, standardize=True, tol=0.1).precision.toarray()
    agreement = f1_score(exact, rough[np.triu_indices(100, 1)] != 0)
    assert summary["edges"] == exact.sum()
    assert agreement < 1 and table.agreement.tolist() == pytest.approx([agreement, 1])


def test_peers(tmp_path, monkeypatch):
    monkeypatch.delenv("SQUICX_DATA", raising=False)
    peers = ["sklearn", "glasso"] if shutil.which("Rscript") else ["sklearn"]
    table, summary, out = run_study(
        "peers", tmp_path, "workloads=[golub,clu100]", f"peers={peers}", "cutoff=null"
    )
    assert table.status[0] == "skipped"
    finished = table[table.status == "ok"].set_index("solver")
    assert {*finished.index} == {"squicx", *summary["peers"]} and "sklearn" in finished.index
    assert (finished.kkt <= 1e-3).all() and np.ptp(finished.edges) <= 5
    best = finished.seconds.drop("squicx").min()
    assert summary["speedups"]["clu100"] == pytest.approx(best / finished.seconds["squicx"])
    assert (out / "time_against_kkt.png").is_file()


def test_a_program_whose_name_only_looks_like_a_home_is_refused():
    with pytest.raises(squicx.InputError, match="There is no program ~no-such-python"):
        find_peers(["~no-such-python"])


def test_limits(tmp_path):
    table, summary, _ = run_study("limits", tmp_path)
    assert (table.status == "ok").all() and (table.kkt <= 1e-4).all()
    assert np.allclose(table.ratio, table.seconds / table.limit_seconds)
    growth = summary["growth"]["clu100 to tri300"]
    assert growth["edges"] == pytest.approx(table.edges[1] / table.edges[0])


def test_a_case_names_its_penalty_and_solver():
    assert parse_case("khan") == ("khan", 0.4, {})
    assert parse_case("clu4k@0.2:block") == ("clu4k", 0.2, {"solver": "block"})
    for wrong, words in {"kahn": "workload", "khan@x": "penalty", "khan:blok": "solver"}.items():
        with pytest.raises(squicx.InputError, match=words):
            parse_case(wrong)


def test_release_tightens_the_side_that_the_judge_rejects(tmp_path, monkeypatch):
    kkt, verdicts = judge.kkt, [1.0]
    monkeypatch.setattr(judge, "kkt", lambda *given: verdicts.pop() if verdicts else kkt(*given))
    table, summary, _ = run_study("release", tmp_path)
    (row,) = table.itertuples()
    assert (row.tol, row.other_tol) == pytest.approx((3e-5, 1e-4))
    assert max(row.kkt, row.other_kkt) <= 1e-4 and row.certificate == "exact"
    assert summary["geometric_mean_ratio"] == pytest.approx(row.seconds / row.other_seconds)


def test_another_python_cannot_import_this_checkout(tmp_path, monkeypatch):
    venv.create(tmp_path / "empty", symlinks=os.name == "posix")
    python = shutil.which(
        "python", path=tmp_path / "empty" / ("bin" if os.name == "posix" else "Scripts")
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.chdir(Path(squicx.__file__).parents[1])
    with pytest.raises(squicx.InputError, match="cannot run squicx: ModuleNotFoundError"):
        release.Side.of(python).identify()


def test_a_resting_scan_stays_the_same_and_is_the_only_large_array():
    tracemalloc.start()
    samples, _ = resting_scan(24, 400)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * samples.nbytes
    assert samples[[0, -1], [0, -1]] == pytest.approx([-0.212241, 3.174595], abs=1e-5)
