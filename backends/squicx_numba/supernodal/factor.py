"""The objects of the protocol, which hold the arrays and send the kernels to the threads."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from squicx.protocol.newton import WIDEST_SUPERNODE, Factor
from squicx.protocol.supernodal import Analysis, Panel, Wanted
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run, spans
from squicx_numba import blas
from squicx_numba.compiler import leaf
from squicx_numba.simd import aligned
from squicx_numba.supernodal import elimination, layout, panels, selected
from squicx_numba.supernodal.elimination import BAND
from squicx_numba.supernodal.layout import WIDEST, Tree
from squicx_numba.supernodal.schedule import Stage

_PANEL = 192


class Supernodes:
    def __init__(self, pattern: sp.csr_array, analysis: Analysis) -> None:
        self.tree, self.order = layout.build_tree(pattern, analysis)
        self.heights, self.widths = np.diff(self.tree.row_starts), np.diff(self.tree.starts)
        self.entries = int(self.tree.value_starts[-1])
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(len(self.order))

    @cached_property
    def links(self) -> layout.Links:
        return layout.build_links(self.tree)

    @cached_property
    def stack(self) -> panels.Stack:
        return panels.Stack.of(self.tree)

    @cached_property
    def elimination_stages(self) -> list[Stage]:
        return elimination.stages(self.tree, self.links)

    @cached_property
    def inversion_stages(self) -> list[Stage]:
        return selected.stages(self.tree)

    @cached_property
    def panel_flops(self) -> tuple[float, float]:
        """A supernode is met twice by the columns under it, and at most once by earlier ones."""
        starts, per_column = self.tree.starts, (2.0 * self.heights - self.widths) * self.widths
        earlier = starts[self.stack.first_below[:-1]]
        least = float(2 * per_column @ (starts[1:] - earlier))
        return least, least + float(per_column @ earlier)

    def locate(self, rows: Array, cols: Array) -> Array:
        places, pairs = np.empty(len(rows), np.int64), (rows, cols)
        layout.locate(self.tree, self.rank, *(np.array(end, np.int32) for end in pairs), places)
        return places

    def new_factor(self, dtype: type) -> "SupernodalFactor":
        return SupernodalFactor(self, np.dtype(dtype))


class SupernodalFactor:
    def __init__(self, supernodes: Supernodes, dtype: np.dtype) -> None:
        self._nodes, self._tree = supernodes, supernodes.tree
        self._L = np.empty(supernodes.entries, dtype)
        self._pivots = np.empty(self._tree.pivot_starts[-1], dtype)
        # No product of two numbers over this underflows.
        self._numerics = dtype.type(np.finfo(dtype).tiny ** 0.45), blas.addresses(dtype)
        self._spare: list[Array] = []

    def factorise(self, places: Array, values: Array, run: Run) -> float | None:
        elimination.assemble(places, values, self._L)
        logs = np.empty(len(self._tree.parent))
        stages = self._nodes.elimination_stages
        is_definite = self._run(elimination.eliminate, stages, logs, BAND * WIDEST, run)
        return float(logs.sum()) if is_definite else None

    @cached_property
    def _W(self) -> Array:
        return np.empty_like(self._L)

    def selected_inverse(self, run: Run) -> Array:
        room = BAND * WIDEST + int(np.diff(self._tree.value_starts).max())
        self._run(selected.invert, self._nodes.inversion_stages, self._W, room, run)
        return self._W

    def panels(self, wanted: Wanted) -> Callable[[int, int], Panel]:
        nodes, pattern = self._nodes, wanted.pattern
        search = panels.Search(
            *(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)),
            *(nodes.order, nodes.rank, wanted.floor[nodes.order]),
            *(float(wanted.floor.min()), float(wanted.reach)),
        )
        given = self._tree, nodes.stack, search, self._L, self._pivots, *self._numerics

        def panel(first: int, last: int) -> Panel:
            with self._panel_scratch(last - first) as scratch:
                places, values, *large = panels.scan(first, last, *given, scratch)
            return Panel(places, values, Entries(*large))

        return panel

    def inverse(self, run: Run) -> Array:
        nodes, size = self._nodes, len(self._nodes.order)
        given = self._tree, nodes.stack, nodes.order, self._L, self._pivots, *self._numerics
        W = np.empty((size, size), self._L.dtype)

        def fill(span: tuple[int, int]) -> None:
            check_grace(run)
            with self._panel_scratch(_PANEL) as scratch:
                panels.fill(*span, *given, scratch, W)

        run.map(fill, spans(size, _PANEL))
        run.map(lambda rows: panels.permute_columns(*rows, nodes.rank, W), spans(size, _PANEL))
        return W

    def by_columns(self) -> Factor:
        nodes, size = self._nodes, len(self._nodes.order)
        most = int((nodes.heights * nodes.widths - nodes.widths * (nodes.widths - 1) // 2).sum())
        indptr, rows, values = (
            np.zeros(size + 1, np.int64),
            np.empty(most, np.int32),
            np.empty(most),
        )
        _compress(self._tree, self._L, indptr, rows, values)
        parts = values[: indptr[-1]], rows[: indptr[-1]]
        lower = sp.csc_array((*parts, indptr.astype(sp.get_index_dtype(maxval=most))), (size, size))
        starts = self._tree.starts
        halves = (starts[:-1] + nodes.widths // 2)[nodes.widths > WIDEST_SUPERNODE]
        return Factor(lower, nodes.order, np.union1d(starts, halves).astype(np.int32))

    def _run(
        self, loop: Callable[..., bool], stages: list[Stage], out: Array, room: int, run: Run
    ) -> bool:
        given = self._tree, self._nodes.links, self._L, self._pivots, out, *self._numerics

        def work(jobs: Array) -> bool:
            check_grace(run)
            with self._scratch(room) as scratch:
                return loop(jobs, *given, scratch)

        return all(all(run.map(work, stage)) for stage in stages)

    def _panel_scratch(self, span: int) -> AbstractContextManager[Array]:
        return self._scratch(panels.scratch_size(span, self._nodes.stack))

    @contextmanager
    def _scratch(self, size: int) -> Iterator[Array]:
        """Fresh pages cost more than the work that is done on them."""
        try:
            scratch = self._spare.pop()
        except IndexError:
            scratch = self._L[:0]
        if len(scratch) < size:
            scratch = aligned(size, self._L.dtype)
        yield scratch
        self._spare.append(scratch)


@leaf
def _compress(tree: Tree, L: Array, indptr: Array, rows: Array, values: Array) -> None:
    count = 0
    for s in range(len(tree.parent)):
        height, width = layout.shape_of(tree, s)
        own = tree.rows[tree.row_starts[s] :]
        for j in range(width):
            column = L[tree.value_starts[s] + j * height :]
            for i in range(j, height):
                rows[count], values[count] = own[i], column[i]
                count += column[i] != 0
            indptr[tree.starts[s] + j + 1] = count
