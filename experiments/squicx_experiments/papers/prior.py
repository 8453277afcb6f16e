"""A prior graph as a matrix penalty, when the prior has false edges too (thesis Fig. 8.8).

The prior is the true graph with `noise` times as many random entries added as the true matrix has.
Its entries and the diagonal get the penalty `eta`, and all others `alpha`. Two baselines show what
each source gives alone: the best single penalty without a prior, and the prior without any data.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx import datasets
from squicx.protocol.types import Array
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import span
from squicx_experiments.papers import setups
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    cases: list[str]
    recipes: dict[str, setups.Case]
    points: int
    alpha: float
    etas: list[float]
    noises: list[float]


def run(study: Study, settings: Settings) -> None:
    check_at_least(1, points=settings.points)
    if min(settings.noises, default=0) < 0:
        raise squicx.InputError(f"noises must be zero or more, not {min(settings.noises):g}.")
    options, rng = setups.fit_options(study), np.random.default_rng(study.seed)
    for name, case in setups.chosen("case", settings.cases, settings.recipes).items():
        samples, truth = data = case.draw(study.seed)
        study.once(name, _without_prior, study, name, data, case.alphas(settings.points))
        for noise in settings.noises:
            graph = corrupted(truth, noise, rng)
            alone, best = datasets.recovery(graph, truth).f1, 0.0
            for eta in settings.etas:
                penalty = squicx.Penalty(settings.alpha, eta * graph)
                row = study.once((name, noise, eta), _scores, samples, penalty, truth, options)
                study.add(case=name, noise=noise, eta=eta, **row, prior_alone_f1=alone)
                study.converged &= row["status"] == "ok"
                best = max(best, row["f1"])
            study.summary[f"{name}_noise_{noise:g}_best_f1"] = best
            study.summary[f"{name}_noise_{noise:g}_prior_alone_f1"] = alone


def _without_prior(study: Study, name: str, data: datasets.Synthetic, alphas: list[float]) -> None:
    fits = squicx.path(data.samples, alphas, **setups.fit_options(study))
    scores = (datasets.recovery(fit, data.precision).f1 for fit in fits)
    study.summary[f"{name}_no_prior_f1"] = max(scores)
    study.converged &= all(fit.converged for fit in fits)


def _scores(
    samples: Array, penalty: squicx.Penalty, truth: sp.csr_array, options: dict[str, Any]
) -> dict[str, Any]:
    return setups.scores(squicx.glasso(samples, penalty, **options), truth)


def corrupted(truth: sp.csr_array, noise: float, rng: np.random.Generator) -> sp.csr_array:
    """Ones on the true pattern, and on about `noise * truth.nnz` more entries."""
    rows, cols = rng.integers(truth.shape[0], size=(2, round(noise * truth.nnz / 2)))
    added = sp.csr_array((np.ones(len(rows)), (rows, cols)), shape=truth.shape)
    return (abs(truth) + added + added.T).sign()


def draw(study: Study, settings: Settings) -> None:
    caption = "F-score against the penalty on the prior. Dashed: the best without a prior."
    what = {"x": "eta", "y": "f1", "by": "noise", "panels": "case", "ylabel": "F-score"}
    what["xlabel"] = "eta, the penalty on the prior"
    if figure := study.plot("f1", caption, **what):
        for axes, case in zip(figure.axes, study.table()["case"].unique(), strict=True):
            axes.axhline(study.summary[f"{case}_no_prior_f1"], color="0.3", linestyle="--")
            axes.set_ylim(-0.03, 1.03)
        table = study.table()
        best = table.loc[table.groupby(["case", "noise"], sort=False)["f1"].idxmax()]
        best = best[["case", "noise", "eta", "f1", "prior_alone_f1"]]
        best["no_prior_f1"] = [study.summary[f"{case}_no_prior_f1"] for case in best["case"]]
        study.conclude(
            f"At its best penalty, the prior beats the best fit without one in "
            f"{(best['f1'] > best['no_prior_f1']).sum()} of {len(best)} settings. The F-score "
            f"changes by {span(best['f1'] - best['no_prior_f1'])}.",
            best,
        )
