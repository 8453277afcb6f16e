"""CONCORD: its speed against gconcord, a long chain against the machine's limit, and Table 1.

Each method of gconcord runs until its residual is as small as ours must be, by one dense check.
One that is stopped at its time limit gives a lower bound on the ratio. The machine's limit is the
time of one triangle of the float32 product X'X.

Table 1 of the HP-CONCORD paper gives the best positive predictive value over a range of penalties,
but neither the recall nor the chain's values. A large enough penalty makes that value 100 percent,
so the summary has the highest recall among the penalties that reach the paper's figure.
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import squicx
from squicx import datasets
from squicx.protocol.types import Array
from squicx_experiments import isolation, stopwatch, workloads
from squicx_experiments.findings import fewest_repeats, span
from squicx_experiments.papers import gconcord_peer
from squicx_experiments.study import Study

PAPER_PPV = {10_000: 99.75, 20_000: 99.92, 40_000: 99.94, 80_000: 99.94}
_SAMPLES = 100
_REPEATS = 3


@dataclass(frozen=True)
class Settings:
    parts: list[str]
    gconcord_python: str | None
    peer_seconds: float
    peer_cases: list[str]
    long_chain: int
    long_alpha: float
    table_sizes: list[int]
    strengths: list[float]
    alphas: list[float]


def run(study: Study, settings: Settings) -> None:
    parts = {"peer": _against_gconcord, "limit": _against_the_limit, "table": _table_1}
    for unknown in set(settings.parts) - parts.keys():
        raise squicx.InputError(f"There is no part {unknown!r}. Choose from {', '.join(parts)}.")
    for part in settings.parts:
        parts[part](study, settings)


def _against_gconcord(study: Study, settings: Settings) -> None:
    python = settings.gconcord_python or sys.executable
    if not (is_installed := _has_gconcord(python)):
        study.notes.append("gconcord was not found. Install it, or name its gconcord_python.")
    for case in settings.peer_cases:
        if reason := workloads.why_missing(case):
            study.add(part="peer", case=case, status="skipped", detail=reason)
            continue
        samples, alpha, _ = workloads.load(case)
        seconds = study.once(("peer", case), _ours, study, case, samples, alpha)
        theirs = []
        for method in gconcord_peer.METHODS if is_installed else ():
            given = python, samples, alpha, method, settings.peer_seconds
            row = study.once(("peer", case, method), _gconcord, study, *given)
            study.add(part="peer", case=case, program=f"gconcord {method}", **row)
            theirs += [row] if row["status"] in ("ok", "max_seconds") else []
        if theirs:
            best = min(theirs, key=lambda row: row["seconds"])
            bound = "" if best["status"] == "ok" else "_at_least"
            study.summary[f"speedup_{case}{bound}"] = best["seconds"] / seconds


def _has_gconcord(python: str) -> bool:
    try:
        return (
            subprocess.run([python, "-c", "import gconcord"], capture_output=True).returncode == 0
        )
    except OSError as error:
        raise squicx.InputError(f"gconcord_python={python} cannot be run: {error}.") from error


def _gconcord(
    study: Study, python: str, samples: Array, alpha: float, method: str, max_seconds: float
) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="squicx-") as folder:
        given, answer = Path(folder, "samples.npy"), Path(folder, "answer.json")
        np.save(given, samples)
        words = (python, gconcord_peer.__file__, given, alpha, method, study.config.tol, answer)
        row = isolation.watch(
            list(map(str, words)), max_seconds=max_seconds, threads=study.config.threads
        )
        return row | (json.loads(answer.read_text()) if answer.exists() else {})


def _ours(study: Study, case: str, samples: Array, alpha: float) -> float:
    timing = study.timed(partial(squicx.concord, samples, alpha, **study.options), _REPEATS)
    fit = timing.result
    found = {"kkt": gconcord_peer.residual(samples, fit.omega, alpha), "edges": fit.n_edges}
    labels = {"part": "peer", "case": case, "program": "squicx", "backend": fit.backend}
    study.add(**labels, status="ok" if fit.converged else fit.status, **timing.row(), **found)
    study.converged &= fit.converged
    return timing.seconds


def _against_the_limit(study: Study, settings: Settings) -> None:
    study.once("limit", _long_chain, study, settings)


def _long_chain(study: Study, settings: Settings) -> None:
    p, options = settings.long_chain, study.options | {"comm": None, "progress": False}
    prepare = partial(_warmed_up, p, settings.long_alpha, study.seed, options)
    row = study.measure(_long_fit, settings.long_alpha, options, prepare=prepare)
    study.converged &= row["status"] == "ok"
    if row["status"] == "ok":
        ratio = row["seconds"] / workloads.limit_seconds(_SAMPLES, p, study.config.threads)
        study.summary |= {"long_chain_over_limit": ratio, "long_chain_peak_gb": row["peak_gb"]}
    study.add(
        part="limit", case="chain", backend=study.backend, p=p, alpha=settings.long_alpha, **row
    )


def _warmed_up(p: int, alpha: float, seed: int, options: dict[str, Any]) -> Array:
    samples = datasets.chain(p, _SAMPLES, seed=seed).samples
    with stopwatch.warming_up(options):
        squicx.concord(samples[:, :2000], alpha, **options)
    return samples


def _long_fit(samples: Array, alpha: float, options: dict[str, Any]) -> dict[str, Any]:
    fit = squicx.concord(samples, alpha, **options)
    return {"status": "ok" if fit.converged else fit.status, "kkt": fit.kkt, "edges": fit.n_edges}


def _table_1(study: Study, settings: Settings) -> None:
    for p, strength in product(settings.table_sizes, settings.strengths):
        study.once(("table", p, strength), _one_chain, study, p, strength, settings.alphas)


def _one_chain(study: Study, p: int, strength: float, alphas: list[float]) -> None:
    samples, truth = datasets.chain(p, _SAMPLES, strength=strength, seed=study.seed)
    rows = []
    for fit in squicx.path(samples, alphas, method="concord", **study.options):
        scores = datasets.recovery(fit, truth)
        row: dict[str, Any] = {"p": p, "strength": strength, "alpha": fit.alpha}
        row |= {"ppv": 100 * scores.precision, "recall": 100 * scores.recall}
        facts = {"paper_ppv": PAPER_PPV.get(p), "edges": fit.n_edges, "kkt": fit.kkt}
        study.add(part="table", backend=fit.backend, **row, **facts)
        study.converged &= fit.converged
        if row["ppv"] >= PAPER_PPV.get(p, PAPER_PPV[10_000]):
            rows.append(row)
    if rows:
        study.summary.setdefault("table_1", []).append(max(rows, key=lambda row: row["recall"]))
    else:
        study.notes.append(f"At p = {p:,} and strength {strength}, no penalty is as good.")


def _conclude(study: Study) -> None:
    said, best = [], study.summary.get("table_1", [])
    if best:
        recalls = span(row["recall"] for row in best)
        said.append(f"The paper's predictive value is reached with a recall of {recalls}%.")
    if ratio := study.summary.get("long_chain_over_limit"):
        said.append(f"The long chain takes {ratio:.3g} times as long as the bare product X'X.")
    if speedups := [value for key, value in study.summary.items() if key.startswith("speedup_")]:
        bound = "at least " if any(key.endswith("_at_least") for key in study.summary) else ""
        said.append(f"gconcord takes {bound}{span(speedups)} times as long as squicx.")
    table = [row | {"paper_ppv": PAPER_PPV.get(row["p"])} for row in best]
    study.conclude(" ".join(said), table, repeats=fewest_repeats(study.rows))


def draw(study: Study, settings: Settings) -> None:
    _conclude(study)
    caption = "Positive predictive value against recall on a chain with n = 100."
    labels = {"xlabel": "recall, %", "ylabel": "positive predictive value, %"}
    study.plot("table_1", caption, x="recall", y="ppv", by="strength", panels="p", **labels)
    for best in study.summary.get("table_1", []):
        study.notes.append(
            "At p = {p:,} and strength {strength}, alpha = {alpha} gives a positive predictive "
            "value of {ppv:.2f}% with a recall of {recall:.1f}%.".format(**best)
        )
