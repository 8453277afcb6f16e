"""How near squicx comes to what the machine allows, on very large, dense and tiny problems.

The limit is the time of one triangle of the float32 product X'X, at the rate that numpy reaches
right after the fit. `ratio` is squicx's time over that. Each case runs in its own process:
`peak_gb` is all of its memory, samples included, and `fit_gb` is what the fit added.
"""

from dataclasses import dataclass
from typing import Any

from squicx import InputError
from squicx_experiments import workloads
from squicx_experiments.benchmarks.timing import parse_case, time_squicx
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
            limit = workloads.limit_seconds(row["n"], row["p"], study.config.threads)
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
        _draw_times(study, list(solved.values()))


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


def _draw_times(study: Study, rows: list[dict[str, Any]]) -> None:
    axes = study.figure("times", "Each case's time beside its limit.").add_subplot()
    cases = [row["case"] for row in rows]
    for column, label, marker in (
        ("limit_seconds", "limit", "|"),
        ("covariance_seconds", "preparing and covariance", "x"),
        ("seconds", "whole fit", "o"),
    ):
        axes.plot([row[column] for row in rows], cases, marker, markersize=8, label=label)
    axes.set(xscale="log", xlabel="seconds", ylim=(len(cases) - 0.5, -0.5))
    axes.grid(alpha=0.25)
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)
