import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import squicx
from joint_optimality import judged, planted
from optimality import covariance
from squicx.methods.joint import routes, screening
from squicx.methods.joint.column import JointColumn
from squicx.methods.joint.proximal import JointProximal

PENALTIES = ("group", "fused", "ordered")
SOLVERS = [JointColumn(), *map(JointProximal, ("dense", "factor", "local"))]
SAMPLES = [X * np.linspace(0.6, 1 + k, 14) for k, X in enumerate(planted(14, (40, 90, 60), 3)[0])]
# The data, the number of its columns that vary most, the problem, and the peer's objective.
PEERS = {
    "GGLasso group": ("khan", 60, 0.3, 0.2, {}, 203.49288589476373),
    "GGLasso ordered": ("khan", 60, 0.3, 0.1, {"penalty": "ordered"}, 185.0792873004761),
    "JGL weighted": ("khan", 60, 0.075, 0.05, {"weights": "sample_size"}, 49.732655624069565),
    "JGL diagonal": ("khan", 60, 0.3, 0.2, {"penalize_diagonal": True}, 300.69134769059747),
    "JGL fused": (
        "khan",
        30,
        0.3,
        0.05,
        {"penalty": "fused", "fuse_diagonal": True},
        102.8487315686092,
    ),
    "nilearn": ("khan", 20, 0, 0.15, {"weights": "sample_size"}, 16.70059999831293),
    "regain": (
        *("sp500_452", 30, 0.2, 0.05),
        {"penalty": "ordered", "fuse_diagonal": True, "penalize_diagonal": True},
        167.95173629185342,
    ),
}


def check(samples, joint, tol=1e-4, **problem):
    objective, kkt = judged(samples, joint, **problem)
    assert joint.converged and joint.certificate == "exact" and kkt <= tol
    assert joint.kkt == pytest.approx(
        kkt, abs=0.061 * tol if "local" in str(joint[0].ran) else 1e-11
    )
    assert joint.objective == pytest.approx(objective, rel=1e-9)


@pytest.mark.parametrize("peer", PEERS)
def test_the_objective_is_the_peers(peer, request):
    name, p, alpha, beta, options, objective = PEERS[peer]
    if name == "khan":
        X, labels = (khan := squicx.datasets.khan()).samples.astype(float), khan.labels
        X = X[:, np.sort(np.argsort(-X.var(axis=0), kind="stable")[:p])]
        samples = [X[labels == label] for label in np.unique(labels)]
    else:
        X = np.load(request.getfixturevalue("shared_data") / f"{name}.npz")["X"]
        samples = np.array_split(X[:, :p].astype(float), 5)
    joint = squicx.joint(samples, alpha, beta, standardize=True, tol=1e-6, **options)
    check(samples, joint, 1e-6)
    assert joint.objective == pytest.approx(objective, rel=1e-9)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_each_solver_reaches_the_optimum_in_unequal_units(solver, penalty):
    diagonal = {"penalize_diagonal": True, "fuse_diagonal": penalty != "group"}
    for options in ({}, {"weights": "sample_size", **diagonal}, {"standardize": True}):
        joint = squicx.joint(
            SAMPLES, 0.1, 0.08, penalty=penalty, solver=solver, tol=1e-6, **options
        )
        check(SAMPLES, joint, 1e-6)
        assert joint.n_edges > 10


@pytest.mark.parametrize("penalty", PENALTIES)
def test_on_each_backend_with_threads(penalty, backend):
    options = {"penalty": penalty, "fuse_diagonal": penalty == "fused", "threads": 2}
    joint = squicx.joint(SAMPLES, 0.25, 0.1, backend=backend, **options)
    check(SAMPLES, joint)
    assert {fit.backend for fit in joint.values()} == {backend.name}


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_lanes_give_one_answer_for_any_threads(tol):
    common = np.random.default_rng(0).standard_normal((2, 60, 1))
    samples = [X + 0.8 * own for X, own in zip(planted(330, 60, 2)[0], common, strict=True)]
    one, two = (
        squicx.joint(samples, 0.45, 0.1, standardize=True, threads=t, tol=tol) for t in (1, 2)
    )
    check(samples, two, tol)
    assert two[0].ran["column"] > 300 and two.n_iter < 30
    assert all(abs(one[k].precision - two[k].precision).max() == 0 for k in one)


@pytest.mark.parametrize("storage", ["factor", "local"])
@pytest.mark.parametrize("penalty", ["group", "fused"])
def test_a_sparse_certificate_sees_pairs_that_screening_left_out(storage, penalty, monkeypatch):
    """Both variables correlate with a third but not with each other, which takes an edge."""
    monkeypatch.setattr(routes, "DENSE_UP_TO", 0)
    S = np.kron(np.eye(30), [[1, 0.7, 0.7], [0.7, 1, 0.0], [0.7, 0.0, 1]])
    groups = [squicx.Covariance(S), squicx.Covariance(0.98 * S + 0.02 * np.eye(90))]
    joint = squicx.joint(groups, 0.1, 0.02, penalty=penalty, solver=JointProximal(storage))
    check(None, joint, S=[group.S for group in groups])
    assert joint.n_edges == 90


def test_a_large_chain_stays_sparse():
    samples = np.split(squicx.datasets.chain(3000, 400).samples, 2)
    joint = squicx.joint(samples, 0.2, 0.2, standardize=True, max_memory="60MB")
    assert joint.converged and joint[0].ran["proximal (factor)"] > 2500
    assert 2900 < joint.n_edges < 3100


@pytest.mark.parametrize("penalty", PENALTIES)
def test_screening_finds_exactly_the_components(penalty, monkeypatch):
    monkeypatch.setattr(screening, "_BUNDLE", 1)
    seen, bundles = [], screening.bundles
    monkeypatch.setattr(screening, "bundles", lambda whole: seen.append(bundles(whole)) or seen[0])
    samples = planted(60, 30, 4, own=0.4)[0]
    joint = squicx.joint(samples, 0.45, 0.1, penalty=penalty, standardize=True, tol=1e-7)
    check(samples, joint, 1e-7)
    count, labels = connected_components(sum(abs(fit.precision) for fit in joint.values()))
    screened = np.where(seen[0] > 0, seen[0], -1 - np.arange(60))
    assert 3 < count == len({*screened}) == len({*zip(labels, screened, strict=True)}) < 50


@pytest.mark.parametrize("solver", ["auto", "column", "proximal"])
def test_what_uncouples_the_groups_gives_the_graphical_lasso(solver):
    def is_plain(fit, X, alpha):
        return abs(fit.precision - squicx.glasso(X, alpha, tol=1e-8).precision).max() < 1e-6

    def joint(groups, *penalties, **options):
        return squicx.joint(groups, *penalties, solver=solver, tol=1e-8, **options)

    apart = joint(SAMPLES, 0.1, 0, weights="sample_size")
    assert all(is_plain(apart[k], X, 0.1 * 190 / len(X)) for k, X in enumerate(SAMPLES))
    check(SAMPLES, apart, 1e-8)
    assert is_plain(joint(SAMPLES[:1], 0.2, 5, penalty="fused")[0], SAMPLES[0], 0.2)
    assert is_plain(joint(SAMPLES[:1], 0.2, 0.1)[0], SAMPLES[0], 0.3)


@pytest.mark.parametrize("penalty", ["fused", "ordered"])
def test_a_large_beta_fits_the_pooled_covariance(penalty):
    joint = squicx.joint(SAMPLES, 0.2, 50, penalty=penalty, fuse_diagonal=True, tol=1e-8)
    pooled = squicx.Covariance(np.mean([*map(covariance, SAMPLES)], axis=0))
    assert abs(joint[2].precision - squicx.glasso(pooled, 0.2, tol=1e-8).precision).max() < 1e-6
    assert joint.differences().empty and joint.edges().shared.all()


@pytest.mark.parametrize("solver", ["column", "proximal"])
def test_pairs_with_their_own_alpha(solver):
    alpha = np.full((14, 14), 0.2)
    alpha[0, 1] = alpha[1, 0] = np.inf
    alpha[0, 13] = alpha[13, 0] = 0
    penalty = squicx.Penalty.from_pairs(0.2, {(0, 1): np.inf, (0, 13): 0})
    start = squicx.joint(SAMPLES, 0.05, 0.01)
    joint = squicx.joint(SAMPLES, penalty, 0.01, penalty="fused", solver=solver, start=start)
    check(SAMPLES, joint, alpha=alpha)
    assert start[0].precision[0, 1] != 0 == joint[0].precision[0, 1] != joint[0].precision[0, 13]


def test_fusion_alone_gives_wide_groups_a_minimum_only_if_their_pool_has_one():
    samples = planted(8, 6, 3)[0]
    options = {"penalty": "fused", "fuse_diagonal": True}
    check(samples, squicx.joint(samples, 0, 0.5, **options))
    with pytest.raises(squicx.InputError, match=r"no minimum.*too few samples"):
        squicx.joint([X[:3] for X in samples], 0, 0.5, **options)


def test_an_indefinite_group_is_solved_or_refused():
    S = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    groups = [squicx.Covariance(S), squicx.Covariance(np.eye(3))]
    check(None, squicx.joint(groups, 0.4, 0.1), S=[S, np.eye(3)])
    with pytest.raises(squicx.InputError, match=r"no minimum.*indefinite"):
        squicx.joint(groups, 0.1, 0.1)


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_seconds": 0}])
@pytest.mark.parametrize("solver", ["column", "proximal"])
def test_a_limit_gives_a_flagged_fit_with_its_true_residual(solver, limit):
    with pytest.warns(squicx.ConvergenceWarning, match=next(iter(limit))):
        joint = squicx.joint(SAMPLES, 0.05, 0.05, penalty="fused", solver=solver, tol=1e-9, **limit)
    assert joint.status == next(iter(limit)) and not joint.converged
    assert (joint.objective, joint.kkt) == pytest.approx(judged(SAMPLES, joint))


def test_too_little_memory_is_a_status_or_a_refusal():
    samples = planted(500, 200, 3, own=0)[0]
    with pytest.warns(squicx.ConvergenceWarning, match="dense inverses of .* variables need"):
        joint = squicx.joint(
            samples, 0.25, 0.1, solver="column", standardize=True, max_memory="5MB"
        )
    assert joint.status == "max_memory" and joint.kkt == pytest.approx(judged(samples, joint)[1])
    with pytest.raises(squicx.InputError, match="too small for 500 variables"):
        squicx.joint(samples, 0.001, 0.001, max_memory="5MB")
