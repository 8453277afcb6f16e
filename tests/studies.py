"""Run a study as its users do, but in this process and at smoke size."""

import json
import math
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from squicx.cli import main
from squicx_experiments import isolation, stopwatch, workloads

MEASURE = isolation.measure


class Results(NamedTuple):
    table: pd.DataFrame
    summary: dict
    out: Path


def sklearn_graph(samples, alpha, penalize_diagonal=True):
    """Whether each pair is an edge of scikit-learn's answer, on the correlations."""
    from sklearn.covariance import graphical_lasso

    S = np.corrcoef(samples.T)
    if penalize_diagonal:
        S += alpha * np.eye(len(S))
    return graphical_lasso(S, alpha, tol=1e-8, enet_tol=1e-11)[1][np.triu_indices(len(S), 1)] != 0


def sklearn_edges(samples, alpha):
    return sklearn_graph(samples, alpha).sum()


def measure_here(work, *args, prepare=None, ranks=1, **limits):
    """`isolation.measure` without its process and its limits, unless those are the point."""
    if ranks > 1 or (limits["max_seconds"] or math.inf) < 10:
        return MEASURE(work, *args, prepare=prepare, ranks=ranks, **limits)
    timing = stopwatch.timed(partial(work, *([prepare()] if prepare else []), *args), retries=0)
    return {"status": "ok", **timing.row(), "peak_gb": 1.0, **timing.result}


@contextmanager
def hurried(is_isolated=False):
    """Starting processes, repeating brief fits and drawing vectors take most of a smoke run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("squicx.report.study.FIGURE_FORMATS", ("png",))
        patch.setattr(stopwatch, "_MOST_REPEATS", 2)
        patch.setattr(workloads, "_RATE_SIZE", 256)
        if not is_isolated:
            patch.setattr(isolation, "measure", measure_here)
        yield


def run_study(name, tmp_path, *overrides, status=0, is_isolated=False):
    """`run_study("peers", tmp_path, "repeats=1")`, checked for its exit status and its files.

    Only with `is_isolated` does each measurement get a process of its own.
    """
    out = tmp_path / name
    with hurried(is_isolated):
        assert main([f"+experiment={name}", "size=smoke", f"out={out}", *overrides]) == status
    assert (out / "report.html").is_file() and (out / "config.yaml").is_file()
    summary = json.loads((out / "summary.json").read_text())
    return Results(pd.read_csv(out / "results.csv"), summary, out)
