"""`squicx_jax.glasso`: its answers, its derivatives and its refusals."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import squicx
from optimality import chain_samples, covariance, kkt
from squicx_jax import glasso

SIZE = 6
S = covariance(chain_samples(40, SIZE) * np.linspace(0.5, 2, SIZE))
HELD_OUT = covariance(chain_samples(40, SIZE, seed=1))


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def loss(S, alpha, penalize_diagonal):
    T = glasso(S, alpha, penalize_diagonal=penalize_diagonal, tol=1e-13)
    return jnp.sum(T * HELD_OUT) - jnp.linalg.slogdet(T)[1] + T[0, 1]


@pytest.mark.parametrize("alpha", [0.0, 0.15, 10.0, np.inf])
def test_the_answer_is_optimal(alpha):
    assert kkt(S, np.asarray(glasso(S, alpha)), alpha) <= 1e-9


def test_a_singular_covariance_and_a_tiny_penalty():
    singular = covariance(chain_samples(3, SIZE))
    assert kkt(singular, np.asarray(glasso(singular, 1e-3, tol=1e-7)), 1e-3) <= 1e-7


@pytest.mark.parametrize(("is_matrix", "penalize_diagonal"), [(False, False), (True, True)])
def test_gradients_match_finite_differences(is_matrix, penalize_diagonal):
    rng, alpha = np.random.default_rng(0), np.float64(0.15)
    if is_matrix:
        alpha = rng.uniform(0.1, 0.2, S.shape)
        alpha[1, 2] = np.inf
        alpha = np.triu(alpha)
    gradients = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)(S, alpha, penalize_diagonal)
    assert 0 < np.count_nonzero(glasso(S, alpha, penalize_diagonal=penalize_diagonal) == 0) < 30
    for which in (0, 1):
        steps = [np.zeros(S.shape), np.zeros(alpha.shape)]
        steps[which] = 1e-6 * rng.normal(size=steps[which].shape)
        steps[1] *= alpha != 0
        ahead = loss(S + steps[0], alpha + steps[1], penalize_diagonal)
        behind = loss(S - steps[0], alpha - steps[1], penalize_diagonal)
        predicted = np.sum(gradients[which] * steps[which])
        assert predicted == pytest.approx(float(ahead - behind) / 2, rel=1e-5)


def test_forward_mode_matches_the_closed_form_for_two_variables():
    # W_01 = r - alpha, so T_00 = 1 / (1 - W_01^2).
    pair = np.array([[1, 0.7], [0.7, 1]])
    slope = jax.jvp(lambda alpha: glasso(pair, alpha)[0, 0], (0.2,), (1.0,))[1]
    assert slope == pytest.approx(-2 * 0.5 / (1 - 0.5**2) ** 2)


def test_a_float32_batch_reports_each_outcome_and_bad_members_spoil_no_other():
    stack = np.stack([S, HELD_OUT, S * np.nan, S, -S]).astype(np.float32)
    alphas = np.array([0.1, 0.2, 0.1, -0.1, 0.1], np.float32)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        T, outcome = jax.jit(jax.vmap(lambda *one: glasso(*one, full_output=True)))(stack, alphas)
    T = np.asarray(T)
    assert T.dtype == np.float32
    assert outcome.converged.tolist() == [True, True, False, False, False]
    assert all(kkt(stack[k], T[k].astype(float), alphas[k]) < 1.1e-4 for k in (0, 1))
    assert np.isnan(T[2:]).all()


def test_an_early_stop_warns_and_gives_its_true_residual():
    with pytest.warns(squicx.ConvergenceWarning, match="after 1 sweeps"):
        T, outcome = glasso(S, 0.05, max_iter=1, full_output=True)
    assert outcome.kkt == pytest.approx(kkt(S, np.asarray(T), 0.05))


def test_a_problem_with_no_minimum_does_not_converge():
    with pytest.warns(squicx.ConvergenceWarning):
        _, outcome = glasso(covariance(chain_samples(3, SIZE)), 0.0, full_output=True)
    assert not outcome.converged


@pytest.mark.parametrize(
    ("matrix", "alpha", "cause"),
    [
        (S[:3], 0.1, "square"),
        (S, np.ones(SIZE), "shape"),
        (S, -0.1, "alpha"),
        (S, np.nan, "alpha"),
        (S * np.nan, 0.1, "finite"),
        (np.triu(S), 0.1, "not symmetric"),
        (S, 0.1 + np.tri(SIZE), "not symmetric"),
        (S, True, "number"),
        (S, "0.1", "number"),
        (S, None, "number"),
        (S, sp.eye_array(SIZE), "sparse"),
        (S, squicx.Penalty.from_pairs(0.1, {(0, "x"): 1}), "'x'"),
        (np.diag([1.0, 0.0]), 0.1, "Variable 1"),
    ],
)
def test_bad_input_is_refused(matrix, alpha, cause):
    with pytest.raises(squicx.InputError, match=cause):
        glasso(matrix, alpha)
    with pytest.raises(squicx.InputError):
        squicx.glasso(squicx.Covariance(matrix), alpha)


NAMES = list("abcdef")
FRAME = pd.DataFrame(S, NAMES, NAMES)
LEVELS = 0.1 + np.add.outer(np.arange(SIZE), np.arange(SIZE)) / 50
FORMS = {
    "upper": (S, np.triu(LEVELS)),
    "strictly lower": (S, np.tril(LEVELS, -1)),
    "lists": (S.tolist(), LEVELS.tolist()),
    "a diagonal alone": (S, np.eye(SIZE, dtype=int)),
    "a triangle of forced zeros": (S, np.triu(np.where(np.tri(SIZE, k=1), 0.1, np.inf))),
    "named pairs": (FRAME, squicx.Penalty.from_pairs(0.3, {("b", "a"): np.inf, ("a", "f"): 0})),
    "sparse entries": (
        sp.csr_array(S),
        squicx.Penalty(0.1, sp.csr_array(np.triu(LEVELS) * (S > 1))),
    ),
    "shuffled frames": (FRAME[::-1], pd.DataFrame(LEVELS, NAMES, NAMES)[list("cafbed")]),
}


@pytest.mark.parametrize("penalize_diagonal", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_means_what_it_does_to_squicx(form, penalize_diagonal):
    (matrix, alpha), options = FORMS[form], {"penalize_diagonal": penalize_diagonal, "tol": 1e-10}
    expected = squicx.glasso(squicx.Covariance(matrix), alpha, **options).precision.toarray()
    for given in (matrix, squicx.Covariance(matrix)):
        np.testing.assert_allclose(glasso(given, alpha, **options), expected, atol=1e-8)


def test_a_traced_penalty_is_mirrored_and_triangles_that_disagree_are_averaged():
    T = np.asarray(jax.vmap(partial(glasso, S))(np.stack([np.tril(LEVELS), LEVELS + np.tri(SIZE)])))
    assert kkt(S, T[0], LEVELS) <= 1e-9 and kkt(S, T[1], LEVELS + 0.5) <= 1e-9


def test_an_asymmetric_covariance_warns():
    twist = 0.01 * (np.tri(SIZE) - np.tri(SIZE).T)
    with pytest.warns(squicx.DataWarning, match="symmetric part"):
        assert kkt(S, np.asarray(glasso(S + twist, 0.15)), 0.15) <= 1e-9
