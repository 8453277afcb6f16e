"""The option reaches the engine of every fit that a user gets, and is kept with that fit."""

import json
import pickle
from html import unescape

import pytest

import squicx
from squicx import estimators
from squicx.cli import main
from squicx.methods.base import Engine
from squicx.methods.concord import engine as concord_engine
from squicx.methods.concord import survey
from squicx.problem.options import Options

X = squicx.datasets.tridiagonal(12, 300).samples
LABELS = [0, 1] * 150


@pytest.fixture
def goals(monkeypatch):
    """The `certificate` of each engine's goal, in the order that they were made."""
    seen, begin = [], Engine.__init__

    def recording(engine, *args):
        begin(engine, *args)
        seen.append(engine.goal.certificate)

    monkeypatch.setattr(Engine, "__init__", recording)
    return seen


CALLS = {
    "glasso": lambda **asked: squicx.glasso(X, 0.3, **asked),
    "concord": lambda **asked: squicx.concord(X, 0.3, **asked),
    "path": lambda **asked: squicx.path(X, 3, **asked)[-1],
    "select": lambda **asked: squicx.select(X, **asked).fit,
    "refit": lambda **asked: squicx.refit(X, squicx.glasso(X, 0.3, **asked)),
    "GraphicalLasso": lambda **asked: estimators.GraphicalLasso(0.3, **asked).fit(X).fit_,
    "Concord": lambda **asked: estimators.Concord(0.3, **asked).fit(X).fit_,
    "EBIC": lambda **asked: estimators.GraphicalLassoEBIC(**asked).fit(X).fit_,
    "CV": lambda **asked: estimators.GraphicalLassoCV(cv=2, **asked).fit(X).fit_,
    "LDA": lambda **asked: estimators.SparseLDA(0.3, **asked).fit(X, LABELS).fit_,
}


@pytest.mark.parametrize("name", CALLS)
def test_it_reaches_the_fit_and_a_bad_value_is_refused(name, goals):
    fit = CALLS[name](certificate="exact")
    assert (fit.asked_certificate, fit.certificate, goals[0]) == ("exact",) * 3
    with pytest.raises(squicx.InputError, match="certificate must be one of auto, exact, sampled"):
        CALLS[name](certificate=True)


def test_resamples_are_only_sampled(goals):
    squicx.select(X, "cv", alphas=[0.3], folds=2, extend=False, certificate="exact")
    assert goals[0] == "exact" and set(goals[1:]) == {"sampled"}


def test_the_command_keeps_it_for_a_replay_and_in_the_reports_call(tmp_path, goals):
    first, again = tmp_path / "first", tmp_path / "again"
    assert main(["dataset=sachs", "alpha=0.3", "certificate=sampled", f"out={first}"]) == 0
    assert main(["--config-path", str(first), f"out={again}"]) == 0
    fit = squicx.load(again)
    assert goals == ["sampled"] * 2 and fit.asked_certificate == "sampled"
    assert json.loads((again / "summary.json").read_text())["certificate"] == "exact"
    fit.save(tmp_path / "saved")
    assert "certificate='sampled'" in unescape((tmp_path / "saved/report.html").read_text("utf-8"))
    assert main(["dataset=sachs", "certificate=whole", f"out={tmp_path / 'bad'}"]) == 2


def test_what_was_pickled_without_it_has_the_default():
    fit, options, model = squicx.glasso(X, 0.3), Options(), estimators.GraphicalLasso()
    del vars(fit)["asked_certificate"], vars(options)["certificate"], vars(model)["certificate"]
    fit, options, model = pickle.loads(pickle.dumps((fit, options, model)))
    assert fit.asked_certificate == options.certificate == model.certificate == "auto"


@pytest.mark.parametrize("solver", ["column", "obs"])
def test_concord_is_exact_at_max_iter_if_asked(solver, monkeypatch):
    monkeypatch.setattr(survey, "list_budget", lambda size: size)
    monkeypatch.setattr(concord_engine, "_MOST_WORK_ONCE_STOPPED", 0)
    samples = squicx.datasets.tridiagonal(300, 40).samples
    with pytest.warns(squicx.ConvergenceWarning):
        usual, exact = (
            squicx.concord(samples, 0.1, solver=solver, max_iter=0, certificate=asked)
            for asked in ("auto", "exact")
        )
    assert (usual.certificate, exact.certificate) == ("sampled", "exact")
    assert exact.kkt == pytest.approx(squicx.certify(samples, exact, 0.1, method="concord"))
