"""Keeping the variables that are seen often enough, or that vary most."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.readers.cells import is_id_name
from squicx.io.table import Table
from squicx.problem.checks import find_cells, is_constant
from squicx.problem.doubts import LEAST_TOP_COUNT
from squicx.problem.samples import counted, listed
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Array
from squicx.runtime.run import spans

RARE, LESS_VARIABLE = "rare", "less variable"
_FEW_OUTAGES, _ID_COLUMNS = 0.01, 3
_BLOCK_CELLS = 2**20
# Variances that agree in this many bits are tied, whatever order their sums were taken in.
_TIED_BITS = 32


def with_values(table: Table, has_codes: bool) -> Table:
    """A row with a label or an id and nothing else is not a sample, and must not count in n."""
    values = table.values
    if (
        sp.issparse(values)
        or values.dtype.kind != "f"
        or not np.isnan(values[:, -_ID_COLUMNS - 1 :]).any()
    ):
        return table
    is_gap = np.isnan(values)
    ends = {*range(table.p)[:_ID_COLUMNS], *range(table.p)[-_ID_COLUMNS:]}
    # A "stress_index" is named like an id, but has fractions.
    ids = [k for k in ends if is_id_name(table.names[k]) and not (values[:, k] % 1 > 0).any()]
    if len(ids) < table.p - 1:
        is_gap[:, ids] = True
    if not len(empty := np.flatnonzero(is_empty := is_gap.all(axis=1))):
        return table
    # A sensor's rare outages, written as a code, keep their place in the series and hardly move n.
    if has_codes and len(empty) < _FEW_OUTAGES * table.n:
        note = f"Kept {counted(len(empty), 'sample')} with no values, fewer than 1 in 100."
        return replace(table, notes=(*table.notes, note))
    if is_empty.all():
        raise InputError("No sample has a value. Check dataset.samples and dataset.missing_code.")
    note = (
        f"Left out {counted(len(empty), 'sample')} with no values: "
        f"{listed(map(table.row, empty[:3]))}{' and others' if len(empty) > 3 else ''}."
    )
    return replace(table.take(np.flatnonzero(~is_empty)), notes=(*table.notes, note))


def prevalent(table: Table, share: float) -> Table:
    """The variables that are observed and not zero in at least `share` of the samples."""
    values = table.values
    if sp.issparse(values):
        counts = np.bincount(row_indices(values.T)[np.abs(values.data) > 0], minlength=table.p)
    else:
        counts = ((values != 0) & (values == values)).sum(axis=0)
    is_rare = counts / table.n < share
    if is_rare.all():
        best = int(counts.argmax())
        raise InputError(
            f"dataset.min_prevalence={share:g} leaves no variable. The most prevalent, "
            f"{table.names[best]!r}, is nonzero in {counts[best]:,} of "
            f"{counted(table.n, 'sample')}. Lower it, or check dataset.transpose."
        )
    note = (
        f"Kept {(~is_rare).sum():,} of {counted(table.p, 'variable')}: those that are nonzero in "
        f"at least {100 * share:g}% of the samples."
    )
    return replace(table.without(is_rare, RARE), notes=(*table.notes, note))


def most_variable(table: Table, top: int, is_transformed: bool) -> Table:
    """The `top` variables by variance, in their own order. Of tied ones, the first are kept."""
    if top >= table.p:
        note = f"Kept all {counted(table.p, 'variable')}, since dataset.top={top} allows as many."
        return replace(table, notes=(*table.notes, note))
    variances = _stated_variances(table) if table.n_samples else _variances(table.values)
    if not (variances > 0).any():
        raise InputError(
            "No variable varies, so dataset.top has none to keep. Check dataset.columns and "
            "dataset.transpose."
        )
    fractions, exponents = np.frexp(variances)
    rounded = np.ldexp(np.round(np.ldexp(fractions, _TIED_BITS)), exponents - _TIED_BITS)
    is_unwanted = np.ones(table.p, bool)
    is_unwanted[np.argsort(-rounded, kind="stable")[:top]] = False
    when = " after the transform" if is_transformed else ""
    notes = [f"Kept the {top:,} of {table.p:,} variables with the largest variance{when}."]
    if not (is_transformed or table.n_samples) and _are_counts(table.values):
        notes.append(
            "The variance of raw counts grows with their mean, so dataset.top picked by abundance. "
            "To pick by relative change, set dataset.transform=log_cpm, unless the fit takes logs."
        )
    return replace(table.without(is_unwanted, LESS_VARIABLE), notes=(*table.notes, *notes))


def _stated_variances(table: Table) -> Array:
    variances = table.values.diagonal().astype(float)
    if np.allclose(variances, 1, rtol=1e-3):
        raise InputError(
            "dataset.top picks by variance, which a correlation matrix does not hold. Name the "
            "variables in dataset.columns instead."
        )
    return variances


def _variances(values: Any) -> Array:
    """Each column's sample variance over its observed values, or 0 if it has under two."""
    n, p = values.shape
    with np.errstate(all="ignore"):
        if sp.issparse(values):
            counts, squares = _sparse_squares(values)
        else:
            blocks = (values[:, a:b] for a, b in spans(p, _BLOCK_CELLS // n + 1))
            counts, squares = np.hstack([_dense_squares(block) for block in blocks])
        return np.where(is_constant(values), 0, squares / (counts - 1))


def _dense_squares(values: Array) -> Array:
    """How many values each column has, and their sum of squares about the mean."""
    values = values.astype(float)
    counts = (values == values).sum(axis=0)
    values -= np.nansum(values, axis=0) / counts
    return np.array([counts, np.nansum(values**2, axis=0)])


def _sparse_squares(values: sp.csc_array) -> Array:
    (n, p), is_seen = values.shape, ~np.isnan(values.data)
    columns, seen = row_indices(values.T)[is_seen], values.data[is_seen]
    zeros = n - np.diff(values.indptr)
    counts = zeros + np.bincount(columns, minlength=p)
    means = np.bincount(columns, seen, p) / counts
    squares = np.bincount(columns, (seen - means[columns]) ** 2, p)
    return np.array([counts, squares + zeros * means**2])


def _are_counts(values: Any) -> bool:
    stored = values.data if sp.issparse(values) else values
    if np.nanmax(stored) < LEAST_TOP_COUNT or np.nanmin(stored) < 0:
        return False
    return not len(find_cells(values[:, :1000], lambda part: part % 1 > 0)[0])
