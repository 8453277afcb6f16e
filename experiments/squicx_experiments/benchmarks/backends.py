"""Checks and times the JAX backend on this machine's device, beside numba, at the same tolerance.

A fit passes if code that shares nothing with the solver finds its `kkt` within `tol`, and its
answer is near numba's. `resampled` is a bootstrap of 100, whose frequencies must be too.

Each row has a process of its own. `compile_seconds` is the time that it spent on compiling kernels
or loading them from disk, which no other time includes. `difference` is the largest gap between
the two answers, as a share of the largest entry.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import squicx
from squicx.backend import find_backend
from squicx_experiments import plots, stopwatch, workloads
from squicx_experiments.benchmarks import judge, timing
from squicx_experiments.findings import span
from squicx_experiments.study import Study
from squicx_experiments.workloads import Workload

_BACKENDS = ("numba", "jax")
_TASKS = ("column", "block", "scalar", "concord", "resampled")
_RESAMPLES = 100
# Two answers within `tol` differ by up to some tens of it. In a resample, an edge that weak may be
# in only one of them.
_APART_PER_TOL, _FREQUENCIES_APART = 100, 0.05


@dataclass(frozen=True)
class Settings:
    """The workloads that each solver gets."""

    column: list[str]
    block: list[str]
    scalar: list[str]
    repeats: int
    concord: list[str] = field(default_factory=list)
    resampled: list[str] = field(default_factory=list)


def run(study: Study, settings: Settings) -> None:
    study.require_backend(*_BACKENDS, because="it compares numba with jax")
    for solver in _TASKS:
        for name in getattr(settings, solver):
            study.once((name, solver), _compare, study, name, solver, settings.repeats)


def _compare(study: Study, name: str, solver: str, repeats: int) -> None:
    numba, jax = (_measure(study, name, solver, backend, repeats) for backend in _BACKENDS)
    if numba["status"] == jax["status"] == "ok":
        figures = {
            "difference": judge.difference(numba["precision"], jax["precision"]),
            "jax_over_numba": jax["seconds"] / numba["seconds"],
            "jax_compile_seconds": jax["compile_seconds"],
            "jax_peak_gb": jax["peak_gb"],
        }
        if numba["covariance"]:
            figures["covariance_jax_over_numba"] = jax["covariance"] / numba["covariance"]
        most = _FREQUENCIES_APART if solver == "resampled" else _APART_PER_TOL * study.config.tol
        figures["agrees"] = figures["difference"] <= most
        study.converged &= figures["agrees"]
        study.summary |= {f"{name}_{solver}_{key}": x for key, x in figures.items()}


def _conclude(study: Study, repeats: int) -> None:
    table = [
        {key: row[key] for key in ("workload", "solver")}
        | {"agrees": study.summary["{workload}_{solver}_agrees".format(**row)]}
        | {"numba_seconds": row["seconds"] / ratio, "jax_seconds": row["seconds"]}
        | {"jax_over_numba": ratio, "jax_compile_seconds": row["compile_seconds"]}
        for row in study.rows
        if row["backend"] == "jax"
        and (ratio := study.summary.get("{workload}_{solver}_jax_over_numba".format(**row)))
    ]
    if table:
        ratios = span(row["jax_over_numba"] for row in table)
        device = next(row["device"] for row in study.rows if row.get("device"))
        verdict = "Every check passed" if study.converged else "Some checks FAILED"
        sentence = f"{verdict} on {device}. Once compiled, JAX takes {ratios} times numba's time."
        study.conclude(sentence, table, repeats=repeats)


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
        options = timing.own_process_options(study) | {"backend": chosen}
        prepare = partial(workloads.load, name)
        row |= study.measure(_timed, options, solver, repeats, prepare=prepare)
        study.converged &= row["status"] == "ok"
        if row["status"] != "ok":
            study.notes.append(f"{solver} on {name} failed on {backend}: {row['status']}.")
    study.add(**{name: value for name, value in row.items() if name != "precision"})
    return row


def _timed(workload: Workload, options: Any, task: str, repeats: int) -> dict[str, Any]:
    stopwatch.load(options["backend"])
    backend, events, own = find_backend(options["backend"]), list[str](), dict[str, Any]()
    if is_jax := backend.name == "jax":
        import jax

        jax.monitoring.register_event_duration_secs_listener(lambda e, _, **__: events.append(e))  # type: ignore[arg-type]
        with backend.scope():  # type: ignore[attr-defined]
            own["device"] = jax.numpy.zeros(()).devices().pop().device_kind
        events.clear()
    data, plain = workload[:2], options | {"penalize_diagonal": False, "solver": "column"}
    if task == "resampled":
        row = _timed_resamples(
            partial(squicx.bootstrap, *data, resamples=_RESAMPLES, **plain), repeats
        )
    elif task == "concord":
        del plain["penalize_diagonal"]
        row = _timed_fits(
            partial(squicx.concord, *data, **plain), workload, judge.concord_kkt, repeats
        )
    else:
        work = partial(squicx.glasso, *data, **options | {"solver": task})
        row = _timed_fits(work, workload, judge.kkt, repeats)
    if is_jax:
        own["compilations"] = sum(event.endswith("backend_compile_duration") for event in events)
    return row | own


def _timed_fits(work: Any, workload: Workload, kkt_of: Any, repeats: int) -> dict[str, Any]:
    times = stopwatch.timed(work, repeats, parts=timing.by_phase)
    fit = times.result
    facts = timing.judged(workload, fit, kkt_of)
    verdict = "ok" if facts["kkt"] <= fit.tol else "inexact"
    status = verdict if fit.converged else fit.status
    return {"status": status, **facts, **times.row(), "precision": fit.precision}


def _timed_resamples(work: Any, repeats: int) -> dict[str, Any]:
    """The frequencies stand in for the answer, over a unit diagonal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", squicx.ConvergenceWarning)
        times = stopwatch.timed(work, repeats, parts=lambda _: dict.fromkeys(timing.PHASES, 0.0))
    table, size = times.result, work.args[0].shape[1]
    places = (np.array(table[end], int) for end in ("source", "target"))
    answer = sp.csr_array((table.frequency, tuple(places)), shape=(size, size)) + sp.eye_array(size)
    has_failed = any(each.category is squicx.ConvergenceWarning for each in caught)
    row = {"status": "not_converged" if has_failed else "ok", **stopwatch.own_peak()}
    return row | times.row() | {"precision": answer}
