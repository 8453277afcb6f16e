"""The latent benchmark's judge, and how it follows a peer."""

import os

import pytest

import judges
import squicx
from squicx_experiments.benchmarks import latent_peers
from studies import run_study

# In regain's place: the three-block ADMM, under the names that the script watches.
STAND_IN = """
import numpy as np

def soft_thresholding(A, level):
    return A - A.clip(-level, level)

def prox_trace_indicator(A, level):
    values, vectors = np.linalg.eigh(A)
    return vectors * (values - level).clip(0) @ vectors.T

def latent_graphical_lasso(S, alpha, tau, max_iter, **_):
    T, L, U = np.zeros((3, *S.shape))
    for _ in range(max_iter):
        values, vectors = np.linalg.eigh(T - L - U - S)
        R = vectors * (values + np.sqrt(values**2 + 4)) / 2 @ vectors.T
        T = soft_thresholding(R + L + U, alpha)
        L = prox_trace_indicator(T - R - U, tau)
        U = U + R - T + L
"""


def test_the_judge_gives_the_true_residual():
    S = latent_peers.correlations(latent_peers.WORKLOADS["nitime_roi"])
    fit = squicx.latent(squicx.Covariance(S), 0.1, mu=0.5)
    for low_rank in (fit.low_rank, fit.low_rank[:, :-1]):
        T, L = fit.precision.toarray(), low_rank @ low_rank.T
        expected = judges.latent(S, T, fit, low_rank)
        assert latent_peers.kkt(S, T, L, 0.1, 0.5) == pytest.approx(expected)


def test_a_peer_is_stopped_at_the_target(tmp_path, monkeypatch):
    (package := tmp_path / "site/regain/covariance").mkdir(parents=True)
    (package / "latent_graphical_lasso_.py").write_text(STAND_IN)
    (record := tmp_path / "site/regain-0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: regain\nVersion: 0\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    results = run_study("latent_peers", tmp_path, "peers=[regain]", "target=0.05")
    ours, peer = (row for _, row in results.table.iterrows())
    assert (peer.status, ours.status) == ("ok", "ok") and 0.03 < peer.kkt <= 0.05
    assert results.summary["least_speedup"] == pytest.approx(peer.seconds / ours.seconds)
