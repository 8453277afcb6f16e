"""A study that is stopped and resumed, and one that is stopped while it replaces another."""

import json
import shlex
import sys

import numpy as np
import pandas as pd
import pytest

from squicx.cli import main
from squicx_experiments import steps

MODULE = '''
"""Squares."""
from dataclasses import dataclass

STOP = {}
computed = []

@dataclass
class Settings:
    count: int = 5
    stepwise: bool = True

def square(study, k):
    study.add(k=k, half=1, text="=1+1")
    if k in STOP:
        raise STOP.pop(k)
    computed.append(k)
    study.add(k=k, half=2, square=k * k / 3)
    study.notes.append(f"Did {k}.")
    study.summary.setdefault("seen", []).append(k * study.config.tol)
    study.converged &= k != 1 or study.seed == 0
    return k

def run(study, settings):
    if study.config.dataset.get("path"):
        study.data()
    study.add(k=-1)
    for k in range(settings.count):
        found = study.once(k % 2, square, study, k) if settings.stepwise else square(study, k)
        study.summary["total"] = study.summary.get("total", 0) + found
'''


class Squares:
    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        self.module = __import__("stepped")

    def __call__(self, *words, stop_at=None, error=KeyboardInterrupt):
        """The exit status. `computed` lists the steps that this run finished."""
        self.computed = self.module.computed = []
        self.module.STOP = {stop_at: error}
        return main(["study=stepped", f"out={self.out}", *words])

    def read(self, name="results.csv"):
        return (self.out / name).read_text()

    @property
    def summary(self):
        return json.loads(self.read("summary.json"))


@pytest.fixture
def squares(tmp_path, monkeypatch):
    (tmp_path / "stepped.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield Squares(tmp_path)
    del sys.modules["stepped"]


def test_a_resume_computes_only_the_rest_and_gives_the_same_files(squares):
    words = "seed=1", "tol=0.5"  # With this seed, the second step does not converge.
    assert squares(*words) == 3
    table, whole = squares.read(), squares.summary
    squares.out = squares.folder / "stopped"
    assert squares(*words, stop_at=3) == 3 and "resume=true" in squares.read("report.html")
    assert squares(*words, "resume=true", "progress=false") == 3
    assert squares.computed == [3, 4] and squares.read() == table
    for key in ("status", "seen", "total"):
        assert squares.summary[key] == whole[key]
    assert squares.read("report.html").count("Did 0.") == 1
    squares(*words, "resume=true")
    assert squares.computed == [] and squares.read() == table
    assert squares.summary["status"] == "not_converged" and squares.summary["resumed_steps"] == 5
    assert "unused_settings" not in squares.summary


def test_a_step_that_a_kill_cut_short_is_computed_again(squares):
    squares()
    table, record = squares.read(), squares.out / steps.FILE
    record.write_text(record.read_text()[:-30])
    for computed in ([4], []):
        assert squares("resume=true") == 0
        assert (squares.computed, squares.read()) == (computed, table)


@pytest.mark.parametrize("words", [(), ("count=6",), ("stepwise=false",)])
def test_an_unfinished_rerun_leaves_the_longer_results(squares, words):
    squares()
    names = "results.csv", "summary.json", "config.yaml", "report.html"
    before = [*map(squares.read, names)]
    with pytest.raises(ZeroDivisionError):
        squares(*words, stop_at=1, error=ZeroDivisionError)
    assert squares(*words, stop_at=2) == 3
    assert [*map(squares.read, names)] == before
    assert len(pd.read_csv(squares.out / "unfinished.csv")) == 6
    assert squares(*words, "resume=true") == 0 and not (squares.out / "unfinished.csv").exists()
    assert squares.computed[0] == (0 if "stepwise=false" in words else 2)


def test_a_study_without_steps_says_that_it_ran_again(squares):
    squares("stepwise=false")
    table = squares.read()
    assert squares("stepwise=false", "resume=true") == 0 and squares.read() == table
    assert "all rows were computed again" in squares.read("report.html")


@pytest.mark.parametrize("has_record", [True, False])
def test_other_settings_are_refused_by_name(squares, capsys, has_record):
    squares(stop_at=3)
    if not has_record:  # As the first release left a folder.
        (squares.out / steps.FILE).unlink()
    table = squares.read()
    assert squares("resume=true", "count=7", "seed=2") == 2
    assert "count was 5 and is now 7; seed was 0 and is now 2" in capsys.readouterr().err
    assert squares.read() == table and squares("resume=true") == 0


def test_a_resume_needs_its_folder(squares, capsys):
    assert main(["study=stepped", "resume=true"]) == 2
    assert "Add out=FOLDER" in capsys.readouterr().err


def test_other_data_are_refused(squares, capsys):
    samples = np.random.default_rng(0).normal(size=(9, 3))
    np.save("x.npy", samples)
    squares("x.npy", stop_at=3)
    np.save("x.npy", 2 * samples)
    assert squares("x.npy", "resume=true") == 2
    assert "The data have changed" in capsys.readouterr().err


def test_a_result_that_cannot_be_kept_is_refused(squares, capsys, monkeypatch):
    monkeypatch.setattr(squares.module, "square", lambda *_: {1})
    assert squares() == 2 and "returned a set" in capsys.readouterr().err


def test_a_step_that_makes_a_file_is_not_skipped(squares, monkeypatch):
    def square(study, k):
        study.files[f"{k}.txt"] = "text"
        return k

    monkeypatch.setattr(squares.module, "square", square)
    squares()
    assert squares("resume=true") == 0 and squares.summary["resumed_steps"] == 0
    assert squares.read("4.txt") == "text"


def test_the_command_to_reproduce_leaves_a_folder_that_the_config_names(squares):
    (squares.folder / "experiment").mkdir()
    config = "# @package _global_\nstudy: stepped\nout: out\n"
    (squares.folder / "experiment" / "own.yaml").write_text(config)
    assert main(["+experiment=own", "--config-dir", ".", "resume=true"]) == 0
    before = squares.read("summary.json")
    assert main(shlex.split(squares.summary["command"])[3:]) == 0
    assert squares.read("summary.json") == before
    assert len([*squares.folder.glob("outputs/*/results.csv")]) == 1
