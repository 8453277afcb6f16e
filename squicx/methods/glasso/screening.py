"""Exact screening: the optimum splits into the connected components of |S_ij| > alpha_ij."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from squicx.backend import Backend
from squicx.methods.glasso.component import Component
from squicx.problem.penalty import ScaledPenalty
from squicx.problem.sources.base import Source
from squicx.protocol.sparse import locate, mirrored, row_indices
from squicx.protocol.types import Array, Entries, PenaltyForm
from squicx.runtime.run import Run

# S is kept down to this share below the penalty, so that W can move without asking for more.
MARGIN = 0.1
# For a graph this small, scipy's checks take longer than a few passes over the edges.
_FEW_EDGES, _FEW_PASSES = 2000, 6


def floor_of(penalty: PenaltyForm) -> Array:
    return math.sqrt((1 - MARGIN) * penalty.level) * penalty.weights


def shrink_of(penalty: ScaledPenalty) -> Array:
    """What brings the source, with the diagonal penalty added, back to a unit diagonal."""
    return 1 / np.sqrt(1 + penalty.diagonal)


def _spread_labels(rows: Array, cols: Array, size: int) -> Array | None:
    """Components in the order of their first variables, or None if a few passes do not do."""
    first = np.arange(size)
    for _ in range(_FEW_PASSES):
        left, right = first[rows], first[cols]
        if (left == right).all() and (first[first] == first).all():
            return (np.cumsum(first == np.arange(size), dtype=np.int32) - 1)[first]
        np.minimum.at(first, np.maximum(left, right), np.minimum(left, right))
        for _ in range(3):
            first = first[first]
    return None


@dataclass(eq=False)
class Screened:
    """The whole problem, with the entries of the source above the diagonal that matter to it."""

    source: Source
    penalty: ScaledPenalty
    known: Entries
    known_penalty: Array
    backend: Backend
    run: Run

    @classmethod
    def build(
        cls, source: Source, large: Entries, penalty: ScaledPenalty, backend: Backend, run: Run
    ) -> "Screened":
        """`large` holds at least the entries that are over the penalty's floor."""
        form = penalty.off_diagonal
        bounds = replace(form, overrides=None).at(large.rows, large.cols)
        is_kept = np.abs(large.values) > (1 - MARGIN) * bounds
        if form.overrides is not None:
            is_kept &= locate(form.overrides, large.rows, large.cols) < 0
        if not is_kept.all():
            large, bounds = Entries(*(array[is_kept] for array in large)), bounds[is_kept]
        if form.overrides is not None:
            rows, cols = row_indices(form.overrides), form.overrides.indices.astype(np.int32)
            upper = rows < cols
            values = source.entries(rows[upper], cols[upper], backend, run)
            large = Entries.join([large, Entries(rows[upper], cols[upper], values)])
            bounds = np.concatenate([bounds, form.overrides.data[upper]])
        return cls(source, penalty, large, bounds, backend, run)

    @cached_property
    def shrink(self) -> Array:
        return shrink_of(self.penalty)

    @cached_property
    def is_edge(self) -> Array:
        return np.abs(self.known.values) > self.known_penalty

    @cached_property
    def labels(self) -> Array:
        """Each variable's component."""
        ends = self.known.rows[self.is_edge], self.known.cols[self.is_edge]
        if (
            len(ends[0]) <= _FEW_EDGES
            and (found := _spread_labels(*ends, self.source.size)) is not None
        ):
            return found
        graph = sp.coo_array((np.ones(len(ends[0])), ends), shape=(self.source.size,) * 2)
        graph.has_canonical_format = True  # Spares the sorting, which is not needed.
        return connected_components(graph.tocsr(), directed=False)[1]

    @cached_property
    def sizes(self) -> Array:
        """The size of each variable's component."""
        return np.bincount(self.labels)[self.labels]

    def groups(self, is_chosen: Array) -> list[Array]:
        """The chosen variables, as one (components, size) array for each size of component."""
        if not is_chosen.any():
            return []
        chosen = np.flatnonzero(is_chosen).astype(np.int32)
        chosen = chosen[np.lexsort((self.labels[chosen], self.sizes[chosen]))]
        parts = np.split(chosen, np.flatnonzero(np.diff(self.sizes[chosen])) + 1)
        return [part.reshape(-1, self.sizes[part[0]]) for part in parts]

    def whole(self) -> Component:
        return self.components([np.arange(self.source.size, dtype=np.int32)])[0]

    def components(self, members: list[Array]) -> list[Component]:
        """A component for each set of variables (ascending), with its share of known entries."""
        if not members:
            return []
        if len(members[0]) == self.source.size:
            return [self._component(members[0], self.known)]
        owner, place = np.full((2, self.source.size), -1, np.int32)
        for index, variables in enumerate(members):
            owner[variables], place[variables] = index, np.arange(len(variables))
        rows, cols, values = self.known
        owners = owner[rows]
        inside = np.flatnonzero((owners == owner[cols]) & (owners >= 0))
        if len(members) > 1:
            inside = inside[np.argsort(owners[inside], kind="stable")]
        cuts = np.cumsum(np.bincount(owners[inside], minlength=len(members)))[:-1]
        return [
            self._component(variables, Entries(place[rows[own]], place[cols[own]], values[own]))
            for variables, own in zip(members, np.split(inside, cuts), strict=True)
        ]

    def _component(self, variables: Array, own: Entries) -> Component:
        shrink, (i, j, values) = self.shrink[variables], own
        scale = shrink[0] ** 2 if shrink.min() == shrink.max() else shrink.take(i) * shrink.take(j)
        known = mirrored(i, j, values * scale, len(variables))
        penalty = self.penalty.off_diagonal.restricted(variables, shrink)
        return Component(
            self.source, variables, shrink, penalty, known, MARGIN, self.backend, self.run
        )
