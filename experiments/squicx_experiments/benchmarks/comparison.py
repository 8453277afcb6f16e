"""How often `squicx.compare` rejects at the 5% level, on small Gaussian cases with a known answer.

The network is a chain with partial correlations of 0.35, and the groups' sizes are as 2 to 3.
It is the same in both under `equal`, `paired` (equal sizes, and a subject's rows correlate 0.7),
`noise` (no edges), `other_means` (one group lies a standard deviation higher) and `other_scales`
(half its variables are three times as large). The second group lacks the middle edge under
`lost_edge`, and has all edges at half their size under `weaker`.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

import squicx
from squicx.protocol.types import Array
from squicx_experiments.cases import inputs
from squicx_experiments.checks import check_at_least
from squicx_experiments.findings import columns, span
from squicx_experiments.study import Study

_LEVEL, _WEIGHT, _WITHIN_PAIR = 0.05, 0.35, 0.7
_EQUAL, _DIFFERENT = (
    ("equal", "paired", "noise", "other_means", "other_scales"),
    ("lost_edge", "weaker"),
)


@dataclass(frozen=True)
class Settings:
    situations: list[str]
    cases: int
    permutations: int
    variables: int
    rows: int
    centre: bool


def run(study: Study, settings: Settings) -> None:
    check_at_least(1, cases=settings.cases, permutations=settings.permutations)
    check_at_least(3, variables=settings.variables, rows=settings.rows)
    if unknown := [name for name in settings.situations if name not in (*_EQUAL, *_DIFFERENT)]:
        known = ", ".join((*_EQUAL, *_DIFFERENT))
        raise squicx.InputError(f"There is no situation {unknown[0]}. Choose from {known}.")
    for situation in settings.situations:
        study.once(situation, _measure, study, settings, situation)


def _measure(study: Study, settings: Settings, situation: str) -> None:
    options = inputs.options(study, "solver", "backend", "tol", "threads")
    options |= {"permutations": settings.permutations, "paired": situation == "paired"}
    options["centre"] = settings.centre
    rng, p_values = np.random.default_rng([study.seed, *situation.encode()]), []
    for _ in range(settings.cases):
        groups = _groups(situation, settings.rows, settings.variables, rng)
        with warnings.catch_warnings(action="ignore", category=squicx.DataWarning):
            result = squicx.compare(*groups, seed=int(rng.integers(2**31)), **options)
        p_values.append([result.structure_p_value, result.strength_p_value])
    structure, strength = (np.array(p_values) <= _LEVEL).mean(axis=0)
    study.add(
        situation=situation,
        is_equal=situation in _EQUAL,
        cases=settings.cases,
        structure=structure,
        strength=strength,
        backend=result.first.backend,
    )


def _groups(situation: str, rows: int, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    weights = np.full((2, size - 1), 0.0 if situation == "noise" else _WEIGHT)
    if situation == "lost_edge":
        weights[1, (size - 1) // 2] = 0
    if situation == "weaker":
        weights[1] /= 2
    scores = [rng.standard_normal((n, size)) for n in (rows, 3 * rows // 2)]
    if situation == "paired":
        own = math.sqrt(1 - _WITHIN_PAIR**2) * scores[1][:rows]
        scores[1] = _WITHIN_PAIR * scores[0] + own
    first, second = (
        z @ np.linalg.inv(np.linalg.cholesky(np.eye(size) - np.diag(w, 1) - np.diag(w, -1)))
        for z, w in zip(scores, weights, strict=True)
    )
    if situation == "other_means":
        second += first.std(axis=0)
    if situation == "other_scales":
        second[:, ::2] *= 3
    return first, second


def draw(study: Study, settings: Settings) -> None:
    said = []
    for is_equal, kind in ((True, "Equal"), (False, "Different")):
        rows = [row for row in study.rows if row["is_equal"] == is_equal]
        if rates := [100 * row[test] for row in rows for test in ("structure", "strength")]:
            said.append(f"{kind} networks are rejected {span(rates)}% of the time.")
    study.conclude(" ".join(said), columns(study.rows, "situation cases structure strength"))
