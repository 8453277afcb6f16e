"""What the first release's configs and docs name still works."""

import subprocess
import sys
from importlib import import_module

import pandas as pd
import pytest

from studies import run_study

RELEASED_STUDIES = """
    backends cases.forecast cases.lda cases.parcellation concord concord_crossover
    concord_replication ddsg.study file_speed irbc.study limits newton papers.ablation
    papers.components papers.memory papers.neumann papers.prior papers.recovery papers.runtime
    papers.scaling peers ranks selection tolerance_cost
"""


@pytest.mark.parametrize("name", RELEASED_STUDIES.split())
def test_a_released_study_is_found_under_its_old_name(name):
    old = import_module(f"squicx_experiments.{name}")
    new = import_module(old.run.__module__)
    assert new.__name__.endswith(f".{name}")
    assert (old.Settings, old.__doc__) == (new.Settings, new.__doc__)
    assert getattr(old, "draw", None) is getattr(new, "draw", None)


def test_a_study_runs_under_its_old_name(tmp_path):
    now = run_study("tolerance_cost", tmp_path / "new")
    old = run_study("tolerance_cost", tmp_path / "old", "study=squicx_experiments.tolerance_cost")
    times = ["seconds", "compile_seconds"]
    pd.testing.assert_frame_equal(*(each.table.drop(columns=times) for each in (old, now)))
    assert "how much it changes the graph" in (old.out / "report.html").read_text()


def test_old_imports_work_and_load_no_study_until_it_is_used():
    script = """
import inspect, sys
import squicx_experiments.tolerance_cost
from squicx_experiments import isolation, peers, plots, study, workloads
inspect.getmodule(sys._getframe())  # It looks into every module.
assert "squicx_experiments.benchmarks" not in sys.modules
from squicx_experiments.judge import kkt
from squicx_experiments.irbc import IRBC
import squicx_experiments.irbc.model
assert squicx_experiments.irbc.model.IRBC is IRBC
assert squicx_experiments.tolerance_cost.Settings(0.1, []).alpha == 0.1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
