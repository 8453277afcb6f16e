"""The data and the solvers that these studies name in their configs."""

from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import scipy.sparse as sp

import squicx
from squicx import datasets
from squicx_experiments import workloads
from squicx_experiments.checks import check_known
from squicx_experiments.study import Study

Generator = Literal["tridiagonal", "clusters", "unstructured", "arrowhead", "chain", "random_graph"]
SquicName = Literal["block", "scalar"]
GlassoName = Literal["auto", "column", "factor", "block", "scalar"]
SolverName = Literal["auto", "column", "factor", "block", "scalar", "concord", "obs", "cov"]
Recipe = TypeVar("Recipe")

_CONCORD_SOLVERS = {"concord": "auto", "obs": "obs", "cov": "cov"}


@dataclass(frozen=True)
class Case:
    """A synthetic data set, and the ends of an even grid of penalties for it."""

    generator: Generator
    p: int
    n: int
    penalties: tuple[float, float]

    def draw(self, seed: int) -> datasets.Synthetic:
        samples, truth = getattr(datasets, self.generator)(self.p, self.n, seed=seed)
        return datasets.Synthetic(workloads.standardize(samples), truth)

    def alphas(self, count: int) -> list[float]:
        """The largest comes first."""
        return np.linspace(max(self.penalties), min(self.penalties), count).round(6).tolist()


def fit_options(study: Study, **changes: Any) -> dict[str, Any]:
    """The job's options, for one quiet process and with the papers' penalised diagonal."""
    if study.config.method != "glasso":
        raise squicx.InputError("This study chooses its own methods. Leave method= out.")
    fixed = {"penalize_diagonal": True, "progress": False, "comm": None, "checkpoint": None}
    return study.options | fixed | changes


def path_options(study: Study, solver: str, **changes: Any) -> dict[str, Any]:
    """The arguments of `squicx.path` for a solver of either method."""
    if solver not in _CONCORD_SOLVERS:
        return fit_options(study, solver=solver, **changes)
    concord = {"method": "concord", "solver": _CONCORD_SOLVERS[solver], "penalize_diagonal": False}
    return fit_options(study, **concord, **changes)


def squic(name: str, tol: float, published: bool) -> Any:
    """A solver. If `published`, the two SQUICs lose our additions and stop as the paper does."""
    if not (published and name in ("block", "scalar")):
        return name
    solver = squicx.BlockSolver if name == "block" else squicx.ScalarSolver
    return solver(
        inversion="series" if name == "block" else "scalar",
        drop=tol,
        objective_tol=tol,
        tighten=False,
        dense_above=None,
        admit=None,
        accelerate=False,
        screen=False,
        float32=False,
    )


def status_of(fit: squicx.Fit, published: bool = False) -> str:
    """The paper's stop comes before `kkt <= tol`. squicx calls that stalled, but it is the end."""
    return "ok" if fit.converged or (published and fit.status == "stalled") else fit.status


def scores(fit: squicx.Fit, truth: sp.csr_array) -> dict[str, Any]:
    """The papers do not say whether their F-score counts the diagonal, so here are both."""
    found, p = datasets.recovery(fit, truth), truth.shape[0]
    entries = 2 * fit.n_edges + truth.nnz - p
    return {
        "backend": fit.backend,
        "status": status_of(fit),
        **found._asdict(),
        "f1_with_diagonal": (found.f1 * entries + 2 * p) / (entries + 2 * p),
        "edges": fit.n_edges,
        "kkt": fit.kkt,
    }


def chosen(kind: str, names: list[str], known: dict[str, Recipe]) -> dict[str, Recipe]:
    """The named part of `known`. A name that it lacks is refused before any work is done."""
    check_known(kind, names, known)
    return {name: known[name] for name in names}
