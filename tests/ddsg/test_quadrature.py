from itertools import product

import numpy as np
import pytest

from squicx import InputError
from squicx.ddsg import Quadrature

NORMAL_MOMENTS = np.array([1, 0, 1, 0, 3, 0])


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize(
    ("make", "degree"),
    [
        (Quadrature.monomial, 3),
        (lambda n: Quadrature.monomial(n, 5), 5),
        (Quadrature.gauss_hermite, 5),
        (Quadrature.sobol, 3),
    ],
)
def test_rule_is_exact_to_its_degree(make, degree, n):
    rule = make(n)
    for powers in product(range(degree + 1), repeat=n):
        if sum(powers) <= degree:
            found = rule.weights @ (rule.nodes**powers).prod(axis=1)
            assert found == pytest.approx(NORMAL_MOMENTS[list(powers)].prod(), abs=1e-12)


def test_sobol_follows_a_kink():
    rule = Quadrature.sobol(11)
    np.testing.assert_allclose(rule.weights @ abs(rule.nodes), np.sqrt(2 / np.pi), rtol=0.03)


def test_bad_rules_are_refused():
    with pytest.raises(InputError, match="too many"):
        Quadrature.gauss_hermite(51)
    with pytest.raises(InputError, match="add up to 1"):
        Quadrature([[1.0], [-1.0]], [1, 1])
