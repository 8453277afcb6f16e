"""Each solver on numba and on JAX, phase by phase, all to the same tolerance.

Each row has a process of its own. `compile_seconds` is the time that it spent on compiling kernels
or loading them from disk, which no other time includes. `difference` is the largest gap between
the two answers, as a share of the largest entry.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import squicx
from squicx_experiments import plots, stopwatch, workloads
from squicx_experiments.benchmarks import judge, timing
from squicx_experiments.findings import span
from squicx_experiments.study import Study
from squicx_experiments.workloads import Workload

_BACKENDS = ("numba", "jax")


@dataclass(frozen=True)
class Settings:
    """The workloads that each solver gets."""

    column: list[str]
    block: list[str]
    scalar: list[str]
    repeats: int


def run(study: Study, settings: Settings) -> None:
    study.require_backend(*_BACKENDS, because="it compares numba with jax")
    for solver in ("column", "block", "scalar"):
        for name in getattr(settings, solver):
            study.once((name, solver), _compare, study, name, solver, settings.repeats)


def _compare(study: Study, name: str, solver: str, repeats: int) -> None:
    numba, jax = (_measure(study, name, solver, backend, repeats) for backend in _BACKENDS)
    if numba["status"] == jax["status"] == "ok":
        figures = {
            "difference": judge.difference(numba["precision"], jax["precision"]),
            "jax_over_numba": jax["seconds"] / numba["seconds"],
            "covariance_jax_over_numba": jax["covariance"] / numba["covariance"],
            "jax_compile_seconds": jax["compile_seconds"],
            "jax_peak_gb": jax["peak_gb"],
        }
        study.summary |= {f"{name}_{solver}_{key}": x for key, x in figures.items()}


def _conclude(study: Study, repeats: int) -> None:
    table = [
        {key: row[key] for key in ("workload", "solver")}
        | {"numba_seconds": row["seconds"] / ratio, "jax_seconds": row["seconds"]}
        | {"jax_over_numba": ratio, "jax_compile_seconds": row["compile_seconds"]}
        for row in study.rows
        if row["backend"] == "jax"
        and (ratio := study.summary.get("{workload}_{solver}_jax_over_numba".format(**row)))
    ]
    if table:
        ratios = span(row["jax_over_numba"] for row in table)
        study.conclude(
            f"Once compiled, JAX takes {ratios} times numba's time.", table, repeats=repeats
        )


def draw(study: Study, settings: Settings) -> None:
    rows = [row for row in study.rows if row["status"] == "ok"]
    if not rows:
        return
    _conclude(study, settings.repeats)
    caption = "Seconds by phase once compiled, and the time for compiling."
    figure = study.figure("phases", caption, figsize=(8, 1.8 + 0.32 * len(rows)))
    phases, first = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    names = ["{workload} {solver}, {backend}".format(**row) for row in rows]
    left = [0.0] * len(rows)
    for phase in timing.PHASES:
        phases.barh(names, [row[phase] for row in rows], left=left, label=phase)
        left = [start + row[phase] for start, row in zip(left, rows, strict=True)]
    rest = [row["seconds"] - start for start, row in zip(left, rows, strict=True)]
    phases.barh(names, rest, left=left, label="other", color="0.8")
    plots.dots(phases, dict(zip(names, rows, strict=True)), "seconds", fmt="none", color="black")
    longest = max(row.get("seconds_most", row["seconds"]) for row in rows)
    phases.set(title="Once compiled", xlabel="seconds", xlim=(0, 1.05 * longest))
    first.barh(names, [row["compile_seconds"] for row in rows], color="0.4")
    first.set(title="Compiling or loading", xlabel="seconds")
    plots.tidy(first)
    figure.legend(loc="outside lower center", ncols=7, fontsize="small", frameon=False)


def _measure(study: Study, name: str, solver: str, backend: str, repeats: int) -> dict[str, Any]:
    row: dict[str, Any] = {"workload": name, "solver": solver, "backend": backend}
    if reason := workloads.why_missing(name):
        row |= {"status": "skipped", "detail": reason}
    else:
        # The settings under `backend.` hold for the backend that they belong to.
        chosen = study.options["backend"] if study.config.backend["name"] == backend else backend
        options = timing.own_process_options(study) | {"solver": solver, "backend": chosen}
        prepare = partial(workloads.load, name)
        row |= study.measure(_timed_fits, options, backend == "jax", repeats, prepare=prepare)
        study.converged &= row["status"] == "ok"
    study.add(**{name: value for name, value in row.items() if name != "precision"})
    return row


def _timed_fits(
    workload: Workload, options: dict[str, Any], is_jax: bool, repeats: int
) -> dict[str, Any]:
    events: list[str] = []
    if is_jax:
        import jax

        jax.monitoring.register_event_duration_secs_listener(lambda e, _, **__: events.append(e))  # type: ignore[arg-type]
    stopwatch.load(options["backend"])
    work = partial(squicx.glasso, workload.samples, workload.alpha, **options)
    times = stopwatch.timed(work, repeats, parts=timing.by_phase)
    fit = times.result
    compilations = sum(event.endswith("backend_compile_duration") for event in events)
    return {
        "status": "ok" if fit.converged else fit.status,
        **timing.judged(workload, fit),
        **times.row(),
        "precision": fit.precision,
        "compilations": compilations if is_jax else None,
    }
