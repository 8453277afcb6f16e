"""The entries that the steps may change, and the filled pattern within which they can."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from squicx.linalg.cholesky import Plan, plan_cholesky
from squicx.methods.glasso.certificate.survey import Findings
from squicx.methods.glasso.subproblem import Pairs, Subproblem
from squicx.protocol.sparse import mirrored, row_indices
from squicx.protocol.supernodal import FactorKernels
from squicx.protocol.types import Array
from squicx.runtime.memory import format_size
from squicx.runtime.run import Run, Stopped

# The worst violators of each row that a pattern makes room for: at first, and after a survey.
_FIRST_QUOTA, _LATER_QUOTA = 20, 4
# The steps and surveys on one pattern cost about so many factors in float64.
_USES_PER_PATTERN = 150
# If the first quotas take this share of the violators, taking the rest spares a survey.
_NEARLY_ALL = 0.6
# A zero within this share of the worst violation may violate once the others have moved.
_NEAR_SHARE = 0.1
# With padding: the factor, the selected inverse, and the factor of a survey.
_BYTES_PER_ENTRY = 30
# Its pairs of curvature, its vectors in a step, and as many candidates.
_BYTES_PER_MEMBER = 300


@dataclass(eq=False)
class WorkingSet:
    """`pairs` are the diagonal, then the other members up to `count`, then candidates.

    All lie in the filled pattern of `plan`, at `places`. Only members can be nonzero in `T`.
    """

    pairs: Pairs
    T: Array
    count: int
    plan: Plan
    places: Array

    @property
    def size(self) -> int:
        return len(self.plan.analysis.order)

    def admission(self, candidates: Array) -> tuple[Array, Array]:
        """Count these pairs (ascending) as members, and return the places to `swap` for that."""
        start, self.count = self.count, self.count + len(candidates)
        others = np.setdiff1d(np.arange(start, self.count), candidates, assume_unique=True)
        return others, candidates[candidates >= self.count]

    def dismissal(self, zeros: Array) -> tuple[Array, Array]:
        """The reverse. The second places are those of members that move to the first."""
        stop, self.count = self.count, self.count - len(zeros)
        others = np.setdiff1d(np.arange(self.count, stop), zeros, assume_unique=True)
        return zeros[zeros < self.count], others

    def swap(self, front: Array, back: Array, also: Array) -> None:
        for values in (*self.pairs, self.places, self.T, also):
            values[front], values[back] = values[back], values[front]

    def precision(self) -> sp.csr_array:
        edges = self.size + np.flatnonzero(self.T[self.size : self.count])
        ends = self.pairs.rows[edges], self.pairs.cols[edges]
        return mirrored(*ends, self.T[edges], self.size, self.T[: self.size])


def from_identity(component: Subproblem, kernels: FactorKernels) -> tuple[WorkingSet, int]:
    """The pattern has each row's largest entries of S, and every unpenalised pair.

    Also gives the number of violators that lie outside the fill.
    """
    known, size = component.known, component.size
    rows = row_indices(known)
    pairs = Pairs(rows, known.indices, known.data, component.known_penalty())
    pairs = pairs.select(np.flatnonzero((rows > known.indices) & np.isfinite(pairs.penalty)))
    excess = np.abs(pairs.S) - pairs.penalty
    is_chosen = kernels.largest_of_rows(pairs.rows, pairs.cols, excess, _FIRST_QUOTA)
    is_chosen, is_violator = is_chosen & (excess > 0), excess > 0
    if np.count_nonzero(is_chosen) >= _NEARLY_ALL * np.count_nonzero(is_violator):
        is_chosen = is_violator
    is_chosen |= pairs.penalty == 0
    diagonal = _diagonal(size)
    plan = _plan(Pairs.join([diagonal, pairs.select(is_chosen)]), size, None, component.run)
    members = _laid_out(diagonal, np.ones(size), pairs, plan)
    inside = np.count_nonzero(np.abs(members.pairs.S) > members.pairs.penalty) - size
    return members, int(np.count_nonzero(is_violator) - inside)


def from_matrix(matrix: sp.csr_array, S: Array, penalty: Array, run: Run) -> WorkingSet:
    """`S` and `penalty` line up with its stored entries. It has no candidates."""
    rows, size = row_indices(matrix), matrix.shape[0]
    lower = np.flatnonzero((rows > matrix.indices) & (matrix.data != 0))
    members = Pairs.join([_diagonal(size), Pairs(rows, matrix.indices, S, penalty).select(lower)])
    T = np.concatenate([matrix.diagonal(), matrix.data[lower]])
    return _laid_out(members, T, Pairs.join([]), _plan(members, size, None, run))


def renewed(
    old: WorkingSet, found: Findings, least: float, kernels: FactorKernels, run: Run
) -> tuple[WorkingSet, Array]:
    """The support, with the zeros that are near to violating as candidates; and which members stay.

    The pattern grows only if a zero outside it violates by more than `least`.
    """
    kept, near, excess = np.flatnonzero(old.T[: old.count]), found.near, found.excess
    members, plan, worst = old.pairs.select(kept), old.plan, np.flatnonzero(excess > least)
    outside = worst[plan.supernodes.locate(near.rows[worst], near.cols[worst]) < 0]
    if len(outside):
        is_chosen = kernels.largest_of_rows(near.rows, near.cols, excess, _LATER_QUOTA)
        is_chosen &= excess > -_NEAR_SHARE * excess.max()
        is_chosen |= near.penalty == 0
        plan = _plan(Pairs.join([members, near.select(is_chosen)]), old.size, plan, run)
    return _laid_out(members, old.T[kept], near, plan), kept


def _diagonal(size: int) -> Pairs:
    everything = np.arange(size, dtype=np.int32)
    return Pairs(everything, everything, np.ones(size), np.zeros(size))


def _plan(pairs: Pairs, size: int, old: Plan | None, run: Run) -> Plan:
    edges = pairs.select(slice(size, None))
    pattern = mirrored(edges.rows, edges.cols, np.ones(len(edges.rows), bool), size)
    if old is None:
        plan = plan_cholesky(pattern, "supernodal", run.fits)
    else:
        plan = old.renewed(pattern, _USES_PER_PATTERN)
    entries = plan.analysis.entries
    if not run.fits(needed := _BYTES_PER_ENTRY * entries + _BYTES_PER_MEMBER * len(pairs.rows)):
        raise Stopped(
            "max_memory",
            f"The Cholesky factor of {size:,} variables would have {entries:,} entries, and the "
            f"factor method would need {format_size(needed)}, but {format_size(run.memory)} is "
            'allowed. Raise alpha, or use solver="column", which needs no factor.',
        )
    return plan


def _laid_out(members: Pairs, T: Array, others: Pairs, plan: Plan) -> WorkingSet:
    pairs = Pairs.join([members, others])
    places = plan.supernodes.locate(pairs.rows, pairs.cols)
    inside = np.flatnonzero(places >= 0)
    values = np.zeros(len(inside))
    values[: len(T)] = T
    return WorkingSet(pairs.select(inside), values, len(T), plan, places[inside])
