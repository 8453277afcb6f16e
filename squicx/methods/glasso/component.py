"""What a solver of the graphical lasso is given, and what it gives back."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np
import scipy.sparse as sp

from squicx.methods.convergence import UNMEASURED, Certificate, Goal, Iteration
from squicx.methods.glasso import costs
from squicx.methods.glasso.certificate import exact as routes
from squicx.methods.glasso.certificate import sampled
from squicx.methods.glasso.certificate.rows import Unread
from squicx.methods.glasso.subproblem import Subproblem
from squicx.protocol.types import Array
from squicx.runtime.status import Status

# Under `certificate="auto"`, an exact one may add this share to the time.
_EXACT_SHARE = 0.25


@dataclass(eq=False)
class Component(Subproblem):
    """A subproblem that certifies answers, and remembers them so that none is paid for twice."""

    # The driver sets the goal. A solver of ours adds what it spends, in the unit of `costs`.
    goal: Goal = field(default=Goal(math.inf), init=False)
    effort: float = field(default=0.0, init=False)
    _certified: dict[bytes, Certificate] = field(default_factory=dict, init=False)
    _least_exact_cost: float = field(default=0.0, init=False)

    def certify(
        self,
        precision: sp.csr_array,
        seed: int = 0,
        W: Array | sp.csr_array | None = None,
        suspicion: Array | None = None,
        exact: bool = False,
    ) -> Certificate:
        """Exact for a small component or if asked, and otherwise as the fit's option says.

        A sample is only as good as the hints at the worst columns: `W`, roughly the inverse,
        and `suspicion`, the solver's own scores for each column. Without `W`, a sampled figure
        may describe a run that stopped early, but is no ground to call it converged.

        Past the grace of a stopped run, a matrix that is known to be definite is `UNMEASURED`,
        and any other may raise `Stopped`.
        """
        found = self._certified.get(mark := _checksum(precision))
        if found is None or (exact and not found.is_exact):
            with self.run.phase("certificate"):
                try:
                    if exact or self.size <= routes.EXACT_UP_TO:
                        found = self._exact(precision)
                    else:
                        found = self._by_option(precision, seed, W, suspicion)
                except Unread:
                    found = UNMEASURED
            self._certified[mark] = found
        return found

    def _exact(self, precision: sp.csr_array, route: routes.Route | None = None) -> Certificate:
        return routes.exact(self, precision, route or routes.cheapest_route(self, precision))

    def _by_option(
        self,
        precision: sp.csr_array,
        seed: int,
        W: Array | sp.csr_array | None,
        suspicion: Array | None,
    ) -> Certificate:
        option, tol = self.goal.certificate, self.goal.tol
        if option != "sampled" and (route := self._affordable_route(precision)):
            return self._exact(precision, route)
        found = sampled.sampled(self, precision, W, suspicion, seed, tol)
        # A matrix that fails on a sample needs no dearer proof.
        if option == "exact" and found.kkt <= tol and self.run.stop_status is None:
            return self._exact(precision)
        return found

    def _affordable_route(self, precision: sp.csr_array) -> routes.Route | None:
        spent = self.effort + costs.covariance(self.size, self.source.size, self.source.depth)
        columns = len(sampled.delicate_columns(self))
        saved = costs.sampled_certificate(precision.nnz) * (1 + columns / sampled.USUAL_COLUMNS)
        budget = _EXACT_SHARE * (spent + saved) + saved
        if budget < self._least_exact_cost or self.run.stop_status is not None:
            return None
        route = routes.cheapest_route(self, precision, budget)
        if route.cost <= budget:
            return route
        self._least_exact_cost = min(route.cost, 2 * budget)
        return None

    def remember_exact(self, precision: sp.csr_array, kkt: float) -> None:
        """For a solver of ours that has measured every entry on its way."""
        self._certified[_checksum(precision)] = Certificate(kkt, is_exact=True)


def _checksum(matrix: sp.csr_array) -> bytes:
    matrix.sort_indices()  # scipy may do so at any later time, which would change the bytes.
    summary = hashlib.sha1(usedforsecurity=False)
    for part in (matrix.indptr, matrix.indices, matrix.data):
        summary.update(np.ascontiguousarray(part).data)
    return summary.digest()


@dataclass
class Solution:
    """A symmetric `precision` on the component's scale, and why the solver ended there.

    It has no certificate, since that is the driver's to give. `ran` names the algorithm, and
    `detail` is a sentence on an early stop.
    """

    precision: sp.csr_array
    status: Status = Status.CONVERGED
    ran: str = ""
    history: list[Iteration] = field(default_factory=list)
    detail: str = ""


class Solver(Protocol):
    """`needs` are families of kernels, and `screen` says whether to split into components.

    One of ours may also have `solve_batch(screened, is_small, start, goal)` for all the small
    components at once. That gives the parts that it solved, and the sets of variables left.
    """

    needs: ClassVar[tuple[type, ...]]

    @property
    def name(self) -> str: ...

    @property
    def screen(self) -> bool: ...

    def solve(self, component: Component, start: sp.csr_array | None, goal: Goal) -> Solution: ...
