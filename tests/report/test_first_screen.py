"""What the page says before its picture, from the command and from Python."""

import html
import json
import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import squicx
from optimality import chain_samples
from squicx.cli import analysis, main
from squicx.inference.bootstrap import _Tally
from squicx.inference.edge_tests import EdgeTests
from squicx.io.results import write_results
from squicx.runtime.run import Run
from squicx.runtime.status import Status
from squicx.selection.search import Search

FRAME = pd.DataFrame(chain_samples(200, 6), columns=list("abcdef"))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("my data.csv", index=False)


def first_screen(folder="out"):
    page = Path(folder, "report.html").read_text("utf-8")
    return html.unescape(page[page.index("<main>") : page.index('id="network"')])


def what_fell_short(folder="out"):
    assert "verdict good" not in first_screen(folder)
    return re.search("incomplete.</b> (.*?)</p>", first_screen(folder))[1]


@contextmanager
def time_is_up_at(owner, name):
    """The time limit comes when this function is first called."""
    as_usual = getattr(owner, name)
    with pytest.MonkeyPatch.context() as patch:

        def call(*args):
            patch.setattr(Run, "stop_status", Status.MAX_SECONDS)
            return as_usual(*args)

        patch.setattr(owner, name, call)
        yield


def test_it_names_the_data_the_choice_and_the_folder_to_run_from(tmp_path):
    assert main([str(tmp_path / "my data.csv"), "out=out"]) == 0
    reason = json.loads(Path("out/summary.json").read_text())["selection"]["reason"]
    for words in ("network of my data.csv</h1>", "Read n = 200", reason, "verdict good"):
        assert words in first_screen()
    assert f"from the folder <code>{Path.cwd()}</code>" in Path("out/report.html").read_text(
        "utf-8"
    )
    squicx.load("out").save("again")
    assert reason in first_screen("again") and "of a, b, c, d, e and 1 more" in first_screen(
        "again"
    )


@pytest.mark.parametrize(
    ("words", "moment", "said"),
    [
        ([], (Search, "_refine"), r"search for a penalty .*max_seconds.* after \d+ penalties"),
        (["alpha=0.2", "bootstrap=5000"], (_Tally, "add"), r"bootstrap .* \d+ of 5000 resamples"),
        ([], (analysis, "refit_column"), "no refit column. The refit reached max_seconds"),
        (["fdr=0.1"], (EdgeTests, "_tested"), "edge tests .* before every pair was tested"),
    ],
)
def test_work_that_the_command_cut_short(words, moment, said, monkeypatch):
    # Without its quick start, the refit has iterations to cut short.
    monkeypatch.setattr("squicx.methods.glasso.engine.GlassoEngine.refit_start", lambda *_: None)
    with time_is_up_at(*moment):
        assert main(["my data.csv", *words, "threads=1", "out=out"]) == 3
    assert re.search(said, what_fell_short())
    assert " ".join(json.loads(Path("out/summary.json").read_text())["shortfalls"]) == (
        what_fell_short()
    )
    squicx.load("out").save("again")
    assert what_fell_short("again") == what_fell_short()


def test_a_search_cut_short_in_python():
    with time_is_up_at(Search, "_refine"), pytest.warns(squicx.ConvergenceWarning) as caught:
        choice = squicx.select(FRAME)
    choice.save("choice", data_name="Wave 1")
    choice.fit.save("fit")
    for text in (what_fell_short("choice"), what_fell_short("fit"), repr(choice.fit)):
        assert str(caught[0].message) in text
    assert "network of Wave 1" in first_screen("choice")
    assert json.loads(Path("choice/summary.json").read_text())["selection"]["alpha"] == choice.alpha


def test_a_bootstrap_is_saved_from_python_with_its_warning():
    fit = squicx.glasso(FRAME, 0.05)
    with time_is_up_at(_Tally, "add"), pytest.warns(squicx.ConvergenceWarning):
        table = squicx.bootstrap(FRAME, fit, resamples=5000, threads=1)
    fit.save("out", bootstrap=table)
    assert f"after {table.attrs['resamples']} of 5000" in what_fell_short()
    edges = fit.edges().merge(table)
    pd.testing.assert_frame_equal(pd.read_csv("out/edges.csv"), edges)
    assert f"dashed: {(edges.frequency < 0.9).sum()} of the {len(edges)}." in first_screen()
    assert not fit.shortfalls and not fit.edge_columns
    for wrong, cause in ((50, "must be the table"), (table.replace("a", "z"), "other variables")):
        with pytest.raises(squicx.InputError, match=cause):
            fit.save("refused", bootstrap=wrong)
    assert not Path("refused").exists()


def test_a_refit_has_no_penalty_to_show():
    refit = squicx.refit(FRAME, squicx.select(FRAME))
    refit.save("out")
    assert "The graph was given" in first_screen()
    page = Path("out/report.html").read_text("utf-8")
    for text in (page[: page.index("<script")], repr(refit), refit._repr_html_()):
        assert not re.search(r"\binf\b", text)


def test_a_warning_from_deep_in_the_command_is_on_the_page(capsys, monkeypatch):
    Path("square_data.py").write_text("import numpy\ndef make(): return numpy.eye(9) + 0.1")
    monkeypatch.syspath_prepend(Path.cwd())
    assert main(["dataset._target_=square_data.make", "alpha=0.5", "out=out"]) == 0
    warned = re.findall("Warning: (.*)", capsys.readouterr().err)
    assert any("symmetric" in text for text in warned)
    assert all(first_screen().count(text) == 1 for text in warned)


def test_no_warning_is_dropped(fit_of):
    fit_of(np.eye(2), warnings=[f"Doubt {k}." for k in range(30)]).save("out")
    assert all(f"Doubt {k}." in first_screen() for k in range(30))


def test_it_says_which_centralities_are_too_unstable_to_read():
    cs = {"strength": 0.5944, "bridge_strength": 0.05, "closeness": np.nan}
    write_results(squicx.glasso(FRAME, 0.2), "out", summary={"cs": cs, "cs_resamples": 1000})
    assert "1,000 resamples: strength 0.59, bridge strength 0.05. Do not" in first_screen()
    assert "under 0.25: bridge strength.</dd>" in first_screen()
