"""The free set: the iterate's support, and the zeros that violate the optimality conditions."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.methods.glasso.component import Component
from squicx.methods.glasso.newton.iterate import Iterate
from squicx.protocol.newton import NewtonModel, Symmetric
from squicx.protocol.sparse import row_indices, with_values
from squicx.protocol.types import Array
from squicx.runtime.run import spans

_ENTRIES_PER_TASK = 2**17


class FreeSet(NamedTuple):
    """`S` lines up with the model's arrays. `violations`, by row, are as exact as its W."""

    model: NewtonModel
    S: Array
    violations: Array

    @property
    def kkt(self) -> float:
        return float(self.violations.max())


class _Pairs(NamedTuple):
    """Entries on or above the diagonal."""

    rows: Array
    cols: Array
    S: Array
    penalty: Array
    W: Array

    def select(self, chosen: Array) -> "_Pairs":
        return _Pairs(*(values[chosen] for values in self))

    @property
    def excess(self) -> Array:
        return np.abs(self.S - self.W) - self.penalty


class FreeSets:
    """Finds each iteration's free set in one component."""

    def __init__(self, component: Component, admit: int | None) -> None:
        self._component, self._admit = component, admit

    def at(self, iterate: Iterate, W: Symmetric) -> FreeSet:
        T = iterate.precision
        rows = row_indices(T)
        upper = rows <= T.indices
        rows, cols = rows[upper], T.indices[upper]
        support = _Pairs(rows, cols, iterate.S[upper], iterate.penalty[upper], _at(W, rows, cols))
        new = self._dense_violators(W) if isinstance(W, np.ndarray) else self._violators(W)
        new = new.select(_at(T, new.rows, new.cols) == 0)
        slope = support.S - support.W + np.sign(T.data[upper]) * support.penalty
        violations = np.maximum.reduceat(np.abs(slope), np.flatnonzero(np.diff(rows, prepend=-1)))
        np.maximum.at(violations, new.rows, new.excess)
        if self._admit is not None:
            new = _worst_of_each_row(new, np.maximum(np.diff(T.indptr), self._admit))
        values = np.concatenate([T.data[upper], np.zeros(len(new.rows))])
        return FreeSet(*_model(_joined([support, new]), values, W), violations)

    def _violators(self, W: sp.csr_array) -> _Pairs:
        self._component.learn_suspects(W)
        known = self._component.known
        rows = row_indices(known)
        upper = rows < known.indices
        rows, cols = rows[upper], known.indices[upper]
        penalty = self._component.known_penalty()[upper]
        pairs = _Pairs(rows, cols, known.data[upper], penalty, _at(W, rows, cols))
        return pairs.select(pairs.excess > 0)

    @cached_property
    def _dense_covariance(self) -> Array:
        return self._component.dense()

    def _dense_violators(self, W: Array) -> _Pairs:
        S, size, form = self._dense_covariance, len(W), self._component.penalty

        def scan(span: tuple[int, int]) -> _Pairs:
            top, part = span[0], np.s_[span[0] : span[1], span[0] :]
            if (uniform := form.uniform) is None:
                penalty = form.dense_rows(np.arange(*span))[:, top:]
            else:
                penalty = np.broadcast_to(uniform, S[part].shape)
            gap = S[part] - W[part]
            i, j = np.divmod(np.flatnonzero(np.abs(gap, out=gap) > penalty), size - top)
            i, j = i[i < j], j[i < j]
            return _Pairs(i + top, j + top, S[part][i, j], penalty[i, j], W[part][i, j])

        return _joined(self._component.run.map(scan, spans(size, 1 + _ENTRIES_PER_TASK // size)))


def _at(matrix: Symmetric, rows: Array, cols: Array) -> Array:
    return matrix[rows, cols] if len(rows) else np.empty(0)


def _joined(parts: list[_Pairs]) -> _Pairs:
    return _Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def _worst_of_each_row(pairs: _Pairs, quota: Array) -> _Pairs:
    """The pairs that are among the `quota` worst of their row or of their column."""
    ends = np.concatenate([pairs.rows, pairs.cols])
    counts = np.bincount(ends, minlength=len(quota))
    if (counts <= quota).all():
        return pairs
    order = np.argsort(ends + np.tile(1 / (2 + pairs.excess), 2))
    rank = np.arange(len(ends)) - np.repeat(np.cumsum(counts) - counts, counts)
    is_admitted = np.zeros(len(pairs.rows), bool)
    is_admitted[order[rank < np.repeat(quota, counts)] % len(pairs.rows)] = True
    return pairs.select(is_admitted)


def _model(pairs: _Pairs, values: Array, W: Symmetric) -> tuple[NewtonModel, Array]:
    off_diagonal = np.flatnonzero(pairs.rows != pairs.cols)
    rows = np.concatenate([pairs.rows, pairs.cols[off_diagonal]], dtype=np.int32)
    cols = np.concatenate([pairs.cols, pairs.rows[off_diagonal]], dtype=np.int32)
    origins = np.concatenate([np.arange(len(values)), off_diagonal])
    pattern = sp.csr_array((origins, (rows, cols)), shape=W.shape)
    origin = pattern.data
    mirror = with_values(pattern, np.arange(pattern.nnz, dtype=np.int32)).tocsc().data
    precision, gradient = with_values(pattern, values[origin]), (pairs.S - pairs.W)[origin]
    return NewtonModel(W, precision, gradient, pairs.penalty[origin], mirror), pairs.S[origin]
