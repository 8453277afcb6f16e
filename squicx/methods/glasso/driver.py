"""One component: its solver, its certificate, and the proof that it has a minimum."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import Certificate, Goal
from squicx.methods.glasso import existence
from squicx.methods.glasso.certificate.exact import EXACT_IF_NEEDED_UP_TO
from squicx.methods.glasso.closed_forms import solve_unpenalised
from squicx.methods.glasso.component import Component, Solution, Solver
from squicx.methods.glasso.merging import Part, linear_terms, part_of
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import is_overdue
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

# Up to this size, ruling out an unbounded problem costs less than watching a solver run away.
_CHECK_FIRST_UP_TO = 300


def solve_component(
    component: Component, solver: Solver, start: sp.csr_array | None, goal: Goal
) -> Part:
    component.goal = goal
    try:
        if is_overdue(component.run):
            component.run.check()
        return _solve(component, solver, start, goal)
    except Stopped as stop:
        # Every entry of S that exceeds its penalty is known.
        kkt = (np.abs(component.known.data) - component.known_penalty()).max(initial=0)
        return unsolved(component.variables, Certificate(float(kkt), is_exact=True), stop, goal)


def _solve(component: Component, solver: Solver, start: sp.csr_array | None, goal: Goal) -> Part:
    if component.penalty.level == 0 and component.penalty.overrides is None:
        return part_of(component, solve_unpenalised(component), goal)
    needs_proof = not existence.is_guaranteed(component)
    if needs_proof and component.size <= _CHECK_FIRST_UP_TO:
        needs_proof = not _has_minimum(component, start)
    solution = _accept_start(component, start, goal) or solver.solve(component, start, goal)
    part, T = part_of(component, solution, goal), solution.precision
    has_ended = part.status in (Status.CONVERGED, Status.STALLED, Status.MAX_ITER)
    if needs_proof and has_ended and not existence.is_shown_by(component, T, part.certificate):
        is_proven = _has_minimum(component, T)
        if not is_proven and part.status == Status.CONVERGED:
            status = component.run.stop_status or Status.MAX_MEMORY
            return replace(part, status=status, detail="A minimum may not exist.")
    return part


def unsolved(variables: Array, certificate: Certificate, stop: Stopped, goal: Goal) -> Part:
    """The best diagonal matrix, for a run that ended before there was any other answer."""
    size, status = len(variables), certificate.verdict(stop.status, goal.tol)
    identity = Entries(variables, variables, np.ones(size))
    return Part(identity, size, size, certificate, status, "none", detail=stop.detail)


def _has_minimum(component: Component, precision: sp.csr_array | None) -> bool:
    """True, or False if time or memory did not allow the test. Raises if there is none."""
    if not component.run.fits(6 * 8 * component.size**2):
        return False
    try:
        existence.feasible_covariance(component, precision)
    except Stopped:
        return False
    return True


def _accept_start(component: Component, start: sp.csr_array | None, goal: Goal) -> Solution | None:
    """The start itself, if it is good enough. At the optimum, the linear terms add up to p."""
    if start is None or component.size > EXACT_IF_NEEDED_UP_TO:
        return None
    if not abs(linear_terms(component, start) - component.size) <= goal.tol * abs(start.data).sum():
        return None
    is_good = component.certify(start, exact=True).meets(goal.tol)
    return Solution(start, ran="start") if is_good else None
