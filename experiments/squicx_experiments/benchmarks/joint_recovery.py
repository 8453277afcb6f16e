"""The default joint fit against separate default fits, on planted graphs and on noise."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import squicx
from squicx.datasets import recovery
from squicx.protocol.types import Array
from squicx_experiments.benchmarks.calibration import graphs
from squicx_experiments.benchmarks.calibration.nulls import NOISE
from squicx_experiments.checks import check_known
from squicx_experiments.study import Study

# A group's matrix keeps its eigenvalues above this when it loses edges.
_LEAST_EIGENVALUE = 0.05


@dataclass(frozen=True)
class Settings:
    """`lacking` are the shares of a common graph's edges that each group lacks, at random."""

    families: list[str]
    lacking: list[float]
    noise: list[str]
    groups: int
    p: int
    n: int
    draws: int

    def __post_init__(self) -> None:
        check_known("family", self.families, graphs.FAMILIES)
        check_known("noise", self.noise, NOISE)


def run(study: Study, settings: Settings) -> None:
    cases = [(family, share) for family in settings.families for share in settings.lacking]
    for name, share in [*cases, *((kind, 1.0) for kind in settings.noise)]:
        for number in range(settings.draws):
            study.once((name, share, number), _compare, study, settings, name, share, number)


def _compare(study: Study, settings: Settings, name: str, share: float, number: int) -> None:
    rng = np.random.default_rng([study.seed, number])
    samples, truths = _draw(settings, name, share, rng)
    options: Any = {key: study.options[key] for key in ("backend", "threads")} | {
        "standardize": True,
        "missing": "pairwise",
    }
    joint = partial(squicx.joint, samples, **options)
    found: dict[str, Any] = {"separate": [squicx.select(X, **options).fit for X in samples]}
    found |= {penalty: [*joint(penalty=penalty).values()] for penalty in ("group", "fused")}
    for way, fits in found.items():
        row = {"data": name, "lacking": share, "draw": number, "fit": way, "backend": study.backend}
        scores = {"edges": np.mean([fit.n_edges for fit in fits])}
        if name not in NOISE:
            scores["f1"] = np.mean(
                [recovery(fit, T).f1 for fit, T in zip(fits, truths, strict=True)]
            )
        study.add(**row, **scores)


def _draw(
    settings: Settings, name: str, share: float, rng: np.random.Generator
) -> tuple[list[Array], list[Array]]:
    p, values = settings.p, rng.standard_normal((settings.groups, settings.n, settings.p))
    if name in NOISE:
        return [NOISE[name](settings.n, p, rng) for _ in values], []
    common, samples, truths = graphs.FAMILIES[name](p, rng), [], []
    for own in values:
        is_lacking = np.triu(rng.random((p, p)) < share, 1)
        T = np.where(is_lacking | is_lacking.T, 0, common)
        truths.append(T := T + max(_LEAST_EIGENVALUE - np.linalg.eigvalsh(T)[0], 0) * np.eye(p))
        samples.append(np.linalg.solve(np.linalg.cholesky(T).T, own.T).T)
    return samples, truths


def draw(study: Study, settings: Settings) -> None:
    if not study.rows:
        return
    table = study.table()
    table["score"] = table.get("f1", table["edges"]).fillna(table["edges"])
    means = table.pivot_table("score", ["data", "lacking"], "fit", sort=False).reset_index()
    said = "The mean F1 of the groups' edges or, in noise, a group's mean number of edges."
    study.conclude(said, means, repeats=settings.draws)
