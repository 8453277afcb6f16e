"""What every correlation owes. A new name in the registry inherits all of it."""

import numpy as np
import pytest
import scipy.sparse as sp

import recipes
import squicx
from optimality import chain_samples
from squicx import registry
from squicx.cli import main

P = 30
# Counts suit every correlation: they are positive, with zeros and ties.
COUNTS = np.random.default_rng(0).poisson(8 * np.exp(0.8 * chain_samples(300, P, rho=0.6)))
CHAIN = {(k, k + 1) for k in range(P - 1)}

pytestmark = pytest.mark.parametrize("correlation", recipes.names("correlation"))


def edges(fit):
    return set(zip(*(ends.tolist() for ends in fit.pairs()), strict=True))


# Their other criteria are slow. test_methods.py runs those with Pearson's correlation.
FEWER = {"joint": ["auto"], "latent": ["auto", "stars", "degree"]}


@pytest.mark.parametrize(
    ("criterion", "method"),
    [
        (criterion, method)
        for method in registry.BUILT_IN["method"]
        for criterion in FEWER.get(method, recipes.names("criterion"))
    ],
)
def test_each_criterion_finds_a_known_graph(correlation, criterion, method):
    own = {"degree": 3} if criterion == "degree" else {"subsamples": 5, "max_degree": 8}
    own |= {"folds": 3, "alphas": 6} if criterion.endswith("cv") else {}
    choice = squicx.select(
        COUNTS, criterion, method=method, correlation=correlation, standardize=True, **own
    )
    assert choice.fit.converged and choice.fit.correlation == correlation
    assert len(edges(choice.fit) & CHAIN) >= 0.9 * len(CHAIN)
    assert choice.fit.n_edges < 0.5 * P * (P - 1) / 2


def test_the_bootstrap_survives_a_variable_that_resamples_make_constant(correlation, backend):
    counts = np.column_stack([COUNTS, COUNTS[:, 0] * 0])
    counts[:2, -1] = 1
    options = {"correlation": correlation, "standardize": True, "backend": backend}
    table = squicx.bootstrap(counts, 0.2, resamples=8, threads=2, **options)
    always = table[table.frequency == 1]
    assert table.attrs["resamples"] == 8
    found = set(zip(map(int, always.source), map(int, always.target), strict=True))
    assert len(found & CHAIN) >= 0.9 * len(CHAIN)


def test_every_form_of_the_data_and_of_the_name_gives_one_answer(correlation, tmp_path):
    options = {"standardize": True, "tol": 1e-8}
    fit = squicx.glasso(COUNTS, 0.2, correlation=correlation, **options)
    as_object = registry.look_up("correlation", correlation)()
    np.save(tmp_path / "X.npy", COUNTS)
    words = ["alpha=0.2", "tol=1e-8", f"correlation={correlation}", f"out={tmp_path / 'out'}"]
    assert main([str(tmp_path / "X.npy"), *words]) == 0
    for other in (
        squicx.glasso(sp.csr_array(COUNTS), 0.2, correlation=correlation, **options),
        squicx.glasso(COUNTS[::-1], 0.2, correlation=as_object, **options),
        squicx.load(tmp_path / "out"),
    ):
        assert other.correlation == correlation
        assert abs(other.precision - fit.precision).max() < 1e-6 * abs(fit.precision).max()
    assert squicx.certify(COUNTS, fit, 0.2, correlation=correlation, standardize=True) < 2e-8


def test_gaps_are_used_or_refused_by_name(correlation):
    gapped = np.where(np.random.default_rng(1).random(COUNTS.shape) < 0.05, np.nan, COUNTS)
    options = {"correlation": correlation, "standardize": True}
    complete = squicx.glasso(gapped[~np.isnan(gapped).any(axis=1)], 0.2, **options)
    dropped = squicx.glasso(gapped, 0.2, missing="drop", **options)
    assert abs(dropped.precision - complete.precision).max() < 1e-9
    try:
        assert edges(squicx.glasso(gapped, 0.2, missing="pairwise", **options)) >= CHAIN
    except squicx.InputError as refusal:
        assert 'missing="drop"' in str(refusal)


def test_its_flags_are_true_of_it(correlation):
    made = registry.look_up("correlation", correlation)()
    whole, part = (squicx.glasso(X, np.inf, correlation=made) for X in (COUNTS, COUNTS[:, :3]))
    variances = 1 / whole.precision.diagonal()
    assert made.has_units != np.allclose(variances, 1)
    assert made.is_covariance == np.allclose(variances, COUNTS.var(axis=0))
    if made.is_by_variable:
        assert 1 / part.precision.diagonal() == pytest.approx(variances[:3])
