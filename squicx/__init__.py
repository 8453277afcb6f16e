"""Sparse precision matrices from a handful to a million variables, with a certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from squicx.errors import ConvergenceWarning, DataWarning, InputError
from squicx.moved import keep_old_paths

if TYPE_CHECKING:
    from squicx.api import certify, concord, correlation_matrix, glasso
    from squicx.comparison import Comparison
    from squicx.fit import Fit
    from squicx.grouped.api import joint
    from squicx.inference.bootstrap import bootstrap
    from squicx.inference.compare import compare
    from squicx.inference.edge_tests import edge_tests
    from squicx.inference.refit import refit
    from squicx.inference.stability import CentralityStability, centrality_stability
    from squicx.io.pairs import read_graph, read_penalty
    from squicx.io.reading import read
    from squicx.io.saved import load
    from squicx.joint_fit import JointFit
    from squicx.methods.concord.column import ConcordColumn
    from squicx.methods.concord.proximal import ConcordCov, ConcordObs, ConcordProximal
    from squicx.methods.glasso.auto import AutoSolver
    from squicx.methods.glasso.column.solver import ColumnSolver
    from squicx.methods.glasso.factor import FactorSolver
    from squicx.methods.glasso.newton import BlockSolver, ScalarSolver
    from squicx.methods.latent.method import Latent
    from squicx.problem.penalty import Penalty
    from squicx.problem.prepare import Covariance
    from squicx.selection.latent import latent
    from squicx.selection.path import Path, path
    from squicx.selection.select import Choice, select

__version__ = "0.1.0"

__all__ = [
    "AutoSolver",
    "BlockSolver",
    "CentralityStability",
    "Choice",
    "ColumnSolver",
    "Comparison",
    "ConcordColumn",
    "ConcordCov",
    "ConcordObs",
    "ConcordProximal",
    "ConvergenceWarning",
    "Covariance",
    "DataWarning",
    "FactorSolver",
    "Fit",
    "InputError",
    "JointFit",
    "Latent",
    "Path",
    "Penalty",
    "ScalarSolver",
    "bootstrap",
    "centrality_stability",
    "certify",
    "compare",
    "concord",
    "correlation_matrix",
    "edge_tests",
    "glasso",
    "joint",
    "latent",
    "load",
    "path",
    "read",
    "read_graph",
    "read_penalty",
    "refit",
    "select",
]

# Imported on first use, so that `import squicx` is quick.
_MODULES = {
    "api": "certify concord correlation_matrix glasso",
    "comparison": "Comparison",
    "fit": "Fit",
    "grouped.api": "joint",
    "inference.bootstrap": "bootstrap",
    "inference.compare": "compare",
    "inference.edge_tests": "edge_tests",
    "inference.refit": "refit",
    "inference.stability": "CentralityStability centrality_stability",
    "io.pairs": "read_graph read_penalty",
    "io.reading": "read",
    "io.saved": "load",
    "joint_fit": "JointFit",
    "methods.concord.column": "ConcordColumn",
    "methods.concord.proximal": "ConcordCov ConcordObs ConcordProximal",
    "methods.glasso.auto": "AutoSolver",
    "methods.glasso.column.solver": "ColumnSolver",
    "methods.glasso.factor": "FactorSolver",
    "methods.glasso.newton": "BlockSolver ScalarSolver",
    "methods.latent.method": "Latent",
    "problem.penalty": "Penalty",
    "problem.prepare": "Covariance",
    "selection.latent": "latent",
    "selection.path": "Path path",
    "selection.select": "Choice select",
}
_HOMES = {name: f"squicx.{home}" for home, names in _MODULES.items() for name in names.split()}
_PUBLIC_MODULES = ("datasets", "ddsg", "distributed", "estimators", "plugins", "report", "squic")

keep_old_paths()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _PUBLIC_MODULES:
        return import_module(f"squicx.{name}")
    raise AttributeError(f"module 'squicx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PUBLIC_MODULES])
