"""Sparse precision matrices from a handful to a million variables, with a certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from squicx.errors import ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from squicx.api import concord, glasso
    from squicx.fit import Fit
    from squicx.io.pairs import read_graph, read_penalty
    from squicx.io.reading import read
    from squicx.io.saved import load
    from squicx.problem.data import Covariance
    from squicx.problem.penalty import Penalty
    from squicx.selection.choice import Choice, select
    from squicx.selection.paths import Path, path
    from squicx.selection.stability import bootstrap
    from squicx.solvers.auto import AutoSolver
    from squicx.solvers.column import ColumnSolver
    from squicx.solvers.concord import ConcordColumn, ConcordCov, ConcordObs, ConcordProximal
    from squicx.solvers.newton import BlockSolver, ScalarSolver

__version__ = "0.1.0"

__all__ = [
    "AutoSolver",
    "BlockSolver",
    "Choice",
    "ColumnSolver",
    "ConcordColumn",
    "ConcordCov",
    "ConcordObs",
    "ConcordProximal",
    "ConvergenceWarning",
    "Covariance",
    "DataWarning",
    "Fit",
    "InputError",
    "Path",
    "Penalty",
    "ScalarSolver",
    "bootstrap",
    "concord",
    "glasso",
    "load",
    "path",
    "read",
    "read_graph",
    "read_penalty",
    "select",
]

# Imported on first use, so that `import squicx` is quick.
_HOMES = {
    "AutoSolver": "squicx.solvers.auto",
    "ColumnSolver": "squicx.solvers.column",
    "BlockSolver": "squicx.solvers.newton",
    "ScalarSolver": "squicx.solvers.newton",
    "glasso": "squicx.api",
    "concord": "squicx.api",
    "ConcordColumn": "squicx.solvers.concord",
    "ConcordCov": "squicx.solvers.concord",
    "ConcordObs": "squicx.solvers.concord",
    "ConcordProximal": "squicx.solvers.concord",
    "Covariance": "squicx.problem.data",
    "Fit": "squicx.fit",
    "Penalty": "squicx.problem.penalty",
    "Choice": "squicx.selection.choice",
    "Path": "squicx.selection.paths",
    "bootstrap": "squicx.selection.stability",
    "path": "squicx.selection.paths",
    "select": "squicx.selection.choice",
    "load": "squicx.io.saved",
    "read": "squicx.io.reading",
    "read_graph": "squicx.io.pairs",
    "read_penalty": "squicx.io.pairs",
}
_PUBLIC_MODULES = ("datasets", "ddsg", "distributed", "estimators", "report", "squic")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _PUBLIC_MODULES:
        return import_module(f"squicx.{name}")
    raise AttributeError(f"module 'squicx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PUBLIC_MODULES])
