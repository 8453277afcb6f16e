"""What a method, a correlation or a solver of your own is made of. Provisional: it may change."""

from squicx.methods.base import Engine, Estimate, FitTable, Method, Moments
from squicx.methods.convergence import Certificate, Goal, Iteration
from squicx.methods.glasso.component import Component, Solution
from squicx.problem.correlations.base import Correlation, Prepared
from squicx.problem.correlations.pearson import ScoredCorrelation
from squicx.problem.penalty import scale_penalty
from squicx.problem.sources.base import MatrixSource
from squicx.runtime.status import Status

__all__ = [
    "Certificate",
    "Component",
    "Correlation",
    "Engine",
    "Estimate",
    "FitTable",
    "Goal",
    "Iteration",
    "MatrixSource",
    "Method",
    "Moments",
    "Prepared",
    "ScoredCorrelation",
    "Solution",
    "Status",
    "scale_penalty",
]
