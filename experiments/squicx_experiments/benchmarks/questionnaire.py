"""The polychoric network of a questionnaire, with its bootstrap, against qgraph.

Both sides take the lowest EBIC of 100 penalties, scored on the shrunken fit. `reselect` says
whether each resample chooses its penalty again, as under bootnet. The peer is the pair of qgraph's
calls that bootnet makes for a resample, in one process and without bootnet's own bookkeeping. It
runs `peer_resamples` of them, and its time is scaled to `resamples`. `difference` is the largest
gap between the two networks' weights.
"""

import shutil
import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import squicx
from squicx.protocol.types import Array
from squicx.runtime.paths import user_path
from squicx_experiments import isolation, stopwatch, workloads
from squicx_experiments.cases import inputs
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import columns
from squicx_experiments.study import Study

_SCRIPT = Path(__file__).parent / "peer_scripts" / "questionnaire.R"
_AS_QGRAPH: dict[str, Any] = {"refit": False, "alphas": 100, "refine": False, "extend": False}
# Where a generated variable is cut into six levels, in standard deviations.
_CUTS = (-1.5, -0.9, -0.3, 0.3, 1.0)


@dataclass(frozen=True)
class Settings:
    answers: str | None
    items: int
    resamples: int
    peer_resamples: int
    rscript: str | None


def run(study: Study, settings: Settings) -> None:
    check_at_least(2, resamples=settings.resamples)
    check_at_least(3, items=settings.items)
    check_at_least(0, peer_resamples=settings.peer_resamples)
    if settings.rscript and not shutil.which(user_path(settings.rscript)):
        raise squicx.InputError(f"There is no program {settings.rscript}. Give Rscript's path.")
    answers = answers_for(settings.answers, settings.items, study.seed)
    ours = study.once("reselected", _time_ours, study, settings, answers, True)
    study.once("fixed", _time_ours, study, settings, answers, False)
    if settings.peer_resamples:
        study.once("qgraph", _time_qgraph, study, settings, answers, ours)


def answers_for(name: str | None, items: int, seed: int) -> Array:
    """A data set's, or generated ones with so many items."""
    if name is not None:
        return workloads.real_data(name)["X"].astype(float)
    latent = squicx.datasets.chain(items, 2000, seed=seed).samples
    return np.digitize(latent / latent.std(axis=0), _CUTS).astype(float)


def _analysis(
    answers: Array, resamples: int, reselect: bool, options: dict[str, Any]
) -> tuple[squicx.Fit, dict[str, Any]]:
    # qgraph's choice may let in many chance edges, which is no concern of a timing.
    with warnings.catch_warnings(action="ignore", category=squicx.DataWarning):
        choice = squicx.select(answers, "ebic", **_AS_QGRAPH, **options)
    table = squicx.bootstrap(answers, choice, resamples=resamples, reselect=reselect, **options)
    return choice.fit, table.attrs


def _time_ours(study: Study, settings: Settings, answers: Array, reselect: bool) -> dict[str, Any]:
    options = inputs.options(study, "solver", "backend", "tol", "threads", "seed")
    options |= {"correlation": "polychoric", "missing": "pairwise"}
    if reselect:
        with stopwatch.warming_up(options):
            _analysis(answers[:, :3], 2, reselect, options)
    timing = study.timed(partial(_analysis, answers, settings.resamples, reselect, options))
    fit, facts = timing.result
    row = {"program": "squicx", "reselect": reselect, "resamples": facts["resamples"]}
    study.add(**row, status="ok", **timing.row(), backend=fit.backend, edges=fit.n_edges)
    study.summary["seconds_reselected" if reselect else "seconds_fixed"] = timing.seconds
    study.converged &= fit.converged and facts["resamples"] == settings.resamples
    weights = fit.partial_correlations().toarray() - np.eye(len(fit.names))
    return {"seconds": timing.seconds, "weights": weights.tolist()}


def _time_qgraph(study: Study, settings: Settings, answers: Array, ours: dict[str, Any]) -> None:
    add = partial(study.add, program="qgraph", reselect=True)
    if not (program := shutil.which(user_path(settings.rscript or "Rscript"))):
        add(status="skipped", detail="R is not installed. Name an Rscript with qgraph as rscript.")
        return
    count = min(settings.peer_resamples, settings.resamples)
    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        given, result = Path(folder, "answers"), Path(folder, "result")
        np.ascontiguousarray(answers.T).tofile(given)
        words = map(str, (program, _SCRIPT, given, result, *answers.shape, count))
        row = isolation.watch([*words], max_seconds=study.config.max_seconds, threads=1)
        if row["status"] != "ok":
            add(**row)
            return
        once, again, *weights = np.fromfile(result).tolist()
    seconds = once + again * settings.resamples / count
    gap = np.abs(np.ravel(ours["weights"]) - weights).max()
    ratio = study.summary["speedup"] = seconds / ours["seconds"]
    found = {"edges": np.count_nonzero(weights) // 2, "difference": gap, "ratio": ratio}
    add(resamples=settings.resamples, status="ok", seconds=seconds, **found)
    if count < settings.resamples:
        study.notes.append(
            f"qgraph ran {count} resamples in {again:.1f} s, and its time is scaled to "
            f"{settings.resamples:,}."
        )


def draw(study: Study, settings: Settings) -> None:
    said = []
    if (seconds := study.summary.get("seconds_reselected")) is not None:
        said.append(
            f"The network and {settings.resamples:,} resamples, each with its own choice of the "
            f"penalty, take {seconds:.1f} s."
        )
    if "speedup" in study.summary:
        said.append(f"qgraph takes {study.summary['speedup']:.0f} times as long.")
    shown = columns(study.rows, "program reselect resamples status seconds ratio edges difference")
    study.conclude(" ".join(said), shown, repeats=1)
