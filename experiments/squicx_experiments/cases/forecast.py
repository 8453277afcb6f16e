"""The direction of the next day's returns, by a rolling regression (block SQUIC paper, 6.1).

The hit rate is the share of price moves whose direction was forecast. The gain is the mean return
of buying or selling each asset as forecast, in basis points and before costs. Assets move together,
so standard errors are taken over days. Stocks stand in for the paper's options.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from squicx import InputError
from squicx.protocol.types import Array
from squicx_experiments import stopwatch
from squicx_experiments.cases import inputs, lagged
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import columns
from squicx_experiments.study import Study
from squicx_experiments.workloads import real_data

_PASSED_ON = ("tol", "max_iter", "penalize_diagonal", "solver", "backend", "threads")
_CHANCE = {"hit_rate": 0.5, "gain": 0.0}
_AXIS_LABELS = {"hit_rate": "hit rate", "gain": "gain a day (basis points)"}
# The best of several penalties is judged, so two standard errors would be too few.
_CLEAR_ERRORS = 3


@dataclass(frozen=True)
class Settings:
    sets: list[str]
    window: int
    days: int
    alphas: list[float]
    assets: int
    lag: float

    def __post_init__(self) -> None:
        check_at_least(2, window=self.window, days=self.days)
        check_at_least(3, assets=self.assets)
        if not abs(self.lag) < 1:
            raise InputError(f"lag is a correlation between -1 and 1, not {self.lag}.")


def run(study: Study, settings: Settings) -> None:
    options = inputs.options(study, *_PASSED_ON)
    stopwatch.load(options["backend"])
    for name, returns in _data_sets(study, settings):
        _check_returns(returns, name, settings)
        for day in range(len(returns) - settings.days, len(returns)):
            for row in study.once(
                (name, day), _scored, returns, day, settings, options, study.seed
            ):
                study.add(data=name, day=day, **row)
                study.converged &= row.get("converged", True)


def _scored(
    returns: Array, day: int, settings: Settings, options: dict[str, Any], seed: int
) -> list[dict[str, Any]]:
    found = _of_one_day(returns, day, settings, options, seed)
    return [scores(forecast, returns[day]) | facts for facts, forecast in found]


def _data_sets(study: Study, settings: Settings) -> Iterator[tuple[str, Array]]:
    if name := inputs.own_name(study):
        yield name, inputs.complete(study.data().samples, name)
        return
    inputs.check_available([name for name in settings.sets if name != "planted"])
    for name in settings.sets:
        if name == "planted":
            study.summary["best_planted_hit_rate"] = lagged.best_hit_rate(settings.lag)
            days = settings.window + 1 + settings.days
            yield name, lagged.planted(days, settings.assets, settings.lag, study.seed)
        else:
            yield name, inputs.complete(real_data(name)["X"], name)


def _check_returns(returns: Array, name: str, settings: Settings) -> None:
    if len(returns) < (needed := settings.window + 1 + settings.days):
        raise InputError(
            f"{name} has {len(returns)} rows, but window={settings.window} and "
            f"days={settings.days} need {needed}. Lower one of them."
        )
    if (returns >= 0).all():
        raise InputError(
            f"{name} has no negative value, so it seems to hold prices. "
            "Add dataset.transform=returns."
        )


def rolling(
    returns: Array, settings: Settings, options: dict[str, Any], seed: int
) -> Iterator[tuple[int, dict[str, Any], Array]]:
    """Each method's forecast of each of the last rows, from the rows before that one alone."""
    for day in range(len(returns) - settings.days, len(returns)):
        for facts, forecast in _of_one_day(returns, day, settings, options, seed):
            yield day, facts, forecast


def _of_one_day(
    returns: Array, day: int, settings: Settings, options: dict[str, Any], seed: int
) -> Iterator[tuple[dict[str, Any], Array]]:
    past = returns[day - settings.window - 1 : day]
    timing = stopwatch.timed(partial(lagged.forecasts, past, settings.alphas, **options))
    loading = timing.compile_seconds
    for alpha, (forecast, fit) in timing.result.items():
        facts: dict[str, Any] = {"method": "diagonal" if alpha is None else f"alpha {alpha:g}"}
        if fit is not None:
            degree = 2 * fit.n_edges / len(fit.names)
            facts |= {"alpha": alpha, "degree": degree, "converged": fit.converged}
            facts |= {"backend": fit.backend, "seconds": fit.timings["total"]}
            facts["compile_seconds"], loading = loading, 0.0
        yield facts, forecast
    yield {"method": "as yesterday"}, past[-1]
    yield {"method": "always up"}, np.ones(past.shape[1])
    # One stream of tosses for all days, wherever the run begins.
    days_so_far = day - (len(returns) - settings.days) + 1
    tosses = np.random.default_rng(seed).choice([-1.0, 1.0], (days_so_far, past.shape[1]))
    yield {"method": "coin"}, tosses[-1]


def scores(forecast: Array, outcome: Array) -> dict[str, float]:
    """A price that did not move is left out, and a forecast of zero is half a hit."""
    side, moved = np.sign(forecast), outcome != 0
    agreement = np.mean(side[moved] * np.sign(outcome[moved])) if moved.any() else np.nan
    return {"hit_rate": (1 + agreement) / 2, "gain": 1e4 * np.mean(side * outcome)}


def draw(study: Study, settings: Settings) -> None:
    groups = dict(list(study.table().groupby("data", sort=False)))
    caption = "Means over the days, with two standard errors. The dashed line is chance."
    figure = study.figure("scores", caption, figsize=(8.0, 0.6 + 2.8 * len(groups)))
    panels = figure.subplots(len(groups), len(_CHANCE), squeeze=False, sharey="row")
    study.summary["means"], verdicts = [], []
    for (name, rows), row_of_panels in zip(groups.items(), panels, strict=True):
        means = _means(rows)
        study.summary["means"] += [
            {"data": name} | mean.dropna().to_dict() for _, mean in means.reset_index().iterrows()
        ]
        verdicts.append(_verdict(name, means))
        for (score, chance), axes in zip(_CHANCE.items(), row_of_panels, strict=True):
            axes.errorbar(
                means[score], means.index, xerr=2 * means[f"{score}_error"], fmt="o", capsize=3
            )
            axes.axvline(chance, linestyle="--", color="grey")
            axes.set_xlabel(_AXIS_LABELS[score])
            axes.set_title(
                f"{name}: {score.replace('_', ' ')}", fontsize="medium", parse_math=False
            )
            axes.spines[["top", "right"]].set_visible(False)
        row_of_panels[0].invert_yaxis()
    shown = "data method hit_rate hit_rate_error gain gain_error worst_gain degree"
    study.conclude(
        " ".join(verdicts), columns(study.summary["means"], shown), repeats=settings.days
    )


def _means(rows: Any) -> Any:
    by_method = rows.reindex(columns=["method", *_CHANCE, "degree", "seconds"]).groupby(
        "method", sort=False
    )
    means = by_method.mean().join(by_method[list(_CHANCE)].sem(), rsuffix="_error")
    return means.assign(worst_gain=by_method.gain.min())


def _verdict(name: str, means: Any) -> str:
    regressions = means[means.index.str.match("alpha|diagonal")]
    method = regressions.hit_rate.fillna(0).idxmax()
    best = regressions.loc[method]
    is_clear = best.hit_rate - _CHANCE["hit_rate"] > _CLEAR_ERRORS * best.hit_rate_error
    return (
        f"On {name}, the regression does {'better' if is_clear else 'no better'} than chance. Its "
        f"best hit rate is {best.hit_rate:.3f} ({method}), and a lead counts from "
        f"{_CLEAR_ERRORS} standard errors of {best.hit_rate_error:.3f}."
    )
