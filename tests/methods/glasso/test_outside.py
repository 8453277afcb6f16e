"""Anyone's solver runs, and anyone's matrix is judged."""

from dataclasses import dataclass, replace
from functools import partial
from html import unescape

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.covariance import graphical_lasso

import concord_optimality
import squicx
from optimality import chain_samples, covariance, kkt
from outside_parts import Admm, Boaster, admm, diagonal
from squicx.estimators import GraphicalLasso
from squicx.methods.glasso.certificate import exact, sampled

ROI = squicx.datasets.nitime_roi().samples
UNIT_ROI = ROI / ROI.std(axis=0)
X = chain_samples(150, 10) * np.linspace(0.5, 3, 10)


@pytest.mark.parametrize("solver", [admm, partial(admm, rho=0.5), Admm, Admm(rho=2.0)])
@pytest.mark.parametrize("penalize_diagonal", [False, True])
def test_admm_converges_on_real_data(solver, penalize_diagonal):
    options = {"standardize": True, "penalize_diagonal": penalize_diagonal}
    fit = squicx.glasso(ROI, 0.2, solver=solver, **options)
    assert (fit.status, fit.certificate, fit.solver.lower()) == ("converged", "exact", "admm")
    assert fit.ran[fit.solver] > 20
    T = fit.precision.toarray() * np.outer(ROI.std(axis=0), ROI.std(axis=0))
    true = kkt(covariance(UNIT_ROI), (T + T.T) / 2, 0.2, penalize_diagonal)
    assert fit.kkt == pytest.approx(true, abs=1e-10)
    assert fit.objective == pytest.approx(squicx.glasso(ROI, 0.2, **options).objective)


def test_the_function_is_given_each_component_with_the_diagonals_penalty():
    seen = []

    def spy(S, penalty, tol):
        seen.append((S.copy(), penalty.copy(), tol))
        answer = admm(S, penalty, tol)
        S[:] = penalty[:] = 0
        return answer

    samples = np.hstack([chain_samples(5000, 4, seed=1), chain_samples(5000, 3, seed=2)])
    alpha = squicx.Penalty.from_pairs(0.25, {(0, 2): np.inf})
    options = {"standardize": True, "penalize_diagonal": True, "tol": 1e-6, "threads": 1}
    assert squicx.glasso(samples, alpha, solver=spy, **options).converged
    (S, penalty, tol), second = seen
    assert (tol, len(second[0])) == (1e-6, 3)
    assert pytest.approx(np.corrcoef(samples[:, :4].T) / 1.25) == S
    expected = np.full((4, 4), 0.2)
    expected[0, 2] = expected[2, 0] = np.inf
    assert penalty == pytest.approx(expected)


@dataclass(frozen=True)
class Forger(squicx.ColumnSolver):
    def solve(self, component, start, goal):
        identity = sp.eye_array(component.size, format="csr")
        return replace(super().solve(component, start, goal), precision=identity)


@pytest.mark.parametrize("solver", [diagonal, Boaster(), Forger()])
@pytest.mark.parametrize("size", [10, 700])
def test_a_wrong_answer_is_flagged_with_its_true_residual(solver, size):
    samples = chain_samples(150, size)
    with pytest.warns(squicx.ConvergenceWarning, match="is not optimal"):
        fit = squicx.glasso(samples, 0.3, solver=solver)
    assert (fit.status, fit.certificate, fit.n_edges) == ("stalled", "exact", 0)
    assert fit.kkt == pytest.approx(kkt(covariance(samples), fit.precision, 0.3))


def test_a_subclass_of_a_concord_solver_is_not_believed_either():
    class Idle(squicx.ConcordColumn):
        def descend(self, problem, products, state, *_):
            state.certificate = squicx.plugins.Certificate(0.0, is_exact=True)

    with pytest.warns(squicx.ConvergenceWarning):
        fit = squicx.concord(X, 0.2, solver=Idle())
    assert fit.status == "stalled"
    assert fit.kkt == pytest.approx(concord_optimality.kkt(covariance(X), fit.omega, 0.2))


def singular(S, penalty, tol):
    raise np.linalg.LinAlgError("no pivot")


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (lambda S, penalty, tol: S * np.nan, "not finite"),
        (lambda S, penalty, tol: -np.eye(len(S)), "not positive"),
        (singular, "no pivot"),
    ],
)
def test_no_usable_answer_leaves_the_best_diagonal_matrix(solver, words):
    with pytest.warns(squicx.ConvergenceWarning, match=words):
        fit = squicx.glasso(X, 0.2, solver=solver)
    assert fit.status == "stalled"
    assert fit.kkt == pytest.approx(kkt(covariance(X), fit.precision, 0.2))


def test_an_indefinite_answer_has_no_finite_residual_and_can_be_saved(tmp_path):
    with pytest.warns(squicx.ConvergenceWarning, match="not positive definite"):
        fit = squicx.glasso(X, 0.2, solver=lambda S, penalty, tol: 2 - np.eye(len(S)))
    fit.save(tmp_path)
    assert fit.kkt == squicx.load(tmp_path).kkt == np.inf


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (lambda S, penalty, tol: None, "not None"),
        (lambda S, penalty, tol: (S, S), r"shape \(2, 10, 10\)"),
        (lambda S, penalty, tol: "done", "not a str"),
        (lambda S, alpha: S, r"must take \(S, penalty, tol\)"),
        (3, "one of auto, column, factor, block, scalar"),
        (squicx.ConcordObs(), "one of auto"),
    ],
)
def test_a_solver_of_the_wrong_form_is_refused(solver, words):
    with pytest.raises(squicx.InputError, match=words):
        squicx.glasso(X, 0.2, solver=solver)


def test_limits_keep_the_function_from_being_called():
    samples = chain_samples(400, 300)
    for limit in ({"max_seconds": 0}, {"max_memory": "3MB"}):
        with pytest.warns(squicx.ConvergenceWarning):
            fit = squicx.glasso(samples, 0.4, solver=lambda S, penalty, tol: 1 / 0, **limit)
        assert fit.status == next(iter(limit))


def test_it_works_in_paths_selection_the_bootstrap_and_estimators():
    for theirs, ours in zip(squicx.path(X, 4, solver=admm), squicx.path(X, 4), strict=True):
        assert theirs.converged and theirs.objective == pytest.approx(ours.objective)
    grid = {"alphas": [0.6, 0.4, 0.2, 0.1], "extend": False, "subsamples": 4, "standardize": True}
    for criterion in ("ebic", "cv", "stars"):
        theirs = squicx.select(X, criterion, solver=admm, **grid)
        ours = squicx.select(X, criterion, **grid)
        assert theirs.alpha == ours.alpha and theirs.fit.solver == "admm"
        assert theirs.scores == pytest.approx(ours.scores, rel=1e-3, abs=0.01)
    tables = [squicx.bootstrap(X, 0.5, resamples=4, solver=each) for each in (admm, "auto")]
    assert tables[0].upper.to_numpy() == pytest.approx(tables[1].upper.to_numpy(), abs=1e-3)
    estimators = [GraphicalLasso(0.2, solver=each).fit(X) for each in (admm, "auto")]
    assert estimators[0].precision_ == pytest.approx(estimators[1].precision_, abs=1e-3)
    with pytest.warns(squicx.ConvergenceWarning, match="solver diagonal is not optimal"):
        assert not squicx.path(X, [0.2], solver=diagonal)[0].converged


@pytest.mark.parametrize("penalize_diagonal", [False, True])
def test_certify_judges_another_librarys_matrix_in_any_form(penalize_diagonal):
    S = covariance(X)
    T = graphical_lasso(S, 0.2, tol=1e-2)[1]
    true = kkt(S, T, 0.2, penalize_diagonal)
    names = list("abcdefghij")
    shuffled = pd.DataFrame(T, names, names).iloc[::-1, [3, 1, 2, 0, 4, 5, 6, 7, 9, 8]]
    for data, matrix in (
        (X, T),
        (X, sp.coo_matrix(T)),
        (squicx.Covariance(S), T.tolist()),
        (pd.DataFrame(X, columns=names), shuffled),
    ):
        found = squicx.certify(data, matrix, 0.2, penalize_diagonal=penalize_diagonal)
        assert type(found) is float and found == pytest.approx(true)


def test_certify_on_matrices_that_are_no_answer():
    T = squicx.glasso(X, 0.2).precision.toarray()
    for matrix in (-T, T * np.nan, 2 - np.eye(10), np.zeros((10, 10))):
        assert squicx.certify(X, matrix, 0.2) == np.inf
    forbidden = squicx.Penalty.from_pairs(0.2, {(0, 1): np.inf})
    assert T[0, 1] != 0 and squicx.certify(X, T, forbidden) == np.inf
    for matrix, words in ((np.triu(T), "symmetric"), (T[1:, 1:], "10 variables"), ("T", "matrix")):
        with pytest.raises(squicx.InputError, match=words):
            squicx.certify(X, matrix, 0.2)


def test_certify_misses_no_entry_where_it_works_by_panels(monkeypatch):
    monkeypatch.setattr(exact, "EXACT_IF_NEEDED_UP_TO", 100)
    samples = chain_samples(200, 900)[:, np.random.default_rng(0).permutation(900)]
    S, T = covariance(samples), squicx.glasso(samples, 0.4, tol=1e-7).precision.toarray()
    assert squicx.certify(samples, T, 0.4) == pytest.approx(kkt(S, T, 0.4), abs=1e-12)
    T[899, 417] = T[417, 899] = 1e-6
    assert squicx.certify(samples, T, 0.4) == pytest.approx(kkt(S, T, 0.4)) and kkt(S, T, 0.4) > 0.1
    T[3, 3] = 1e-9
    assert squicx.certify(samples, T, 0.4) == np.inf


def test_the_drivers_certificate_costs_our_own_solvers_nothing(monkeypatch):
    seen, original = [], sampled.sampled

    def counting(component, precision, W, *others):
        seen.append(W is not None)
        return original(component, precision, W, *others)

    monkeypatch.setattr(sampled, "sampled", counting)
    for solver in ("auto", squicx.BlockSolver(inversion="series", dense_above=None)):
        fit = squicx.glasso(chain_samples(300, 700), 0.3, solver=solver, certificate="sampled")
        assert fit.certificate == "sampled"
    assert len(seen) >= 2 and all(seen)


def test_a_class_may_name_its_arguments_freely():
    class Free:
        def solve(self, cov, weights, eps):
            return admm(cov, weights, eps)

    assert squicx.glasso(X, 0.2, solver=Free()).converged


def test_a_fit_is_matched_to_the_data_by_its_names():
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    fit, shuffled = squicx.glasso(frame, 0.2, tol=1e-8), frame[list("cjabihdefg")]
    assert squicx.certify(shuffled, fit, 0.2) < 2e-8
    assert squicx.glasso(
        shuffled, 0.2, start=fit, solver=squicx.ColumnSolver(screen=False)
    ).ran == {"start": 10}


def test_cross_validation_does_not_choose_among_indefinite_answers():
    with pytest.raises(squicx.InputError, match="could be scored"):
        squicx.select(
            X, "cv", alphas=[0.1, 0.05], extend=False, solver=lambda S, *_: 2 - np.eye(len(S))
        )


def test_the_report_writes_a_solver_with_its_settings(tmp_path):
    for solver, text in (
        (partial(admm, rho=0.5), "solver=partial(admm, rho=0.5)"),
        (
            squicx.ColumnSolver(float32=False),
            "solver=squicx.ColumnSolver(storage='auto', float32=False",
        ),
    ):
        squicx.glasso(X, 0.2, solver=solver).save(tmp_path, exports=False)
        squicx.load(tmp_path).save(tmp_path)
        assert text in unescape((tmp_path / "report.html").read_text("utf-8"))
