"""Runs into a folder that has results, and settings that are nearly right."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

import optimality
from squicx.cli import main

FIT = ["t.csv", "alpha=0.2", "out=out"]
SWEEP = ["-m", "t.csv", "alpha=0.2,0.3", "out=out"]
STUDY = ["+experiment=tolerance_cost", "size=smoke", "dataset.p=30", "out=out"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(optimality.chain_samples(80, 4), columns=list("abcd")).to_csv("t.csv", index=False)


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


def test_a_run_leaves_no_file_of_another_kind_of_run_but_keeps_the_users():
    assert main(FIT) == 0
    Path("out/mine.png").write_text("mine")
    of_a_fit = contents().keys()
    assert main(SWEEP) == 0
    assert contents().keys() - {".squicx-files.json"} == {
        *("mine.png", "results.csv", "summary.json", "report.html"),
        *("aggregate.csv", "aggregate.tex", "figure.png", "figure.svg", "figure.pdf"),
    }
    assert main(STUDY) == 0
    assert len(list(Path("out").glob("*.png"))) > 1
    assert main(FIT) == 0
    assert contents().keys() == of_a_fit


def test_a_sweep_in_which_every_job_is_refused_changes_nothing(no_figure):
    assert main(SWEEP) == 0
    before = contents()
    assert main(["-m", "typo.csv", *SWEEP[2:]]) == 2
    assert contents() == before


def test_a_shorter_sweep_names_the_folders_that_are_not_its_own(capsys, no_figure):
    assert main(SWEEP) == 0
    assert main(["-m", *FIT]) == 0
    assert "folders from 1 on are not from this run" in capsys.readouterr().out


def test_the_settings_are_written_with_the_results_or_nothing_is(monkeypatch):
    assert main(FIT) == 0
    before, write = contents(), Path.write_bytes

    def full_disk(path, data):
        if path.name == "config.yaml":
            raise OSError(28, os.strerror(28))
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    assert main(["t.csv", "alpha=0.5", "out=out"]) == 2
    assert contents() == before


def test_a_name_may_start_with_a_tilde():
    Path("t.csv").rename("~genes.csv")
    assert main(["~genes.csv", "alpha=0.2", "out=~results"]) == 0
    assert Path("~results/edges.csv").is_file()


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("lambda=0.5", "Did you mean alpha?"),
        ("transpose=true", "Did you mean dataset.transpose?"),
        ("gamma=0", "Did you mean selection.gamma?"),
        ("select=bic", "select must be one of"),
        ("select=degree", "selection.degree=4"),
        ("select=cv selection.gamma=0.1", "selection.gamma is for select=ebic"),
        ("study=os", "is not a study"),
        ("study=../x", "names a Python module"),
        ("+experiment=tolerance_cost method=concord", "method is for a single fit"),
    ],
)
def test_a_near_miss_is_told_the_right_setting(words, advice, capsys):
    assert main(["t.csv", *words.split()]) == 2
    assert advice in capsys.readouterr().err


def test_a_study_names_the_common_keys_that_it_did_not_use(capsys):
    assert main([*STUDY, "tolerance=tight", "threads=1", "alpha=0.2"]) == 0
    assert json.loads(Path("out/summary.json").read_text())["unused_settings"] == ["tol"]
    assert "did not use the setting of tol" in capsys.readouterr().out


def test_an_empty_choice_is_followed_by_settings_that_work(capsys):
    assert main(["t.csv", "selection.gamma=100"]) == 0
    said = capsys.readouterr().out
    for setting in ("selection.gamma=0", "select=cv", "select=stars", "correlation=spearman"):
        assert setting in said
        assert main(["t.csv", setting]) == 0


def test_a_doubt_about_the_data_stands_above_the_network():
    pd.read_csv("t.csv").to_csv("t.csv", index_label="subject")
    assert main(FIT) == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.index("looks like a row id") < page.index(">The network<")
