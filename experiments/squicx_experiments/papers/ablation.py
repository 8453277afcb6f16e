"""What each part of squicx is worth: the time to the same `kkt` with one part switched off.

Each is set against the solver that it belongs to, with everything on. `slowdown` is the ratio of
the medians, and its range is the least and the most that any two repeats give. A range that takes
in 1 shows no effect.

All run on the backend that was asked for. The part `backend` sets that against another: numba
against JAX, and any other against numba.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import squicx
from squicx.backend import find_backend
from squicx.protocol.types import Array
from squicx_experiments import plots
from squicx_experiments.benchmarks import timing
from squicx_experiments.papers import phases, setups
from squicx_experiments.study import Study

# A short path down to the workload's own penalty, as multiples of that.
_PATH = (1.2, 1.15, 1.1, 1.05, 1.0)


class Variant(NamedTuple):
    """`backend` is the "given" one, that one "unquantized", or the "other"."""

    solver: Any
    backend: str = "given"
    path: str | None = None


_COLUMN, _BLOCK = Variant(squicx.ColumnSolver()), Variant(squicx.BlockSolver())
# The default turns to a dense inverse when W fills in, and then drops nothing.
_SPARSE = Variant(squicx.BlockSolver(dense_above=None))


def _without(whole: Variant, **settings: Any) -> tuple[Variant, Variant]:
    return whole, whole._replace(solver=replace(whole.solver, **settings))


_ABLATIONS = {
    "block_descent": _without(_BLOCK, descent="scalar"),
    "block_inversion": _without(_SPARSE, inversion="scalar"),
    "substitution": _without(_SPARSE, inversion="series"),
    "dense_inverse": (_BLOCK, _SPARSE),
    "drop_tolerance": _without(_BLOCK, drop=1e-15),
    "cholesky": _without(_BLOCK, cholesky="superlu"),
    "screening": _without(_COLUMN, screen=False),
    "float32": _without(_COLUMN, float32=False),
    "quantizing": (_COLUMN, _COLUMN._replace(backend="unquantized")),
    "warm_starts": (_COLUMN._replace(path="warm"), _COLUMN._replace(path="cold")),
    "backend": (_COLUMN, _COLUMN._replace(backend="other")),
}


@dataclass(frozen=True)
class Settings:
    parts: list[str]
    workloads: dict[str, list[str]]
    repeats: int


def run(study: Study, settings: Settings) -> None:
    given = find_backend(study.options["backend"])
    measured = cache(partial(_measure, study, settings.repeats, given))
    for part, variants in setups.chosen("part", settings.parts, _ABLATIONS).items():
        for name in settings.workloads[part]:
            if part == "quantizing" and not getattr(given, "quantize", False):
                detail = f"backend={study.backend} makes no 8-bit products to switch off."
                study.add(part=part, workload=name, state="on", status="skipped", detail=detail)
                continue
            for state, variant in zip(("on", "off"), variants, strict=True):
                for row in measured(name, variant):
                    labels = {"part": part, "workload": name, "solver": variant.solver.name}
                    study.add(**labels, state=state, **row)
                    # A part may be so vital that the run fails without it. That is a finding.
                    study.converged &= state == "off" or row["status"] in ("ok", "skipped")


def _measure(
    study: Study, repeats: int, backend: Any, name: str, variant: Variant
) -> list[dict[str, Any]]:
    solve = squicx.glasso if variant.path is None else partial(_descend, variant.path == "warm")
    if variant.backend == "unquantized":
        backend = replace(backend, quantize=False)
    elif variant.backend == "other":
        backend = "jax" if study.backend == "numba" else "numba"
    changes = {"solver": variant.solver, "backend": backend}
    rows = phases.measure(study, name, repr(variant), changes, repeats, solve=solve)
    return [{key: row[key] for key in row if key not in timing.PHASES} for row in rows]


def _descend(is_warm: bool, samples: Array, alpha: float, **options: Any) -> squicx.Fit:
    """`squicx.path` would also share the covariance, and hide what the start alone is worth."""
    fit = None
    for factor in _PATH:
        fit = squicx.glasso(samples, factor * alpha, start=fit if is_warm else None, **options)
        if not fit.converged:
            break
    assert fit is not None
    return fit


def draw(study: Study, settings: Settings) -> None:
    effects = {}
    for part, name in dict.fromkeys((row["part"], row["workload"]) for row in study.rows):
        rows = [row for row in study.rows if (row["part"], row["workload"]) == (part, name)]
        if failed := next((row for row in rows if row["status"] != "ok"), None):
            study.notes.append(f"{part} on {name}: {failed['status']} when {failed['state']}.")
            continue
        on, off = ([r["seconds"] for r in rows if r["state"] == state] for state in ("on", "off"))
        if on and off:
            effects[f"{part} on {name}"] = {
                "slowdown": float(np.median(off) / np.median(on)),
                "least": min(off) / max(on),
                "most": max(off) / min(on),
                "kkt": max(row["kkt"] for row in rows),
            }
    study.summary["effects"] = effects
    if effects:
        _draw_effects(study, effects)
        label, best = max(effects.items(), key=lambda item: item[1]["slowdown"])
        clear = sum(effect["least"] > 1 for effect in effects.values())
        study.conclude(
            f"{clear} of {len(effects)} trials are slower in every repeat with their part off. The "
            f"largest slowdown is {best['slowdown']:.3g}, for {label}.",
            [{"part": label} | effect for label, effect in effects.items()],
            repeats=settings.repeats,
        )


def _draw_effects(study: Study, effects: dict[str, dict[str, float]]) -> None:
    caption = "The time with a part off, over the time with it on: median and range."
    axes = study.figure("slowdown", caption, figsize=(7.0, 1.5 + 0.3 * len(effects))).subplots()
    ranges = {
        label: effect | {"slowdown_least": effect["least"], "slowdown_most": effect["most"]}
        for label, effect in effects.items()
    }
    plots.dots(axes, ranges, "slowdown")
    axes.axvline(1, color="0.4", linestyle="--")
    axes.set_xlabel("slowdown")
    plots.log_axis(axes, "x")
