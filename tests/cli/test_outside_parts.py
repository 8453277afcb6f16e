"""Solvers and data sets from outside, named by `_target_` or by an entry point."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import recipes
import squicx
from outside_parts import walk
from squicx import registry
from squicx.cli import main
from studies import run_study

ROI = ["dataset=nitime_roi", "alpha=0.3"]


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    points = {
        "squicx.solvers": {"my_admm": "outside_parts:admm", "lost": "no_such_module:solve"},
        "squicx.datasets": {"walk": "outside_parts:walk"},
    }
    recipes.write_package(tmp_path / "site", "mine", points)
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.chdir(tmp_path)
    registry.forget()
    yield
    registry.forget()


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("solver._target_=outside_parts.admm", "admm"),
        ("+solver._target_=outside_parts.admm +solver._partial_=true solver.rho=2", "admm"),
        ("solver._target_=outside_parts.Admm solver.rho=0.5", "Admm"),
        ("solver=my_admm", "my_admm"),
        ("solver._target_=squicx.BlockSolver solver.drop=1e-5", "block"),
    ],
)
def test_each_way_to_name_a_solver_runs_and_replays(words, name):
    assert main([*ROI, *words.split(), "out=out"]) == main(["-cp", "out", "out=again"]) == 0
    expected = squicx.glasso(squicx.datasets.nitime_roi().samples, 0.3, standardize=True)
    for folder in ("out", "again"):
        assert summary(folder)["solver"] == name
        assert squicx.load(folder).objective == pytest.approx(expected.objective)


def test_a_module_in_the_current_folder_and_a_config_of_ones_own(monkeypatch):
    monkeypatch.setattr(sys, "path", [place for place in sys.path if place])
    Path("beside_me.py").write_text("from outside_parts import admm as solve")
    Path("conf/solver").mkdir(parents=True)
    Path("conf/solver/mine.yaml").write_text("_target_: beside_me.solve\nrho: 2.0")
    assert main([*ROI, "solver=mine", "--config-dir", "conf", "out=out"]) == 0
    assert "admm" in summary()["ran"]


def test_a_sweep_judges_each_solver(no_figure):
    targets = "solver._target_=outside_parts.admm,outside_parts.diagonal"
    assert main(["-m", "+experiment=clusters", "size=smoke", targets, "out=out"]) == 3
    table = pd.read_csv("out/results.csv")
    assert table[["solver", "status"]].to_numpy().tolist() == [
        ["admm", "converged"],
        ["diagonal", "stalled"],
    ]
    assert table.kkt[0] <= 1e-4 < 0.01 < table.kkt[1]


@pytest.mark.parametrize("choice", ["dataset._target_=outside_parts.walk", "dataset=walk"])
def test_a_data_set_gets_its_keys_and_the_seed_and_is_scored(choice):
    Path("free.csv").write_text("v0,v5,0")
    words = [choice, "dataset.p=6", "seed=4", "alpha=0.4", "penalty_file=free.csv", "out=out"]
    assert main(words) == 0
    penalty = squicx.Penalty.from_pairs(0.4, {("v0", "v5"): 0})
    expected = squicx.glasso(walk(6, seed=4)[0], penalty, standardize=True)
    assert squicx.load("out").edges().equals(expected.edges())
    assert (summary()["recall"], summary()["precision"]) == (1, pytest.approx(5 / 6))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dataset=sachs solver._target_=no_such.solve", "no_such.solve cannot be imported"),
        ("dataset=sachs solver._target_=math.pi", "not a function or a class"),
        ("dataset=sachs solver._target_=outside_parts.admm solver.roh=2", "solver.rho"),
        ("dataset=sachs solver._target_=outside_parts.admm method=concord", "one of auto"),
        ("dataset=sachs solver=lost", "cannot be loaded"),
        ("dataset=sachs solver=my_adm", "Did you mean my_admm?"),
        ("dataset._target_=outside_parts.text", "outside_parts.text cannot be used"),
        ("dataset._target_=outside_parts.admm", "dataset.S has no value"),
        ("dataset._target_=outside_parts.walk dataset.name=x", "needs another name"),
        ("dataset=walk dataset.p=many", "whole number"),
    ],
)
def test_refusals(words, message, capsys):
    assert main([*words.split(), "alpha=0.3", "out=out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


def test_the_peers_study_judges_outside_solvers(tmp_path):
    peers, target = "peers=[outside_parts.diagonal]", "solver._target_=outside_parts.admm"
    table, found, _ = run_study("peers", tmp_path, peers, target, "peer_tols=[1e-3]")
    rows = table.set_index("solver")
    assert rows.status.to_dict() == {
        "squicx": "ok",
        "admm": "ok",
        "outside_parts.diagonal": "inexact",
    }
    assert rows.kkt["admm"] <= 1e-3 < 0.01 < rows.kkt["outside_parts.diagonal"]
    assert rows.edges["admm"] == pytest.approx(rows.edges["squicx"], rel=0.02)
    assert found["least_speedup"] == pytest.approx(rows.seconds["admm"] / rows.seconds["squicx"])
