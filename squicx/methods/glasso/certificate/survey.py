"""A pass over all of the true inverse, a panel at a time, that holds neither it nor S.

An entry of S that is not known is at most `1 - margin` times its penalty. So W is needed only at
the known entries, on T's support, and wherever it exceeds `margin` times the penalty.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.linalg.cholesky import Plan
from squicx.methods.glasso.certificate.rows import Unread, inverse_rows, random_probes
from squicx.methods.glasso.subproblem import Pairs, Subproblem
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.supernodal import Panel, Wanted
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Stopped, spans

_FACTOR_PANEL, _ITERATED_PANEL = 128, 32
_ITERATED_ACCURACY = 1e-11
# Past this share of a panel's rows, one product gives S sooner than single entries do.
_BLOCK_SHARE = 0.1
# W's diagonal is 1 at the optimum.
VARIANCE = 1.1
_Panels = Callable[[int, int], Panel | None]


class Findings(NamedTuple):
    """`kkt` is inf unless T is definite. `near` are zeros of T, and `excess` their violations."""

    kkt: float
    largest_variance: float
    near: Pairs
    excess: Array

    @classmethod
    def join(cls, parts: list["Findings"]) -> "Findings":
        kkts, variances, near, excess = zip(*parts, strict=True)
        return cls(max(kkts), max(variances), Pairs.join(list(near)), np.concatenate(excess))


_INDEFINITE = Findings(math.inf, 0.0, Pairs.join([]), np.empty(0))


@dataclass(frozen=True)
class Survey:
    """One pass: by the supernodal `plan`, or without one by conjugate gradients.

    It lists the zeros that violate the conditions or come within `slack` of that, if one is given.
    Parts of W are skipped by a bound that takes its diagonal to be at most `variance`.
    """

    precision: sp.csr_array
    plan: Plan | None
    dtype: type = np.float64
    slack: float | None = None
    variance: float = VARIANCE

    def run(self, component: Subproblem) -> Findings:
        """On all of the component's ranks. In float64, `kkt` is exact."""
        if component.crew is not None:
            # A copy of the plan lacks its layout, which the other ranks make for themselves.
            component.crew(replace(self, plan=self.plan and replace(self.plan)))
        found = self.take_part(component)
        if found.largest_variance > self.variance and self.dtype is np.float64:
            return replace(self, variance=1.1 * found.largest_variance).run(component)
        return found

    def take_part(self, component: Subproblem) -> Findings:
        width = _ITERATED_PANEL if self.plan is None else _FACTOR_PANEL
        panels, run = np.array(spans(component.size, width)), component.run

        def work(own: Array) -> list[Findings]:
            return [self._of_panels(component, own.tolist())]

        if component.crew is None:
            return work(panels)[0]
        found = Findings.join(run.share(work, panels, np.ones(len(panels))))
        # In one order, whatever the number of ranks.
        order = np.lexsort((found.near.rows, found.near.cols))
        return found._replace(near=found.near.select(order), excess=found.excess[order])

    def _of_panels(self, component: Subproblem, panels: list[list[int]]) -> Findings:
        judge = _Judge(component, self.precision, self.slack)
        penalty = component.penalty
        is_bounded = component.is_screened or math.isinf(penalty.level)
        floor = math.sqrt(component.margin * penalty.level if is_bounded else 0) * penalty.weights
        wanted = Wanted(judge.codes, floor, reach_of(self.precision, self.variance))
        if (panel_of := self._panels(component, wanted)) is None:
            return _INDEFINITE

        def look_at(span: list[int]) -> Findings:
            check_grace(component.run)
            if (panel := panel_of(*span)) is None:
                return _INDEFINITE
            if not is_bounded:
                rank = np.arange(component.size) if self.plan is None else self.plan.supernodes.rank
                panel = judge.with_zeros(panel, span, rank)
            return judge.findings(panel)

        try:
            return Findings.join(component.source.map(look_at, panels, component.run))
        except Stopped as stop:
            raise Unread(stop.status, stop.detail) from None

    def _panels(self, component: Subproblem, wanted: Wanted) -> _Panels | None:
        T, run = self.precision, component.run
        if self.plan is not None:
            done = self.plan.factorise(T, run, self.dtype)
            return None if done is None or done.blocks is None else done.blocks.panels(wanted)
        probes = random_probes(component.size, np.random.default_rng(0))
        if component.backend.solve_definite(T, probes, probes, 1e-2, run) is None:
            return None

        def by_iteration(first: int, last: int) -> Panel | None:
            W = inverse_rows(component, T, None, np.arange(first, last), _ITERATED_ACCURACY)
            return None if W is None else _panel_of_rows(first, W, wanted)

        return by_iteration


def reach_of(precision: sp.csr_array, variance: float) -> float:
    """`Wanted.reach`, if no diagonal entry of W exceeds `variance`."""
    return variance * float(abs(precision).sum(axis=1).max())


def _panel_of_rows(first: int, W: Array, wanted: Wanted) -> Panel:
    indptr = wanted.pattern.indptr[first : first + len(W) + 1]
    places = np.arange(indptr[0], indptr[-1])
    stored = np.repeat(np.arange(len(W)), np.diff(indptr)), wanted.pattern.indices[places]
    is_large = np.abs(W) > np.outer(wanted.floor[first : first + len(W)], wanted.floor)
    is_large[stored] = False
    cols, rows = np.nonzero(np.triu(is_large, first))
    return Panel(places, W[stored], Entries(rows, cols + first, W[cols, rows]))


class _Judge:
    """Compares panels of W with S.

    `codes` has the known entries, T's support and the diagonal. An entry's code is four times its
    place in `known` counted from 1, plus 1 where T is positive and 2 where it is negative.
    """

    def __init__(self, component: Subproblem, T: sp.csr_array, slack: float | None) -> None:
        self._component, self._slack, known = component, slack, component.known
        places = 4 * np.arange(1, known.nnz + 1, dtype=sp.get_index_dtype(maxval=4 * known.nnz + 4))
        signs = ((T.data > 0) + 2 * (T.data < 0)).astype(places.dtype)
        self.codes = sp.csr_array(with_values(known, places) + with_values(T, signs))
        self._rows, self._S = row_indices(self.codes), np.append(np.nan, known.data)

    def with_zeros(self, panel: Panel, span: list[int], rank: Array) -> Panel:
        """A panel that lists every nonzero of W, with its other entries too."""
        first, last = span
        is_left = rank > np.arange(first, last)[:, None]
        is_left[rank[self._rows[panel.places]] - first, self.codes.indices[panel.places]] = False
        is_left[rank[panel.large.cols] - first, panel.large.rows] = False
        cols, rows = np.nonzero(is_left)
        zeros = Entries(rows, np.argsort(rank)[first + cols], np.zeros(len(rows)))
        return panel._replace(large=Entries.join([panel.large, zeros]))

    def findings(self, panel: Panel) -> Findings:
        component, codes = self._component, self.codes.data[panel.places]
        rows, cols = self.codes.indices[panel.places], self._rows[panel.places]
        S, is_diagonal = self._S[codes >> 2], rows == cols
        S[is_diagonal] = 1
        rows, cols = np.append(rows, panel.large.rows), np.append(cols, panel.large.cols)
        S = np.append(S, np.full(len(panel.large.rows), np.nan))
        W = np.append(panel.values, panel.large.values)
        if len(unknown := np.flatnonzero(np.isnan(S))):
            S[unknown] = self._entries(rows[unknown], cols[unknown])
        penalty = component.penalty.at(rows, cols)
        penalty[: len(codes)][is_diagonal] = 0
        gap, support = W - S, np.flatnonzero(codes & 3)
        excess = np.abs(gap) - penalty
        excess[support] = np.abs(gap[support] - (3 - 2 * (codes[support] & 3)) * penalty[support])
        kkt = float(np.nan_to_num(excess.max(initial=0), nan=math.inf, posinf=math.inf))
        excess[support] = -math.inf
        near = np.flatnonzero(excess > (math.inf if self._slack is None else -self._slack))
        pairs = Pairs(rows[near], cols[near], S[near], penalty[near])
        return Findings(kkt, float(panel.values[is_diagonal].max()), pairs, excess[near])

    def _entries(self, rows: Array, cols: Array) -> Array:
        """`cols` lie in one panel."""
        component = self._component
        if len(rows) > 8 * _FACTOR_PANEL:
            (down, i), (across, j) = (_distinct(ends, component.size) for ends in (rows, cols))
            if len(rows) > _BLOCK_SHARE * len(down) * len(across):
                return component.block(down, across)[i, j]
        return component.entries(rows, cols)


def _distinct(numbers: Array, size: int) -> tuple[Array, Array]:
    """`np.unique` with its inverse, without the sorting."""
    is_met = np.zeros(size, bool)
    is_met[numbers] = True
    return np.flatnonzero(is_met), np.cumsum(is_met)[numbers] - 1
