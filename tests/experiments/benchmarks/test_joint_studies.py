import numpy as np
import pytest

import squicx
from joint_optimality import violation
from squicx_experiments.benchmarks import joint_peers
from studies import run_study


@pytest.mark.parametrize("penalty", ["group", "ordered"])
def test_the_judge_gives_the_true_residual(penalty):
    S = joint_peers.correlations(joint_peers.WORKLOADS["khan30"])
    fit = squicx.joint([*map(squicx.Covariance, S)], 0.3, 0.1, penalty=penalty)
    T, is_pair = np.array([own.precision.toarray() for own in fit.values()]), 1 - np.eye(30)
    for alpha, beta in ((0.3, 0.1), (0.25, 0.1), (0.3, 0.13)):
        terms = np.linalg.inv(T) - S, np.ones(S.shape), alpha * is_pair, beta * is_pair
        expected = violation(T, *terms, penalty)
        assert joint_peers.kkt(S, T, penalty, alpha, beta) == pytest.approx(expected, abs=1e-12)


def test_a_chain_with_many_rows_is_recovered_by_all(tmp_path):
    table, summary, _ = run_study("joint_recovery", tmp_path, "n=2000", "lacking=[0]")
    assert table.fit.tolist() == ["separate", "group", "fused"] and (table.f1 == 1).all()
    assert summary["headline"][0]["fused"] == 1
