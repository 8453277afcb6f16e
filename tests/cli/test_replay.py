"""squicx --config-path RESULTS --config-name config"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import squicx
from optimality import chain_samples
from squicx.cli import main

RELEASED = Path(__file__).parents[1] / "released" / "samples"
FRAME = pd.DataFrame(chain_samples(80, 6), columns=["a", "b", "c", "d", "1e5", "${x}"])


@pytest.fixture(autouse=True)
def in_a_folder_with_a_table(tmp_path, monkeypatch, no_figure):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)


def replay(folder, *words):
    return main(["--config-path", str(folder), "--config-name", "config", *words])


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.parametrize(
    "words",
    [
        ["t.csv", "alpha=0.2", "solver=block", "solver.drop=1e-5", 'dataset.drop=["1e5"]'],
        ["t.csv", "select=cv", "selection.folds=2", "bootstrap=4", "seed=5", "correlation=kendall"],
        ["t.csv", "selection.degree=2", "method=concord", "ridge=0.1"],
        [
            "+experiment=clusters",
            "size=smoke",
            "solver=auto",
            "select=ebic",
            "selection.alphas=3",
            "dataset.p=40",
        ],
        ["+experiment=tridiagonal", "size=smoke", "method=concord", "solver=auto", "checkpoint=c"],
    ],
)
def test_a_replay_repeats_the_run_in_a_new_folder(words, capsys):
    assert main([*words, "out=first"]) == 0
    before = contents("first")
    assert replay("first") == 0
    (second,) = Path("outputs").iterdir()
    assert replay(second, "out=third") == 0
    assert contents("first") == before
    assert "saved run" not in capsys.readouterr().err
    for folder in (second, Path("third")):
        assert (folder / "edges.csv").read_bytes() == before[Path("first/edges.csv")]
        assert summary(folder)["data_digest"] == summary("first")["data_digest"]


@pytest.mark.parametrize("name", ["${oc.env:HOME}.csv", "a\\${b}, c.csv", "1e5"])
def test_saved_text_stays_text_and_is_found_from_another_folder(name, monkeypatch):
    Path("t.csv").rename(name)
    assert main([name, "alpha=0.2", "out=first"]) == 0
    monkeypatch.chdir("first")
    assert replay(".", "out=../second") == 0
    assert Path("../second/edges.csv").read_bytes() == Path("edges.csv").read_bytes()


@pytest.mark.parametrize("change", ["value", "name", "pairs", "nothing"])
def test_a_replay_says_if_the_data_have_changed(change, capsys):
    Path("own.csv").write_text("a,c,0")
    assert main(["t.csv", "alpha=0.2", "penalty_file=own.csv", "out=first"]) == 0
    frame = FRAME.rename(columns={"d": "e"} if change == "name" else {})
    frame.iloc[-1, -1] += 1e-9 if change == "value" else 0
    frame.to_csv("t.csv", index=False, sep=";")
    Path("own.csv").write_text("a,c,0.1" if change == "pairs" else "a,c,0.0")
    assert replay("first", "out=second") == 0
    files = (Path("second", name).read_text("utf-8") for name in ("summary.json", "report.html"))
    for text in (capsys.readouterr().err, *files):
        assert ("have changed since the saved run" in text) == (change != "nothing")


@pytest.mark.parametrize("change", ["pairs", "covariates", "labels"])
@pytest.mark.parametrize("job", ["method=joint beta=0.05", "compare=3"])
def test_a_replay_of_groups_names_the_input_that_changed(job, change):
    def write(changed):
        arm = np.roll(np.repeat(["x", "y"], 40), int(changed == "labels"))
        age = np.arange(80) % (7 if changed == "covariates" else 9)
        FRAME.assign(arm=arm, age=age).to_csv("t.csv", index=False)
        Path("own.csv").write_text("a,c,0.1" if changed == "pairs" else "a,c,0")

    write(None)
    words = f"t.csv alpha=0.2 penalty_file=own.csv dataset.labels=arm covariates=age {job}"
    assert main([*words.split(), "out=first"]) == 0
    write(change)
    assert replay("first", "out=second") == 0
    assert re.findall(r"The (\w+) have changed", summary("second")["warnings"]) == [change]


def test_a_replay_never_overwrites_its_run(capsys):
    assert main(["t.csv", "alpha=0.2", "out=first"]) == 0
    assert main(["-m", "t.csv", "alpha=0.2,0.3", "out=sweep"]) == 0
    Path("link").symlink_to("first")
    before = contents(".")
    for source, *words in (
        ("first", "out=first"),
        ("first", "out=./link/"),
        ("first", "out=first/absent/.."),
        ("first", "hydra.run.dir=sweep/../first"),
        ("sweep/1", "out=sweep"),
        ("sweep/1", "-m", "alpha=0.4,0.5", "out=sweep"),
    ):
        assert replay(source, *words) == 2
        assert "being replayed" in capsys.readouterr().err
    assert contents(".") == before


def test_the_command_line_beats_the_saved_settings():
    words = ["t.csv", "dataset.drop=[a]", "selection.gamma=0.25", "solver=block", "solver.admit=4"]
    assert main([*words, "out=first"]) == 0
    FRAME.iloc[:50].to_csv("u.csv", index=False)
    assert replay("first", "alpha=0.3", "solver=column", "u.csv", "out=second") == 0
    found = summary("second")
    assert [found[key] for key in ("alpha", "solver", "n", "p")] == [0.3, "column", 50, 5]
    assert replay("second", "select=cv", "out=third") == 0
    assert summary("third")["selection"]["criterion"] == "cv"
    config = Path("third/config.yaml")
    config.write_text(config.read_text().replace("tol: 0.0001", "tol: 1e-6"))
    assert replay("third", "out=fourth") == 0 and summary("fourth")["tol"] == 1e-6


@pytest.mark.parametrize(
    ("saved", "given", "expected"),
    [
        ("bootstrap=3 resampling.level=0.9", "bootstrap=0", {"resamples": None}),
        ("method=concord ridge=0.1", "method=glasso", {"method": "glasso", "ridge": 0}),
        ("method=concord ridge=0.1", "method=concord", {"ridge": 0.1}),
        ("penalty_file=own.csv", "graph_file=own.csv", {"edges": 1}),
    ],
)
def test_what_was_saved_for_a_replaced_choice_gives_way(saved, given, expected):
    Path("own.csv").write_text("a,c,0")
    assert main(["t.csv", "alpha=0.2", *saved.split(), "out=first"]) == 0
    assert replay("first", given, "out=second") == 0
    assert {key: summary("second").get(key) for key in expected} == expected


def test_a_study_replays_under_its_name(monkeypatch):
    monkeypatch.delattr("squicx_experiments.benchmarks.tolerance_cost.draw")
    assert main(["+experiment=tolerance_cost", "size=smoke", "out=first"]) == 0
    assert replay("first", "out=second") == replay("first", "seed=1", "out=third") == 0
    first, second = (pd.read_csv(f"{folder}/results.csv") for folder in ("first", "second"))
    assert (
        second.kkt.tolist() == first.kkt.tolist() and summary("second")["study"] == "tolerance_cost"
    )
    for folder in ("second", "third"):
        assert ("have changed" in Path(folder, "report.html").read_text()) == (folder == "third")


@pytest.mark.parametrize(
    "run", ["given_alpha", "chosen_alpha", "experiment_cv", "experiment_concord"]
)
def test_the_first_releases_runs_replay(run, capsys):
    shutil.copy(RELEASED / "table.csv", ".")
    assert replay(RELEASED / run, "out=out") == 0
    assert "has no digest" in capsys.readouterr().err
    old, new = squicx.load(RELEASED / run), squicx.load("out")
    assert old.settings == new.settings and old.alpha == pytest.approx(new.alpha)
    assert abs(old.precision - new.precision).max() < 1e-3
    assert [*pd.read_csv(RELEASED / run / "edges.csv")] == [*pd.read_csv("out/edges.csv")]
    assert summary(RELEASED / run).keys() <= summary("out").keys()


def test_the_first_releases_study_replays():
    assert replay(RELEASED / "study", "out=out") == 0
    old, new = (pd.read_csv(folder / "results.csv") for folder in (RELEASED / "study", Path("out")))
    assert np.array_equal(old.tol, new.tol) and (new.kkt <= new.tol).all()


def test_a_primary_config_of_ones_own():
    Path("conf/solver").mkdir(parents=True)
    Path("conf/solver/rough.yaml").write_text("name: block\ndrop: 1e-3")
    Path("conf/mine.yaml").write_text(
        "defaults: [{solver: rough}, {dataset: chain}, _self_]\n"
        "alpha: 0.4\ntol: 1e-6\ndataset: {p: 20}\nout: fit-${alpha}"
    )
    assert main(["-cp", "conf", "-cn", "mine", "alpha=0.5"]) == 0
    saved = yaml.safe_load(Path("fit-0.5/config.yaml").read_text())
    assert (saved["solver"], saved["tol"]) == ({"name": "block", "drop": 1e-3}, 1e-6)
    assert (saved["dataset"]["p"], saved["version"]) == (20, squicx.__version__)
    assert main(["-cp", "conf", "-cn", "mine", "solver=column", "out=other"]) == 0
    assert summary("other")["solver"] == "column"


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (None, [], "Cannot read the config"),
        ("- a list", [], "is not a config"),
        ("alpha: [", [], "cannot be composed"),
        ("alpah: 0.1", [], "Did you mean alpha?"),
        ("version: 0.1.0", ["size=paper"], "Leave size out"),
    ],
)
def test_refusals(text, words, message, capsys):
    if text is not None:
        Path("config.yaml").write_text(text)
    assert replay(".", *words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
