import json

import jax
import pytest
import scipy.sparse as sp

import squicx
from squicx.cli import main
from squicx_experiments import workloads
from squicx_experiments.study import Study
from studies import run_study, sklearn_edges


def test_the_backends_study_compares_equal_answers(tmp_path, monkeypatch):
    # Earlier tests may have compiled all that the fit needs, so this adds one new function.
    never_compiled, glasso = jax.jit(lambda x: x + 1), squicx.glasso

    def compiling_once(*data, **options):
        if options["backend"] == "jax":
            never_compiled(1)
        return glasso(*data, **options)

    monkeypatch.setattr(squicx, "glasso", compiling_once)
    table, summary, _ = run_study("backends", tmp_path)
    assert list(table.backend) == ["numba", "jax"]
    assert (table.kkt <= 1e-4).all()
    assert summary["clu100_block_difference"] < 1e-3
    samples, alpha, _ = workloads.load("clu100")
    assert table.edges.tolist() == pytest.approx([sklearn_edges(samples, alpha)] * 2, abs=2)
    assert table.compilations.iloc[1] > 0
    assert summary["clu100_block_jax_over_numba"] == pytest.approx(
        table.seconds[1] / table.seconds[0], rel=1e-3
    )


def test_the_backends_study_shows_unequal_answers(tmp_path, monkeypatch):
    answers = [sp.csr_array([[4.0, edge], [edge, 2.0]]) for edge in (0, -1)]
    costs = dict.fromkeys(["seconds", "covariance", "compile_seconds", "peak_gb"], 1.0)
    rows = ({"status": "ok", "precision": answer, **costs} for answer in answers)
    monkeypatch.setattr(Study, "measure", lambda *_, **__: next(rows))
    monkeypatch.delattr("squicx_experiments.benchmarks.backends.draw")
    assert main(["+experiment=backends", "size=smoke", f"out={tmp_path}"]) == 3
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["clu100_block_difference"] == 1 / 4 and not summary["clu100_block_agrees"]
