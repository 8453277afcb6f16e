"""How near squicx comes to what the machine allows, on very large, dense and tiny problems.

The limit is the time of one triangle of the float32 product X'X, at the rate that numpy reaches
right after the fit. `ratio` is squicx's time over that. Each case runs in its own process:
`peak_gb` is all of its memory, samples included, and `fit_gb` is what the fit added.
"""

from dataclasses import dataclass
from typing import Any

from squicx import InputError
from squicx_experiments import plots, workloads
from squicx_experiments.benchmarks.timing import parse_case, time_squicx
from squicx_experiments.findings import columns, fewest_repeats, span
from squicx_experiments.study import Study


@dataclass(frozen=True)
class Settings:
    cases: list[str]
    growth: list[tuple[str, str]]
    repeats: int


def run(study: Study, settings: Settings) -> None:
    if settings.repeats < 1:
        raise InputError(f"repeats must be 1 or more, not {settings.repeats}.")
    for case, (name, alpha, own) in {case: parse_case(case) for case in settings.cases}.items():
        if reason := workloads.why_missing(name):
            study.add(case=case, alpha=alpha, status="skipped", detail=reason)
            continue
        row = time_squicx(study, name, alpha, settings.repeats, **own)
        if "p" in row:
            shape = row["n"], row["p"], study.config.threads
            limit = study.once(("limit", case), workloads.limit_seconds, *shape)
            row |= {"limit_seconds": limit, "ratio": row["seconds"] / limit}
        study.add(case=case, alpha=alpha, **row)
        study.converged &= row["status"] == "ok"


def draw(study: Study, settings: Settings) -> None:
    solved = {row["case"]: row for row in study.rows if row["status"] == "ok"}
    for small, large in settings.growth:
        if small in solved and large in solved:
            factors = _growth(solved[small], solved[large])
            study.summary.setdefault("growth", {})[f"{small} to {large}"] = factors
            listed = ", ".join(f"{name.replace('_', ' ')} {f:.1f}" for name, f in factors.items())
            study.notes.append(f"From {small} to {large}, the factors of growth are: {listed}.")
    if solved:
        _draw_times(study, solved)
        ratios = span(row["ratio"] for row in solved.values())
        shown = columns(study.rows, "case status p edges seconds limit_seconds ratio peak_gb")
        said = f"A whole fit takes {ratios} times as long as the bare product X'X."
        study.conclude(said, shown, repeats=fewest_repeats(solved.values()))


def _growth(small: dict[str, Any], large: dict[str, Any]) -> dict[str, float]:
    def amounts(row: dict[str, Any]) -> dict[str, float | None]:
        return {
            "edges": row["edges"],
            "time_after_covariance": row["seconds"] - row["covariance_seconds"],
            "peak_memory": row["peak_gb"],
            "fit_memory": row["fit_gb"],
        }

    before, after = amounts(small), amounts(large)
    return {
        name: (after[name] or 0) / first for name, first in before.items() if first and first > 0
    }


def _draw_times(study: Study, rows: dict[str, dict[str, Any]]) -> None:
    caption = "Each case's time beside its limit. A bar is the range of the repeats."
    axes = study.figure("times", caption, figsize=(6.4, 1.8 + 0.35 * len(rows))).add_subplot()
    for column, label, marker in (
        ("limit_seconds", "limit", "d"),
        ("covariance_seconds", "preparing and covariance", "x"),
        ("seconds", "whole fit", "o"),
    ):
        plots.dots(axes, rows, column, fmt=marker, label=label)
    axes.set_xlabel("seconds")
    plots.log_axis(axes, "x")
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)
