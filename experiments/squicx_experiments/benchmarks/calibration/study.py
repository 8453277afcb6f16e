"""Whether a network can be believed.

`noise` counts edges where there are none, `real` the edges of real data, and `graphs` scores them
against a known truth. `errors` is the share of unlinked pairs with a p-value under 0.05. `batches`
plants four batches and removes them. `scale` times the tests and the bootstrap on many genes.
"""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import squicx
from squicx.arguments import choice
from squicx.datasets import recovery
from squicx.fit import pairs_in
from squicx.problem.samples import numbered
from squicx.protocol.types import Array
from squicx_experiments import stopwatch, workloads
from squicx_experiments.benchmarks.calibration import graphs, nulls
from squicx_experiments.benchmarks.calibration.finders import FINDERS, find
from squicx_experiments.benchmarks.calibration.summary import summarise
from squicx_experiments.study import Study

_SHARED = ("backend", "threads", "seed")
# Real data are the same for each seed, so only the finders whose times are compared run again.
_TIMED = ("auto", "ebic")
_SERIES, _SIGNIFICANT = 100, 0.05


@dataclass(frozen=True)
class Settings:
    finders: list[str]
    largest: dict[str, int]
    rate: float
    seeds: int
    noise: list[str]
    real: list[str]
    scans: list[str]
    families: list[str]
    shapes: list[str]
    genes: list[str]
    resamples: int


def run(study: Study, settings: Settings) -> None:
    for finder in settings.finders:
        choice("A finder", finder, FINDERS)
    for family in settings.families:
        choice("A family", family, graphs.FAMILIES)
    cases = _Cases(study, settings, {name: study.options[name] for name in _SHARED})
    noise = [
        (choice("A kind of noise", text.split()[0], nulls.NOISE), text) for text in settings.noise
    ]
    shapes = [*map(_shape, settings.shapes)]
    stopwatch.load(cases.options["backend"])
    for kind, text in noise:
        for seed, rng in cases.seeds(text):
            cases.compare("noise", text, seed, nulls.NOISE[kind](*_shape(text), rng))
    for name, samples in cases.available(settings.real):
        for seed, rng in cases.seeds(name):
            cases.compare("real", name, seed, samples, only=None if seed == study.seed else _TIMED)
            cases.compare("noise", f"{name}, shuffled", seed, nulls.shuffled(samples, rng))
    for name, samples in cases.available(settings.scans):
        for seed, rng in cases.seeds(name):
            some = rng.permutation(np.flatnonzero(np.ptp(samples, axis=0)))[:_SERIES]
            cases.compare("noise", f"{name}, rephased", seed, nulls.rephased(samples[:, some], rng))
    for family, (n, p) in itertools.product(settings.families, shapes):
        for seed, rng in cases.seeds(f"{family} {n}x{p}"):
            drawn = graphs.draw(family, p, n, rng)
            study.once((family, n, p, seed), cases.known_graph, family, seed, *drawn, rng)
    for name, _ in cases.available(settings.genes):
        for work in (_tests_of, _resamples_of):
            measure = partial(study.measure, prepare=partial(_loaded, name, cases.options))
            row = study.once((name, work.__name__), measure, work, settings, cases.options)
            study.add(task="scale", case=name, backend=study.backend, **row)


@dataclass(frozen=True)
class _Cases:
    study: Study
    settings: Settings
    options: dict[str, Any]

    def seeds(self, case: str) -> Iterator[tuple[int, graphs.Rng]]:
        for seed in range(self.study.seed, self.study.seed + self.settings.seeds):
            yield seed, np.random.default_rng([seed, *case.encode()])

    def available(self, names: list[str]) -> Iterator[tuple[str, Array]]:
        for name in names:
            if reason := workloads.why_no_real_data(name):
                self.study.notes.append(reason)
            else:
                yield name, workloads.real_data(name)["X"].astype(float)

    def compare(
        self,
        task: str,
        case: str,
        seed: int,
        samples: Array,
        truth: Array | None = None,
        only: tuple[str, ...] | None = None,
        **options: Any,
    ) -> None:
        for finder in self.settings.finders:
            is_too_large = samples.shape[1] > self.settings.largest.get(finder, np.inf)
            if is_too_large or finder not in (only or FINDERS):
                continue
            key, given = (task, case, finder, seed), self.options | options
            row = self.study.once(key, _scored, finder, samples, truth, self.settings.rate, given)
            self.study.add(task=task, case=case, finder=finder, seed=seed, **row)

    def known_graph(
        self, family: str, seed: int, samples: Array, truth: Array, rng: graphs.Rng
    ) -> None:
        (n, p), only = samples.shape, ("auto", "tests")
        case, (shifted, batch) = f"{family} {n}x{p}", nulls.in_batches(samples, rng)
        self.compare("graphs", case, seed, samples, truth)
        self.compare("batches ignored", case, seed, shifted, truth, only)
        self.compare(
            "batches removed", case, seed, shifted, truth, only, covariates={"batch": batch}
        )
        for rows, spoil in nulls.ROWS.items() if "tests" in self.settings.finders else ():
            with warnings.catch_warnings(action="ignore"):
                table = squicx.edge_tests(spoil(samples, rng), fdr=1, **self.options)
            p_values = table["p_value"][truth[pairs_in(table, numbered(p))] == 0]
            share = float((p_values < _SIGNIFICANT).mean())
            labels = {"task": f"errors, {rows}", "case": case, "finder": "tests", "seed": seed}
            self.study.add(**labels, backend=self.study.backend, n=n, type_1=share)


def _scored(
    finder: str, samples: Array, truth: Array | None, rate: float, options: dict[str, Any]
) -> dict[str, Any]:
    row = find(finder, samples, rate, options)
    if (graph := row.pop("graph", None)) is not None and truth is not None:
        f1, precision, _ = recovery(graph, truth)
        row |= {"f1": f1, "false_share": 1 - precision}
    return row


def _shape(text: str) -> tuple[int, int]:
    try:
        n, p = map(int, text.split()[-1].split("x"))
    except ValueError:
        raise squicx.InputError(f"{text!r} must end in rows x variables, as in 100x200.") from None
    return n, p


def _loaded(name: str, options: dict[str, Any]) -> Array:
    stopwatch.load(options["backend"])
    return workloads.real_data(name)["X"]


def _tests_of(samples: Array, settings: Settings, options: dict[str, Any]) -> dict[str, Any]:
    return {
        "finder": "tests",
        "edges": len(squicx.edge_tests(samples, fdr=settings.rate, **options)),
    }


def _resamples_of(samples: Array, settings: Settings, options: dict[str, Any]) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        chosen = squicx.select(samples, standardize=True, **options)
        work = partial(squicx.bootstrap, samples, chosen, resamples=settings.resamples, **options)
        timing = stopwatch.timed(work)
    return {"finder": "bootstrap", "edges": round(timing.result["frequency"].sum())} | timing.row()


def draw(study: Study, settings: Settings) -> None:
    summarise(study, settings.seeds)
