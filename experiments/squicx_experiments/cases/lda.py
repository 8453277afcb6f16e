"""Linear discriminant analysis with a sparse precision matrix (block SQUIC paper, 6.2).

Each stratified split fits every classifier, and chooses its settings, on the training rows alone.
The F-score is the mean over classes. khan and nakayama stand in for the paper's tumours.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import f1_score
from sklearn.model_selection import StratifiedKFold, StratifiedShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from squicx import InputError
from squicx.estimators import SparseLDA
from squicx.protocol.types import Array
from squicx_experiments import plots, stopwatch
from squicx_experiments.cases import inputs
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import listed
from squicx_experiments.study import Study
from squicx_experiments.workloads import real_data

_SCORES = {"accuracy": "accuracy", "f_score": "F-score"}
_PASSED_ON = ("max_iter", "penalize_diagonal", "solver", "backend", "threads")


@dataclass(frozen=True)
class Settings:
    sets: list[str]
    logged: list[str]
    splits: int
    test_share: float
    scales: list[float]
    folds: int
    tols: list[float]

    def __post_init__(self) -> None:
        check_at_least(1, splits=self.splits)
        check_at_least(2, folds=self.folds)
        if not (self.scales and self.tols):
            raise InputError("scales and tols each need at least one value.")


class DiagonalLDA:
    """The same rule as if the variables were independent within a class."""

    def fit(self, samples: Array, labels: Array) -> "DiagonalLDA":
        self.classes, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        means = np.array([samples[codes == k].mean(axis=0) for k in range(len(counts))])
        variances = (samples - means[codes]).var(axis=0)
        varies = variances > np.finfo(float).eps * samples.var(axis=0)
        self.weights = means / np.where(varies & (np.ptp(samples, axis=0) > 0), variances, np.inf)
        self.offsets = np.log(counts) - (self.weights * means).sum(axis=1) / 2
        return self

    def predict(self, samples: Array) -> Array:
        return self.classes[(samples @ self.weights.T + self.offsets).argmax(axis=1)]


def run(study: Study, settings: Settings) -> None:
    options = inputs.options(study, *_PASSED_ON)
    stopwatch.load(options["backend"])
    for name, samples, labels in _data_sets(study, settings):
        for split, (train, test) in enumerate(split_rows(labels, settings, study.seed)):
            parts = (samples[train], labels[train]), (samples[test], labels[test])
            for row in study.once((name, split), _scored, *parts, settings, options):
                study.add(data=name, split=split, **row)
                study.converged &= row.get("converged", True)


def _scored(
    train: tuple[Array, Array],
    test: tuple[Array, Array],
    settings: Settings,
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    rows, (samples, labels) = [], test
    for facts, model in trained(*train, settings, options):
        predicted = model.predict(samples)
        f_score = f1_score(labels, predicted, average="macro", zero_division=0)
        rows.append({"accuracy": np.mean(predicted == labels), "f_score": f_score, **facts})
    return rows


def _data_sets(study: Study, settings: Settings) -> Iterator[tuple[str, Array, Array]]:
    if name := inputs.own_name(study):
        data = study.data()
        yield name, inputs.complete(data.samples, name), _classes(data.labels, name)
        return
    inputs.check_available(settings.sets)
    for name in settings.sets:
        arrays = real_data(name)
        samples = inputs.complete(arrays["X"], name)
        labels = _classes(arrays.get("labels"), name)
        yield name, np.log2(1 + samples) if name in settings.logged else samples, labels


def _classes(labels: Any, name: str) -> Array:
    if labels is None:
        raise InputError(f"{name} has no classes. Name their column with dataset.labels=NAME.")
    return np.asarray(labels).astype(str)


def split_rows(labels: Array, settings: Settings, seed: int) -> list[tuple[Array, Array]]:
    splitter = StratifiedShuffleSplit(
        settings.splits, test_size=settings.test_share, random_state=seed
    )
    try:
        return list(splitter.split(labels, labels))
    except ValueError as error:
        raise InputError(
            f"The rows cannot be split by class with test_share={settings.test_share}: {error}"
        ) from error


def trained(
    samples: Array, labels: Array, settings: Settings, options: dict[str, Any]
) -> Iterator[tuple[dict[str, Any], Any]]:
    """Every classifier, and the facts of its fit. No test row comes in here."""
    n, p = samples.shape
    alphas = [scale * math.sqrt(math.log(p) / n) for scale in settings.scales]
    alpha = _best_alpha(samples, labels, alphas, settings.folds, options)
    for tol in settings.tols:
        timing = stopwatch.timed(partial(SparseLDA(alpha, tol=tol, **options).fit, samples, labels))
        model, fit = timing.result, timing.result.fit_
        facts = {"method": "sparse LDA", "tol": tol, "alpha": alpha, "degree": 2 * fit.n_edges / p}
        facts |= {"backend": fit.backend, "kkt": fit.kkt, "converged": fit.converged}
        yield facts | timing.row(), model
    yield {"method": "diagonal LDA"}, DiagonalLDA().fit(samples, labels)
    ridge = make_pipeline(StandardScaler(), RidgeClassifierCV(p * np.logspace(-3, 1, 9)))
    yield {"method": "ridge"}, ridge.fit(samples, labels)


def _best_alpha(
    samples: Array, labels: Array, alphas: list[float], folds: int, options: dict[str, Any]
) -> float:
    """The most accurate in cross-validation, and of equals the sparsest."""
    if len(alphas) == 1:
        return alphas[0]

    def accuracy(alpha: float) -> float:
        model, splitter = SparseLDA(alpha, **options), StratifiedKFold(folds)
        return cross_val_score(model, samples, labels, cv=splitter, error_score="raise").mean()

    return max(sorted(alphas, reverse=True), key=accuracy)


def draw(study: Study, settings: Settings) -> None:
    table = study.table()
    groups = dict(list(table.groupby("data", sort=False)))
    study.summary["means"] = [
        {"data": name} | mean for name, rows in groups.items() for mean in _means(rows, settings)
    ]
    caption = "Mean scores on the test rows, with one standard error over the splits."
    figure = study.figure("scores", caption, figsize=(8.5, 0.6 + 2.9 * len(groups)))
    panels = figure.subplots(len(groups), len(_SCORES), squeeze=False)
    for (name, rows), row_of_panels in zip(groups.items(), panels, strict=True):
        for (score, words), axes in zip(_SCORES.items(), row_of_panels, strict=True):
            _draw_score(axes, rows, score, settings)
            axes.set(xlabel="tolerance", ylabel=words)
            axes.set_title(f"{name}: {words}", fontsize="medium", parse_math=False)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    study.plot("time", "Time for one fit.", x="tol", y="seconds", by="data", log="xy")
    means = study.summary["means"]
    study.conclude(
        " ".join(_sentence(name, means) for name in groups), means, repeats=settings.splits
    )


def _means(rows: Any, settings: Settings) -> Iterator[dict[str, Any]]:
    diagonal = rows[rows.method == "diagonal LDA"].set_index("split").accuracy
    for (method, tol), part in rows.groupby(["method", "tol"], sort=False, dropna=False):
        mean = {"method": method} | part[list(_SCORES)].mean().to_dict()
        if not math.isnan(tol):
            mean |= {"tol": tol, "degree": part.degree.mean(), "seconds": part.seconds.median()}
        gains = (part.set_index("split").accuracy - diagonal).dropna()
        if method != "diagonal LDA" and len(gains) > 1:
            mean |= {"gain": gains.mean(), "gain_error": _error(gains, settings)}
        yield mean


def _error(scores: Any, settings: Settings) -> float:
    """Splits share rows, so the plain standard error is too small (Nadeau and Bengio 2003)."""
    overlap = settings.test_share / (1 - settings.test_share)
    return math.sqrt(scores.var() * (1 / len(scores) + overlap))


def _sentence(name: str, means: list[dict[str, Any]]) -> str:
    own = [mean for mean in means if mean["data"] == name]
    # Of the tolerances, the tightest stands for sparse LDA.
    last = {mean["method"]: mean for mean in sorted(own, key=lambda mean: -mean.get("tol", 0))}
    scores = listed(f"{mean['accuracy']:.3f} for {method}" for method, mean in last.items())
    return f"On {name}, the accuracy is {scores}."


def _draw_score(axes: Any, rows: Any, score: str, settings: Settings) -> None:
    by_tol = rows.groupby("tol")[score]
    means, errors = by_tol.mean(), by_tol.agg(partial(_error, settings=settings))
    axes.errorbar(
        means.index, means.to_numpy(), errors.to_numpy(), fmt="o-", capsize=3, label="sparse LDA"
    )
    plots.log_axis(axes, "x", means.index.tolist())
    for method, style, colour in (("diagonal LDA", "--", "C1"), ("ridge", ":", "C2")):
        level = rows[rows.method == method][score].mean()
        axes.axhline(level, linestyle=style, color=colour, label=method)
    low, high = axes.get_ylim()
    # A narrower range would make one test row look like an effect.
    axes.set_ylim(low - 0.02, high + 0.02)
    axes.invert_xaxis()
    axes.spines[["top", "right"]].set_visible(False)
