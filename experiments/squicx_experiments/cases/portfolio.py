"""Minimum-variance portfolios on rolling windows, judged on the days that follow each window.

The weights are the precision matrix times a vector of ones, scaled to sum to one, so short sales
are allowed. They are restored every day until the next window ends, and trading costs nothing.
Each penalty, number of factors and shrinkage is chosen within its own window.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import squicx
from squicx import InputError, registry
from squicx.io.atomic import write_csv
from squicx.protocol.types import Array
from squicx_experiments import plots, stopwatch
from squicx_experiments.cases import inputs
from squicx_experiments.checks import check_at_least, check_known
from squicx_experiments.findings import columns
from squicx_experiments.study import Study
from squicx_experiments.workloads import real_data

_PASSED_ON = ("tol", "max_iter", "backend", "threads", "standardize", "correlation")
# For each of ours: its criterion, and whether it has hidden factors.
_OURS = {
    "ebic": ("ebic", False),
    "time_cv": ("time_cv", False),
    "latent": ("ebic", True),
    "latent_time_cv": ("time_cv", True),
}
ESTIMATORS = ("equal", "ledoit_wolf", *_OURS)
_SECTOR_SIZE = 10


@dataclass(frozen=True)
class Settings:
    sets: list[str]
    estimators: list[str]
    window: int
    hold: int
    periods: int | None
    assets: int | None
    rank: int | None
    split: float | None
    rows_per_year: float

    def __post_init__(self) -> None:
        check_known("estimator", self.estimators, ESTIMATORS)
        check_at_least(1, estimators=len(self.estimators), rows_per_year=self.rows_per_year)
        check_at_least(12, window=self.window)
        check_at_least(2, hold=self.hold)
        for name, least in (("periods", 1), ("assets", 2), ("rank", 0)):
            if (value := getattr(self, name)) is not None:
                check_at_least(least, **{name: value})
        if self.split is not None and not self.split > 0:
            raise InputError(f"split is the size of a return, above 0, not {self.split}.")


def run(study: Study, settings: Settings) -> None:
    options, daily = inputs.options(study, *_PASSED_ON), []
    if not registry.look_up("correlation", options["correlation"]).has_units:
        raise InputError(
            f"correlation={options['correlation']} has no variances, which a portfolio needs."
        )
    stopwatch.load(options["backend"])
    for name, returns in _data_sets(study, settings):
        for first in starts(returns, name, settings):
            for estimator in settings.estimators:
                key, how = (name, first, estimator), (returns, first, estimator, settings, options)
                row = study.once(key, _period, *how)
                daily += [(name, estimator, *day) for day in enumerate(row["earned"], first)]
                facts = {key: value for key, value in row.items() if key != "earned"}
                study.add(data=name, first_day=first, estimator=estimator, **facts)
                study.converged &= row.get("converged", True)
    table = zip(("data", "estimator", "day", "return"), zip(*daily, strict=True), strict=True)
    study.files["returns.csv"] = partial(
        write_csv, {name: np.array(column, dtype=type(column[0])) for name, column in table}
    )


def planted(days: int, assets: int, seed: int) -> Array:
    """Daily returns with a market, sectors, and a link from each asset to the next."""
    random = np.random.default_rng(seed)
    sector = np.arange(assets) // _SECTOR_SIZE
    market = np.outer(random.standard_normal(days), random.uniform(0.4, 1.6, assets))
    sectors = random.standard_normal((days, sector[-1] + 1))[:, sector]
    own = squicx.datasets.chain(assets, days, seed=seed).samples
    own = own * random.uniform(0.6, 1.4, assets)
    return 0.01 * (market + 0.5 * sectors + own)


def _data_sets(study: Study, settings: Settings) -> Iterator[tuple[str, Array]]:
    if name := inputs.own_name(study):
        if np.ndim(samples := study.data().samples) != 2:
            raise InputError(f"{name} is a covariance matrix, but this study needs the returns.")
        yield name, np.asarray(samples, float)[:, : settings.assets]
        return
    inputs.check_available([name for name in settings.sets if name != "planted"])
    if not settings.sets:
        raise InputError("sets is empty. Name one, or give a file of returns.")
    for name in settings.sets:
        if name == "planted":
            days = settings.window + settings.hold * (settings.periods or 4)
            yield name, planted(days, settings.assets or 40, study.seed)
        else:
            yield name, real_data(name)["X"].astype(float)[:, : settings.assets]


def starts(returns: Array, name: str, settings: Settings) -> range:
    """The first day of each period. The last period ends with the last row."""
    possible = (len(returns) - settings.window) // settings.hold
    if possible < (count := settings.periods or max(possible, 1)):
        raise InputError(
            f"{name} has {len(returns)} rows, but window={settings.window} and {count} periods of "
            f"hold={settings.hold} need {settings.window + count * settings.hold}. Lower one."
        )
    if not (returns < 0).any():
        raise InputError(
            f"{name} has no negative value, so it seems to hold prices. "
            "Add dataset.transform=returns."
        )
    return range(len(returns) - count * settings.hold, len(returns), settings.hold)


def _period(
    returns: Array, first: int, estimator: str, settings: Settings, options: dict[str, Any]
) -> dict[str, Any]:
    timing = stopwatch.timed(
        partial(weights_at, returns, first, estimator, settings, options), retries=0
    )
    weights, facts = timing.result
    held = _without_splits(returns[first : first + settings.hold], settings.split)
    earned = np.where(np.isfinite(held), held, 0) @ weights
    return {
        "volatility": 100 * math.sqrt(settings.rows_per_year * np.mean(earned**2)),
        "gross": np.abs(weights).sum(),
        **facts,
        **columns([timing.row()], "seconds compile_seconds")[0],
        "earned": earned.tolist(),
    }


def weights_at(
    returns: Array, first: int, estimator: str, settings: Settings, options: dict[str, Any]
) -> tuple[Array, dict[str, Any]]:
    """The portfolio that is held from row `first` on, from the window before that row alone.

    It leaves out the assets that have a gap in the window, or that do not move in it.
    """
    past = _without_splits(returns[first - settings.window : first], settings.split)
    is_held = np.isfinite(past).all(axis=0) & (past != past[0]).any(axis=0)
    if np.count_nonzero(is_held) < 2:
        raise InputError(
            f"Fewer than two assets move and have no gap in the {settings.window} rows before row "
            f"{first + 1}. Fill the gaps, or use a shorter window."
        )
    sums, facts = _row_sums(past[:, is_held], estimator, settings.rank, options)
    weights = np.zeros(len(is_held))
    weights[is_held] = sums / sums.sum()
    return weights, {"assets": int(is_held.sum())} | facts


def _without_splits(returns: Array, split: float | None) -> Array:
    """A rule for each value by itself, so that it carries nothing from one row to another."""
    return returns if split is None else np.where(np.abs(returns) > split, 0.0, returns)


def _row_sums(
    past: Array, estimator: str, rank: int | None, options: dict[str, Any]
) -> tuple[Array, dict[str, Any]]:
    """Those of the estimator's precision matrix, and what it chose."""
    ones = np.ones(past.shape[1])
    if estimator == "equal":
        return ones, {}
    if estimator == "ledoit_wolf":
        from sklearn.covariance import ledoit_wolf

        return np.linalg.solve(ledoit_wolf(past)[0], ones), {}
    criterion, has_factors = _OURS[estimator]
    method: Any = "glasso"
    with warnings.catch_warnings():
        # Chance edges do a portfolio no harm, and the row says whether the fit converged.
        warnings.simplefilter("ignore", squicx.DataWarning)
        warnings.simplefilter("ignore", squicx.ConvergenceWarning)
        if has_factors:
            counted = squicx.latent(past, math.inf, **options).rank if rank is None else rank
            method = squicx.Latent(rank=counted)
        fit = squicx.select(past, criterion, method=method, **options).fit
    facts = {"alpha": fit.alpha, "edges": fit.n_edges, "backend": fit.backend}
    facts |= {"rank": fit.rank} if has_factors else {}
    return fit.marginal_precision @ ones, facts | {"converged": fit.converged}


def draw(study: Study, settings: Settings) -> None:
    rows, table, verdicts = study.table(), [], []
    for name, of_data in rows.groupby("data", sort=False):
        by_period = of_data.pivot(index="first_day", columns="estimator", values="volatility")
        by_period = by_period.dropna()
        overall = (by_period**2).mean() ** 0.5
        for estimator, own in of_data.groupby("estimator", sort=False):
            line = {"data": name, "estimator": estimator, "volatility": overall[estimator]}
            if "ledoit_wolf" in by_period and estimator != "ledoit_wolf":
                wins = (by_period[estimator] < by_period["ledoit_wolf"]).sum()
                line["periods_under_ledoit_wolf"] = f"{wins} of {len(by_period)}"
            means = own.reindex(columns=["gross", "edges", "rank"]).mean().dropna()
            table.append(line | means.to_dict())
        figures = ", ".join(
            f"{value:.1f}% by {key}" for key, value in overall.sort_values().items()
        )
        verdicts.append(f"On {name}, yearly volatility out of sample was {figures}.")
    study.summary["volatilities"] = table
    study.conclude(" ".join(verdicts), table, repeats=int(rows.first_day.nunique()))
    figure = study.figure("volatility", "Yearly volatility in each period, out of sample.")
    labels = {"xlabel": "first day of the period", "ylabel": "volatility (%)"}
    plots.lines(
        figure, rows, x="first_day", y="volatility", by="estimator", panels="data", **labels
    )
