"""Sweeps on a truncated W that stays on the device. A sweep reads back a few numbers a column."""

from functools import cache, partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from squicx.protocol.columns import Regressions, SparseState
from squicx.protocol.resident import Snapshot
from squicx.protocol.sparse import locate, row_indices, with_values
from squicx.protocol.types import Array, PenaltyForm
from squicx.runtime.run import Run, spans
from squicx_jax import lists
from squicx_jax.columns_filled import FilledSweeps, is_filled
from squicx_jax.device import Scope
from squicx_jax.memory import require_memory
from squicx_jax.row_pool import RowPool
from squicx_jax.shapes import bucket, padded, steps_per_call

_COLUMNS_PER_CALL = 4096
_LARGEST_BATCH = 128
_SCRATCH_CELLS = 2**22
_CROSS_ENTRIES = 2**20
# About how often a hard batch passes over its cross entries, in gradient steps and rounds.
_PASSES_PER_BATCH = 60
# An index and a value, in a pool that may be half empty.
_BYTES_PER_ENTRY = 2 * 12


class SparseSweeps:
    """By lists, and from the sweep at which W has filled in, by whole rows."""

    def __init__(
        self, penalty: PenaltyForm, start: SparseState, run: Run, scope: Scope, narrowest: Any
    ) -> None:
        self._penalty, self._run, self._scope, self._narrowest = penalty, run, scope, narrowest
        self._start: sp.csr_array = start.regressions.coefficients
        self._sweeps: _ListSweeps | FilledSweeps = _ListSweeps(penalty, start, run, scope)
        self._covariance: sp.csr_array | None = start.W
        self.entries = start.W.nnz

    def sweep(self, known: sp.csr_array, accuracy: float, drop: float) -> float:
        old, penalty, run = self._sweeps, self._penalty, self._run
        with self._scope():
            if isinstance(old, _ListSweeps) and is_filled(old.visits, penalty, run):
                given = old.W, self._start, known, penalty, run, self._scope, self._narrowest
                self._sweeps = FilledSweeps(*given)
            del old
            change = self._sweeps.sweep(known, accuracy, drop)
        # From now on W's bounds show where the coefficients are, so whole rows need none to start.
        self._start, self._covariance = sp.csr_array(known.shape), None
        self.entries = self._sweeps.entries
        return change

    def snapshot(self) -> Snapshot:
        return self._sweeps.snapshot()

    def covariance(self) -> sp.csr_array:
        if self._covariance is None:
            with self._scope():
                self._covariance = self._sweeps.covariance()
        return self._covariance


class _ListSweeps:
    """W's lists hold its diagonal too. `_beta` lines up with the known entries."""

    def __init__(self, penalty: PenaltyForm, start: SparseState, run: Run, scope: Scope) -> None:
        self._form, self._run, self._scope = penalty, run, scope
        self._size, self.entries = start.W.shape[0], start.W.nnz
        self._height = bucket(self._size, 1024)
        self._known: sp.csr_array | None = None
        self._snapshot = Snapshot.of(start.regressions)
        coefficients = start.regressions.coefficients
        pattern = coefficients if coefficients.nnz else start.W
        self._active = np.diff(pattern.indptr)
        self.visits = float(np.diff(start.W.indptr)[pattern.indices].sum())
        W = start.W + sp.eye_array(self._size, format="csr")
        self.W = RowPool.of(W, self._height, self._capacity(3 * W.nnz))

    def _capacity(self, entries: int) -> int:
        entries = max(entries, 64 * self._size)
        require_memory(self._run, entries * _BYTES_PER_ENTRY, "The inverse fills in, and")
        return bucket(entries, 2**18, 4 if entries < 2**24 else 2)

    def _learn(self, known: sp.csr_array) -> None:
        entries = bucket(max(known.nnz, 8 * self._size), 2**15, 4)
        coefficients = self._snapshot.fetch().coefficients
        places, beta = (
            locate(known, row_indices(coefficients), coefficients.indices),
            np.zeros(entries),
        )
        beta[places[places >= 0]] = coefficients.data[places >= 0]
        penalty, self._beta = jax.device_put(
            (padded(self._form.of_stored(known), (entries,)), beta)
        )
        self._known, self._problem = known, (RowPool.of(known, self._height, entries), penalty)

    def sweep(self, known: sp.csr_array, accuracy: float, drop: float) -> float:
        if known is not self._known:
            self._learn(known)
        cells = self._height * min(_LARGEST_BATCH, max(4, _SCRATCH_CELLS // self._height))
        limits = jax.device_put((np.float64(max(accuracy, 1e-15)), np.float64(drop)))
        capacity = self._capacity(3 * (self.entries + self._size))
        while True:
            state = lists.fresh_state(self.W, self._beta, capacity, cells)
            state = self._update_all(state, np.diff(known.indptr), limits)
            if (end := int(state.W.end)) <= capacity:
                break
            capacity = self._capacity(2 * end)
        counts, active = jax.device_get(lists.tally(state, self._problem[0]))
        tally, self.W, self._beta = lists.Tally(*counts.tolist()), state.W, state.beta
        self.entries, self.visits = int(tally.entries) - self._size, tally.visits
        self._active = active[: self._size]
        fetch = cache(partial(_regressions, known, state.beta, state.pivots, self._scope))
        self._snapshot = Snapshot(int(tally.coefficients), tally.failed > 0, fetch)
        return tally.change

    def _update_all(self, state: lists.State, candidates: Array, limits: Any) -> lists.State:
        """Columns go in groups of one shape. Those whose working set fills up go again, wider."""
        lengths, widths = _class_of(candidates), _class_of(self._active + self._active // 4)
        most = min(_COLUMNS_PER_CALL, self._height)
        # Shuffled, since neighbours in one batch do not see each other's new lists.
        left = np.random.default_rng(0).permutation(self._size)
        while len(left):
            shapes = lengths[left] * 2**32 + np.minimum(widths, lengths)[left]
            for shape in np.unique(shapes):
                group, (length, width) = left[shapes == shape], divmod(int(shape), 2**32)
                count = min(len(state.new) // self._height, _CROSS_ENTRIES // (length * width))
                count = max(count, 1)
                per_call = count * steps_per_call(_PASSES_PER_BATCH * count * length * width)
                for span in spans(len(group), min(per_call, most)):
                    self._run.check()
                    batches = padded(group[slice(*span)], (most,), -1, np.int32).reshape(-1, count)
                    given = *self._problem, batches, *limits, length, width
                    state = lists.update_columns(state, *given)
                    if int(state.W.end) > len(state.W.cols):
                        return state
            left = left[jax.device_get(state.is_open)[left] & (widths < lengths)[left]]
            widths[left] *= 4
        return state

    def snapshot(self) -> Snapshot:
        return self._snapshot

    def covariance(self) -> sp.csr_array:
        W = self.W.to_matrix(self._size)
        W.data[W.indices == row_indices(W)] = 0
        W.eliminate_zeros()
        return W


def _regressions(
    known: sp.csr_array, beta: jax.Array, pivots: jax.Array, scope: Scope
) -> Regressions:
    with scope():
        values, own = jax.device_get((beta, pivots))
    coefficients = with_values(known, values[: known.nnz]).copy()
    coefficients.eliminate_zeros()
    return Regressions(coefficients, np.array(own[: known.shape[0]]))


def _class_of(counts: Array) -> Array:
    """The first of 8, 32, 128, ... that holds each count, and nine in ten of the others too."""
    classes = 8 * 4 ** np.arange(14)
    return classes[np.searchsorted(classes, np.maximum(counts, np.quantile(counts, 0.9)))]
