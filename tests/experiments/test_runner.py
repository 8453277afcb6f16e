import json
import math
import os
import signal
import sys
import time

import numpy as np
import pandas as pd
import pytest

from squicx_experiments import isolation, workloads
from studies import run_study

MODULE = '''
"""Squares."""
import os
from dataclasses import dataclass

@dataclass
class Settings:
    count: int
    repeats: int = 0
    signal: int = 0
    late_signal: int = 0

def run(study, settings):
    for k in range(settings.count):
        study.add(k=k, square=k * k, text="=1+1")
    study.summary["last"] = k
    if settings.signal < 0:
        raise RuntimeError("a fault in the study")
    if settings.signal:
        os.kill(os.getpid(), settings.signal)
        study.add(k=-1)

def draw(study, settings):
    if settings.repeats:
        study.conclude("<b>Up</b>.", [{"last_square": 4}], repeats=settings.repeats)
    if settings.late_signal:
        os.kill(os.getpid(), settings.late_signal)
    study.plot("squares", "Squares.", x="k", y="square")
'''
CONFIG = "# @package _global_\nstudy: squares\ncount: 9\nsizes: {smoke: {count: 3}}\n"


@pytest.fixture
def squares(tmp_path, monkeypatch):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "squares.yaml").write_text(CONFIG)
    (tmp_path / "squares.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "squares", raising=False)
    return lambda *words, **more: run_study(
        "squares", tmp_path, "--config-dir", str(tmp_path), *words, **more
    )


def test_a_study_is_one_config_and_one_module(squares):
    table, summary, out = squares("seed=7")
    assert table.square.tolist() == [0, 1, 4]
    assert table.text[0] == "'=1+1"
    assert (summary["status"], summary["last"], summary["seed"]) == ("done", 2, 7)
    assert summary["versions"]["numpy"] == np.__version__
    assert (out / "squares.png").is_file()
    page = (out / "report.html").read_text()
    assert page.index("gave 3 rows") < page.index("<table>") < page.index("Squares.")


def test_the_page_leads_with_the_finding_and_doubts_few_repeats(squares):
    page = (squares("+repeats=3").out / "report.html").read_text()
    order = "&lt;b&gt;Up", "as few as 3 repeats", "last square", "<img", "All 3 rows", "<dl>"
    places = [page.index(text) for text in order]
    assert places == sorted(places)
    assert "repeats, too few" not in (squares("+repeats=5").out / "report.html").read_text()


posix = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


@pytest.fixture
def outer_handler():
    """Stands for the default action of SIGTERM and SIGHUP, which would end the tests."""
    received = []
    before = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGTERM, signal.SIGHUP)
    }
    yield received
    for number, handler in before.items():
        signal.signal(number, handler)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_an_interrupted_study_keeps_its_rows_despite_a_second_signal(squares, outer_handler, name):
    handler = signal.getsignal(number := getattr(signal, name))
    sent = f"signal={int(number)}", f"late_signal={int(signal.SIGHUP)}"
    table, summary, _ = squares(*sent, "count=4", status=3)
    assert (table.k.tolist(), summary["status"]) == ([0, 1, 2, 3], "interrupted")
    assert signal.getsignal(number) is handler and not outer_handler


@posix
def test_a_signal_waits_for_the_report_of_a_finished_study(squares, outer_handler, tmp_path):
    report = tmp_path / "squares" / "report.html"
    signal.signal(signal.SIGTERM, lambda *_: outer_handler.append(report.is_file()))
    assert squares(f"late_signal={int(signal.SIGTERM)}").summary["status"] == "done"
    assert outer_handler == [True]


@posix
def test_a_study_under_nohup_ignores_sighup(squares, outer_handler):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    table, summary, _ = squares(f"signal={int(signal.SIGHUP)}")
    assert (table.k.tolist(), summary["status"]) == ([0, 1, 2, -1], "done")


def test_a_study_runs_where_there_is_no_sighup(squares, monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP", raising=False)
    assert squares().summary["status"] == "done"


def test_a_study_that_crashes_keeps_its_rows(squares, tmp_path):
    with pytest.raises(RuntimeError, match="a fault"):
        squares("signal=-1")
    assert len(pd.read_csv(tmp_path / "squares" / "results.csv")) == 3
    assert json.loads((tmp_path / "squares" / "summary.json").read_text())["status"] == "failed"


def test_a_measurement_past_a_limit_is_a_row_that_says_so():
    assert isolation.measure(time.sleep, 600, max_seconds=0.1)["status"] == "max_seconds"
    greedy = [sys.executable, "-c", "import time; x = b'x' * 10**8; time.sleep(600)"]
    row = isolation.watch(greedy, max_memory="50MB")
    assert row["status"] == "max_memory" and row["peak_gb"] > 0.05
    failed = isolation.measure(math.sqrt, -1)
    assert failed["status"] == "failed" and "ValueError" in failed["detail"]
    assert isolation.measure(workloads.load, "nothing")["status"] == "refused"


def test_a_measurements_peak_is_its_own():
    ballast = np.ones(2 * 10**7)
    row = isolation.measure(dict, [("answer", 42)])
    assert (row["status"], row["answer"]) == ("ok", 42)
    assert 0 < row["peak_gb"] < ballast.nbytes / 1e9
