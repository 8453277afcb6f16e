"""Each study of the SQUIC papers at smoke size. No assertion depends on how long anything takes."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import squareform
from sklearn.metrics import f1_score

from squicx import datasets, registry
from squicx.cli import main
from squicx_experiments import isolation, workloads
from squicx_experiments.papers import runtime
from squicx_experiments.papers.prior import corrupted
from studies import run_study, sklearn_edges, sklearn_graph


def test_recovery_scores_are_those_of_scikit_learn(tmp_path):
    table, summary, out = run_study("recovery", tmp_path, "tol=1e-7")
    samples, truth = datasets.clusters(100, 500)
    row = table.query("case == 'clusters' and solver == 'block' and alpha == 0.14").iloc[0]
    found = sklearn_graph(samples, 0.14)
    true, pairs = truth.toarray() != 0, np.triu_indices(100, 1)
    assert row["f1"] == pytest.approx(f1_score(true[pairs], found))
    whole = squareform(found) | np.eye(100, dtype=bool)
    assert row["f1_with_diagonal"] == pytest.approx(f1_score(true.ravel(), whole.ravel()))
    assert summary["clusters_largest_gap_between_solvers"] < 0.005
    assert summary["tridiagonal_glasso_best_f1"] > 0.98
    assert summary["tridiagonal_concord_best_f1"] > 0.98
    assert (out / "f1.png").is_file()


def test_a_prior_helps_even_with_false_edges(tmp_path):
    table, summary, _ = run_study("prior", tmp_path)
    exact, noisy = summary["random_noise_0_best_f1"], summary["random_noise_2_best_f1"]
    assert exact > 0.95 and exact > noisy > summary["random_no_prior_f1"]
    assert set(table.query("noise == 0")["precision"]) == {1}
    assert set(table.query("eta == 0.9")["edges"]) == {0}


def test_a_corrupted_prior_holds_the_truth_and_as_much_noise_as_asked():
    truth = datasets.tridiagonal(1000, 2).precision
    graph = corrupted(truth, 2, np.random.default_rng(0))
    assert datasets.recovery(graph, truth).recall == 1
    assert graph.nnz == pytest.approx(3 * truth.nnz, rel=0.01)
    assert (graph != graph.T).nnz == 0 and set(graph.data) == {1}


def test_the_neumann_series_ends_at_the_inverse(tmp_path):
    table, summary, _ = run_study("neumann", tmp_path)
    last = table.groupby(["case", "drop"]).tail(1)
    assert len(last) == 2
    assert (last["change"] <= last["drop"]).all() and (last["residual"] < 20 * last["drop"]).all()
    tight, loose = summary["clu100"]["1e-12"], summary["clu100"]["0.001"]
    assert loose["per_row"] < tight["per_row"] <= 101 / 2
    assert loose["passes"] < tight["passes"]


def test_the_memory_profile_covers_the_fit_and_stays_under_its_peak(tmp_path):
    table, summary, out = run_study("memory", tmp_path, is_isolated=True)
    curve = pd.read_csv(out / "profile.csv")
    assert curve["percent"].iloc[[0, -1]].tolist() == [0, 100]
    assert 0.02 < curve["gb"].max() <= summary["clu100_block_peak_gb"] + 1e-9
    samples, alpha, _ = workloads.load("clu100")
    assert table["edges"][0] == pytest.approx(sklearn_edges(samples, alpha), abs=2)


def test_components_compares_two_runs_to_the_same_answer(tmp_path):
    table, summary, _ = run_study("components", tmp_path)
    block, scalar = (table.query("solver == @name").iloc[0] for name in ("block", "scalar"))
    assert block["edges"] == pytest.approx(scalar["edges"], rel=0.02)
    assert table["kkt"].max() < 1e-2
    assert 1 < summary["clu100"]["0.0001"]["inverse_per_row"] <= 100
    speedup = summary["clu100"]["0.0001"]["inversion_speedup"]
    assert speedup == pytest.approx(scalar["inversion"] / block["inversion"])


def test_more_threads_and_ranks_give_the_same_graph(tmp_path):
    has_mpi = importlib.util.find_spec("mpi4py") and isolation.find_mpiexec()
    table, summary, out = run_study("scaling", tmp_path, "rank_counts=[1,2]")
    for unit in ("threads", "ranks") if has_mpi else ("threads",):
        one, two = (table[table[unit] == count].iloc[0] for count in (1, 2))
        assert one["edges"] == two["edges"] > 0
        (speedups,) = summary[f"speedup_by_{unit}"].values()
        assert speedups["2"]["whole fit"] == pytest.approx(one["seconds"] / two["seconds"])
        assert (out / f"{unit}.png").is_file()


def test_ablations_reach_the_same_kkt(tmp_path):
    table, summary, _ = run_study("ablation", tmp_path)
    assert table.groupby(["part", "state"]).size().tolist() == [2] * 4
    assert table["kkt"].max() <= 1e-4
    assert table["edges"].max() <= 1.01 * table["edges"].min()
    for (part, workload), rows in table.groupby(["part", "workload"]):
        on, off = (rows.seconds[rows.state == state] for state in ("on", "off"))
        effect = summary["effects"][f"{part} on {workload}"]
        ratios = [slow / fast for slow in off for fast in on]
        assert effect["slowdown"] == pytest.approx(off.median() / on.median())
        assert [effect["least"], effect["most"]] == pytest.approx([min(ratios), max(ratios)])
    assert len(summary["effects"]) == 2


def test_runtime_times_our_path_and_a_peers_to_the_same_graph(tmp_path):
    table, summary, _ = run_study("runtime", tmp_path)
    rows = table.set_index("solver")
    assert rows["status"].to_dict() == dict.fromkeys(["auto", "concord", "sklearn"], "ok")
    assert rows["kkt"]["auto"] <= 1e-4 and rows["kkt"]["sklearn"] <= 1e-3
    assert rows["edges"]["auto"] == pytest.approx(rows["edges"]["sklearn"], abs=2)
    speedup = summary["tridiagonal"]["60"]["best_peer_over_auto"]
    assert speedup == pytest.approx(rows["seconds"]["sklearn"] / rows["seconds"]["auto"])


def test_a_path_over_its_limit_is_a_row_and_is_not_tried_at_a_larger_p(tmp_path):
    limited = ("max_memory=1MB", "ps=[60,120]", "solvers=[auto]", "peers=[]")
    table, _, _ = run_study("runtime", tmp_path, *limited, status=3, is_isolated=True)
    assert table["status"].tolist() == ["max_memory", "skipped"]


def test_a_path_that_is_sure_to_pass_its_limit_is_not_begun(tmp_path, monkeypatch):
    def path(study, solver, case, alphas):
        return {"status": "ok", "seconds": case.p**2 / 100}

    monkeypatch.setattr(runtime, "_our_path", path)
    words = "ps=[10,20,40,400]", "solvers=[block]", "peers=[]", "max_seconds=20"
    table = run_study("runtime", tmp_path, *words).table
    assert table["status"].tolist() == ["ok", "ok", "ok", "skipped"]
    assert "1,600 s" in table["detail"][3]


def test_the_part_backend_sets_the_one_asked_for_against_another(tmp_path, monkeypatch):
    def measure(work, repeats, prepare, **_):
        return {"status": "skipped", "ran": registry.name_of(prepare.args[2]["backend"])}

    monkeypatch.setattr(isolation, "measure", measure)
    words = "backend=jax", "parts=[float32,quantizing,backend]"
    table = run_study("ablation", tmp_path, *words, is_isolated=True).table.fillna("")
    assert table["backend"].tolist() == table["ran"].tolist() == ["jax", "jax", "", "jax", "numba"]
    assert "backend=jax makes no 8-bit products" in table["detail"][2]


@pytest.mark.parametrize(
    ("study", "setting", "advice"),
    [
        ("recovery", "cases=[cluster]", "Did you mean clusters?"),
        ("ablation", "parts=[float64]", "Did you mean float32?"),
        ("components", "repeats=0", "repeats must be 1 or more"),
        ("prior", "noises=[-1]", "noises must be zero or more"),
        ("runtime", "peers=[bigquic]", "There is no peer bigquic"),
    ],
)
def test_bad_settings_are_refused(study, setting, advice, tmp_path, capsys):
    assert main([f"+experiment={study}", "size=smoke", f"out={tmp_path / 'out'}", setting]) == 2
    assert advice in capsys.readouterr().err
