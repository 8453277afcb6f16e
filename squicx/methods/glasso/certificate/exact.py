"""`kkt` from every entry of the true inverse, by whichever way costs least."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.backend import factor_kernels
from squicx.linalg import dense
from squicx.linalg.cholesky import Plan, plan_cholesky
from squicx.linalg.ordering import is_expander
from squicx.methods.convergence import Certificate
from squicx.methods.glasso import costs
from squicx.methods.glasso.certificate.rows import INDEFINITE, violations
from squicx.methods.glasso.certificate.survey import Survey
from squicx.methods.glasso.subproblem import Subproblem

EXACT_UP_TO = 600
# An inverse of this size takes no more than a stopped run's grace, and no kernel to compile.
EXACT_IF_NEEDED_UP_TO = 2000
# S, W, the penalty and two temporaries.
DENSE_BYTES_PER_ENTRY = 40
_FILLED_SHARE = 0.1
# With an order at hand, only the symbolic analysis is left of what an ordering costs.
_REORDERED_SHARE = 0.2
_FACTORS_PER_SURVEY = 40


class Route(NamedTuple):
    """A dense inverse, a survey by a `plan`, or with neither a survey by conjugate gradients."""

    cost: float
    is_dense: bool = False
    plan: Plan | None = None


def exact(component: Subproblem, precision: sp.csr_array, route: Route) -> Certificate:
    if not route.is_dense:
        return Certificate(Survey(precision, route.plan).run(component).kkt, is_exact=True)
    if (W := dense.inverse(precision.toarray(), component.run)) is None:
        return INDEFINITE
    worst = violations(component, precision, np.arange(component.size), W).max()
    return Certificate(float(worst), is_exact=True)


def cheapest_route(
    component: Subproblem, precision: sp.csr_array, budget: float = math.inf
) -> Route:
    """Under a `budget`, an ordering is paid for only if the factor is likely to be within it."""
    size, fits, depth = component.size, component.run.fits, component.source.depth
    routes = [Route(costs.iterated_survey(size, precision.nnz))]
    if size <= EXACT_UP_TO or fits(DENSE_BYTES_PER_ENTRY * size**2):
        routes.append(Route(costs.dense_certificate(size, depth), is_dense=True))
        is_small = size <= (EXACT_IF_NEEDED_UP_TO if math.isinf(budget) else EXACT_UP_TO)
        if is_small or precision.nnz > _FILLED_SHARE * size**2:
            return routes[-1]
    old = component.plan
    ordering = costs.ordering(precision.nnz) * (1 if old is None else _REORDERED_SHARE)
    is_worth_ordering = math.isinf(budget) or (2 * ordering < budget and not is_expander(precision))
    if is_worth_ordering and factor_kernels() is not None:
        if old is None:
            plan = plan_cholesky(precision, "supernodal", fits)
        else:
            plan = old.renewed(precision, uses=_FACTORS_PER_SURVEY)
        component.plan = plan
        may_win = plan.analysis.flops < min(budget, *(route.cost for route in routes))
        if may_win and fits(plan.memory / 2):  # No copy by columns is made.
            routes.append(Route(ordering + costs.survey(plan, component.known.nnz), plan=plan))
    return min(routes, key=lambda route: route.cost)
