"""Solved parts of a problem, and their merged history."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import UNMEASURED, Certificate, Goal, Iteration
from squicx.methods.glasso.certificate.exact import DENSE_BYTES_PER_ENTRY
from squicx.methods.glasso.component import Component, Solution
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Entries
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status

_CUT_SHORT = (Status.INTERRUPTED, Status.MAX_SECONDS, Status.MAX_MEMORY, Status.MAX_ITER)
# An inverse of this size takes a few seconds.
_MOST_TO_INVERT = 5000


@dataclass
class Part:
    """The precision matrix on some variables, in the solver's scale and the problem's indices.

    `linear` is its objective less the log determinant. `objective` is known if `history` is empty.
    """

    entries: Entries
    size: int
    linear: float
    certificate: Certificate
    status: Status
    ran: str
    history: list[Iteration] = field(default_factory=list)
    objective: float = math.nan
    detail: str = ""


def linear_terms(component: Component, T: sp.csr_array) -> float:
    """tr(S T) and the penalty."""
    rows, cols = row_indices(T), T.indices
    upper = (rows < cols) & (T.data != 0)
    i, j, values = rows[upper], cols[upper], T.data[upper]
    pairs = component.entries(i, j) @ values + component.penalty.at(i, j) @ np.abs(values)
    return float(T.diagonal().sum() + 2 * pairs)


def part_of(component: Component, solution: Solution, goal: Goal) -> Part:
    """The solution with its certificate, which has the last word on its status."""
    T, certificate = solution.precision, component.certify(solution.precision, goal.seed)
    status = solution.status
    if certificate == UNMEASURED:
        status = component.run.stop_status or status
    elif status in _CUT_SHORT and not certificate.is_exact and certificate.kkt <= goal.tol:
        # The sample may have missed the columns that the solver had not reached.
        certificate = _exact_if_affordable(component, T)
    if goal.certificate == "exact" and not certificate.is_exact and not component.run.stop_status:
        with suppress(Stopped):
            certificate = component.certify(T, exact=True)
        if not certificate.is_exact:
            status = component.run.stop_status or status
    try:
        linear = linear_terms(component, T)
    except Stopped:
        linear = math.nan
    return Part(
        Entries(component.variables[row_indices(T)], component.variables[T.indices], T.data),
        component.size,
        linear,
        certificate,
        certificate.verdict(status, goal.tol),
        solution.ran,
        solution.history,
        detail=solution.detail,
    )


def _exact_if_affordable(component: Component, T: sp.csr_array) -> Certificate:
    size = component.size
    if size <= _MOST_TO_INVERT and component.run.fits(DENSE_BYTES_PER_ENTRY * size**2):
        with suppress(Stopped):
            return component.certify(T, exact=True)
    return UNMEASURED


def merge_histories(parts: list[Part], objective_shift: float) -> list[dict[str, float]]:
    """Iteration k of every part as one line. A part that has finished stays as it ended."""
    length, size = max(len(part.history) for part in parts), sum(part.size for part in parts)
    table = np.empty((len(parts), length, len(Iteration._fields)))
    for lines, part in zip(table, parts, strict=True):
        count = len(part.entries.rows)
        at_rest = Iteration(0, part.objective, math.nan, count, (count + part.size) / 2, count)
        lines[:] = (part.history[-1] if part.history else at_rest)._replace(step=math.nan)
        lines[: len(part.history)] = np.reshape(part.history, (-1, lines.shape[1]))
        lines[max(len(part.history) - 1, 0) :, 0] = part.certificate.kkt
    kkt, objective, step, *counts = table.transpose(2, 0, 1)
    merged = [kkt.max(axis=0), objective.sum(axis=0) + objective_shift, np.fmin.reduce(step)]
    merged += [count.sum(axis=0) / size for count in counts]
    return [
        {"iteration": number, **dict(zip(Iteration._fields, line, strict=True))}
        for number, line in enumerate(np.transpose(merged).tolist(), start=1)
    ]
