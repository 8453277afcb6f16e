import numpy as np
import pytest

from joint_optimality import violation
from squicx.methods.joint.couplings import find_coupling
from squicx_numba.joint import minima

CASES = [(penalty, groups) for penalty in ("group", "fused", "ordered") for groups in (1, 2, 3, 6)]


def problems(groups, count=300):
    """Curvatures that differ a hundredfold, and penalties of which some are zero."""
    rng = np.random.default_rng(groups)
    h, z = np.exp(rng.uniform(-2.3, 2.3, (groups, count))), rng.normal(size=(groups, count))
    alpha, beta = rng.exponential(0.5, (2, count)) * (rng.random((2, count)) > 0.1)
    return h, z + rng.normal(size=count), alpha, beta


@pytest.mark.parametrize(("penalty", "groups"), CASES)
def test_a_minimum_meets_the_conditions_with_exact_ties(penalty, groups):
    coupling, (h, z, alpha, beta) = find_coupling(penalty, groups), problems(groups)
    by_kernel, room = np.empty(z.shape), np.empty((minima.ROOM_ROWS, groups))
    marks = np.empty((minima.MARK_ROWS, groups), np.int32)
    for pair in range(len(alpha)):
        room[minima.H], room[minima.Z] = h[:, pair], z[:, pair]
        minima.minimise(room, marks, alpha[pair], beta[pair], coupling.code)
        by_kernel[:, pair] = room[minima.X]
    for t in (coupling.minimise(h, z, alpha, beta), by_kernel):
        assert violation(t, z - h * t, np.ones(z.shape), alpha, beta, penalty) < 1e-10
        assert (coupling.leaves_zero(z, alpha, beta) == t.any(axis=0)).all()
        assert 0.2 < t.any(axis=0).mean() < 0.97


@pytest.mark.parametrize(("penalty", "groups"), CASES)
def test_the_residual_is_the_largest_over_all_sets_of_groups(penalty, groups):
    coupling, (scale, g, alpha, beta) = find_coupling(penalty, groups), problems(groups, 40)
    t = np.random.default_rng(0).integers(-1, 2, g.shape).astype(float)
    for pair in range(len(alpha)):
        own = [each[..., [pair]] for each in (t, g, scale, alpha, beta)]
        assert coupling.violation(*own) == pytest.approx(violation(*own, penalty), abs=1e-12)
