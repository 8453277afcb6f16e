"""The likelihood of a graph and a number of factors, with neither of them shrunk.

That problem is not convex and has no certificate. It serves only to score a fit, from which it
starts, and the loss that is found can only be too high.
"""

import math

import scipy.sparse as sp

from squicx.backend import Backend
from squicx.linalg import dense
from squicx.methods.convergence import Goal
from squicx.methods.latent.problem import Problem
from squicx.methods.latent.solver import Alternation
from squicx.runtime.run import Run

# The loss is off by about the square of this for each edge.
_GAP = 1e-3
# Where a factor comes to stand for a single variable, the steps never end but gain little.
_MOST_STEPS = 30


def unpenalised_loss(problem: Problem, start: sp.csr_array, backend: Backend, run: Run) -> float:
    """`tr S (T - L) - logdet (T - L)`, for a problem with a rank and a mu of zero."""
    solver = Alternation(problem, backend, Goal(_GAP), run)
    for gap in solver.steps(start, least_gap=lambda: _GAP):
        if gap <= _GAP or len(solver.history) == _MOST_STEPS:
            break
    T = solver.network.precision()
    if (W := dense.inverse(T.toarray(), run)) is None:
        return math.inf
    low_rank = solver.finder.improved(W, T.dot).low_rank
    logdet = dense.log_determinant(T.toarray() - low_rank @ low_rank.T)
    return problem.linear_terms(T, low_rank, 0.0) - logdet
