"""What every method owes, with every solver. A new name in the registry inherits all of it."""

import json
import pickle
import re
import shlex
from dataclasses import fields
from html import unescape

import numpy as np
import pytest

import recipes
import squicx
from judges import true_kkt
from optimality import chain_samples
from squicx import registry
from squicx.cli import main

P = 12
X = chain_samples(400, P) * np.linspace(0.7, 1.6, P)
CHAIN = {(k, k + 1) for k in range(P - 1)}
METHODS = recipes.names("method")
SOLVERS = [
    (method, solver)
    for method in METHODS
    for solver in (
        recipes.names(registry.look_up("method", method).solver_kind)
        if method in registry.BUILT_IN["method"] and registry.look_up("method", method).solver_kind
        else ["auto"]
    )
]
CRITERIA = {name: {"degree": 2} if name == "degree" else {} for name in recipes.names("criterion")}


def fit_of(method, alpha=0.2, **options):
    return squicx.path(X, [alpha], method=method, **options)[0]


def own_settings(method):
    """A value for each of its settings that is a real number."""
    found = fields(registry.look_up("method", method))
    return {field.name: 0.125 for field in found if "float" in str(field.type)}


def skip_unless_offered(method, solver, backend):
    if (method, solver, backend.name) == ("joint", "column", "jax"):
        pytest.skip("JAX takes proximal steps; tests/methods/joint has the refusal")


def edges(fit):
    return set(zip(*(ends.tolist() for ends in fit.pairs()), strict=True))


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("method", "solver"), SOLVERS)
def test_the_certificate_is_the_true_residual(method, solver, standardize, backend):
    skip_unless_offered(method, solver, backend)
    fit = fit_of(method, solver=solver, standardize=standardize, tol=1e-6, backend=backend)
    assert fit.backend == backend.name
    assert (fit.method, fit.solver, fit.status) == (method, solver, "converged")
    assert fit.kkt == pytest.approx(true_kkt(X, fit), abs=1e-9)
    assert fit.kkt <= 1e-6 and edges(fit) >= CHAIN
    assert fit.covariance @ fit.precision.toarray() == pytest.approx(np.eye(P), abs=1e-9)
    assert fit.log_determinant == pytest.approx(np.linalg.slogdet(fit.precision.toarray())[1])


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_seconds": 0}])
@pytest.mark.parametrize(("method", "solver"), SOLVERS)
def test_a_limit_gives_a_flagged_fit_with_its_true_residual(method, solver, limit, backend):
    skip_unless_offered(method, solver, backend)
    with pytest.warns(squicx.ConvergenceWarning):
        fit = fit_of(method, 0.05, solver=solver, tol=1e-10, backend=backend, **limit)
    assert fit.status == next(iter(limit))
    assert fit.kkt == pytest.approx(true_kkt(X, fit), rel=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_any_matrix_is_certified(method, standardize):
    fit = fit_of(method, standardize=standardize)
    other = fit_of(method, 0.3, standardize=standardize).precision.toarray()
    kkt = squicx.certify(X, other, 0.2, method=method, standardize=standardize)
    assert kkt == pytest.approx(true_kkt(X, fit, other)) and kkt > 0.01


@pytest.mark.parametrize("method", METHODS)
def test_a_path_begins_where_the_first_edge_enters(method, backend):
    path = squicx.path(X, 6, method=method, backend=backend, threads=2)
    assert path.n_edges[0] == 0 < fit_of(method, 0.99 * path.alphas[0]).n_edges
    assert path.n_edges[-1] > P
    assert max(true_kkt(X, fit) for fit in path) <= 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_pairs_with_their_own_penalty(method, backend):
    penalty = squicx.Penalty.from_pairs(0.2, {(0, 1): np.inf, (0, P - 1): 0})
    assert edges(fit_of(method, penalty, backend=backend)) & {(0, 1), (0, P - 1)} == {(0, P - 1)}


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("method", METHODS)
def test_each_criterion_finds_a_known_graph(method, criterion, backend):
    is_costly = registry.look_up("method", method).cheap_degree < np.inf
    if is_costly and backend.name != "numba" and criterion not in ("stars", "degree"):
        pytest.skip("a search over its own settings too is slow on this backend, and no different")
    options = CRITERIA[criterion] | {"standardize": True, "subsamples": 6, "threads": 2}
    options |= {"folds": 3, "alphas": 6} if criterion.endswith("cv") else {}
    choice = squicx.select(X, criterion, method=method, backend=backend, **options)
    assert (choice.criterion, choice.status, choice.fit.method) == (criterion, "finished", method)
    assert edges(choice.fit) >= CHAIN and choice.fit.n_edges < 4.5 * len(CHAIN)
    assert true_kkt(X, choice.fit) <= 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_ebic_finds_no_edge_in_noise(method):
    noise = np.random.default_rng(0).standard_normal((200, P))
    assert squicx.select(noise, "ebic", method=method).fit.n_edges == 0


@pytest.mark.parametrize("method", METHODS)
def test_the_bootstrap_always_finds_strong_edges(method, backend):
    table = squicx.bootstrap(X, 0.2, method=method, resamples=6, threads=2, backend=backend)
    always = table[table.frequency == 1]
    assert set(zip(map(int, always.source), map(int, always.target), strict=True)) >= CHAIN


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_or_pickled_fit_behaves_as_a_new_one(method, tmp_path):
    own = own_settings(method)
    fit = fit_of(method, standardize=True, seed=3, **own)
    fit.save(tmp_path)
    for back in (squicx.load(tmp_path), pickle.loads(pickle.dumps(fit))):
        assert back.method_object == fit.method_object
        assert back.settings == fit.settings and own.items() <= back.settings.items()
        assert (back.kkt, back.objective, repr(back)) == (fit.kkt, fit.objective, repr(fit))
        for name, matrix in {"precision": fit.precision, **fit.matrices}.items():
            assert abs({"precision": back.precision, **back.matrices}[name] - matrix).max() == 0
        assert abs(back.covariance - fit.covariance).max() == 0
    assert fit.settings.items() <= json.loads((tmp_path / "summary.json").read_text()).items()
    page = unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert f"{fit.method_object.title} was fitted".lower() in page.lower()
    call = re.search(r"squicx\.\w+\((data|groups), [^<]*", page)[0]
    again = eval(call, {"squicx": squicx, "data": X, "groups": [X], "group": 0})
    assert again.settings == fit.settings and abs(again.precision - fit.precision).max() == 0


@pytest.mark.parametrize(("method", "solver"), SOLVERS)
def test_the_command_gives_the_librarys_answer_and_replays(method, solver, tmp_path):
    np.save(tmp_path / "X.npy", X)
    own = own_settings(method)
    words = [f"{key}={value}" for key, value in {"method": method, "solver": solver, **own}.items()]
    is_grouped = registry.look_up("method", method).takes_groups
    words += [f"window={len(X)}"] if is_grouped else []
    assert main([str(tmp_path / "X.npy"), "alpha=0.2", *words, f"out={tmp_path / 'a'}"]) == 0
    assert main(["--config-path", str(tmp_path / "a"), f"out={tmp_path / 'b'}"]) == 0
    expected = fit_of(method, solver=solver, standardize=True, **own)
    for folder in "ab":
        found = squicx.load(tmp_path / folder)
        assert abs((found[0] if is_grouped else found).precision - expected.precision).max() < 1e-12


@pytest.mark.parametrize("line", recipes.blocks("sh")[0].splitlines())
def test_the_recipes_commands(line, tmp_path):
    assert main([*shlex.split(line)[1:], f"out={tmp_path}"]) == 0
    assert squicx.load(tmp_path).n_edges > 0
