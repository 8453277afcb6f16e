"""Logs, log counts per million and log returns.

Each log maps every zero to one value. A sparse table holds its results less that value, the
`offset`, so that it can stay sparse until the filters have cut it down.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.table import ReadOptions, Table
from squicx.problem.checks import find_cells
from squicx.problem.samples import counted
from squicx.protocol.types import Array

# The default of prior.count in edgeR's cpm.
_PRIOR_COUNT = 2.0
# Percentages and logs stay below this, and estimated counts, which are not whole either, do not.
_LARGEST_SHARE = 100


def library_sizes(table: Table) -> tuple[Table, Array]:
    """Each sample's total count, and the table with a note on what was summed."""
    rows, columns = find_cells(table.values, lambda part: part < 0)
    if len(rows):
        raise InputError(
            f"dataset.transform=log_cpm needs counts, but column {table.place(rows[0], columns[0])}"
            ". If the values are already logs, leave the transform out. If this one means a "
            "missing value, name it in dataset.missing_code."
        )
    if sp.issparse(table.values):
        sizes = np.bincount(table.values.indices, np.nan_to_num(table.values.data), table.n)
    else:
        sizes = np.nansum(table.values, axis=1, dtype=float)
    if len(empty := np.flatnonzero(sizes == 0)):
        more = f", as do those in {counted(len(empty) - 1, 'other row')}" if len(empty) > 1 else ""
        raise InputError(
            f"The counts in {table.row(empty[0])} sum to zero{more}, so dataset.transform=log_cpm "
            "has nothing to divide by. Leave out such samples. If the file's rows are the "
            "variables, set dataset.transpose=true."
        )
    note = (
        f"Library sizes run from {sizes.min():,.10g} to {sizes.max():,.10g}, summed over "
        f"{counted(table.p, 'variable')}."
    )
    warnings = table.warnings
    stored = table.values.data if sp.issparse(table.values) else table.values
    if np.nanmax(stored) <= _LARGEST_SHARE and (stored % 1 > 0).any():
        warnings += (
            "These values are small and not whole, so they look like shares or logs, but "
            "dataset.transform=log_cpm is meant for counts. For shares, set dataset.transform=log "
            "with a dataset.pseudocount below the least of them. For logs, leave it out.",
        )
    # A few columns left out are more likely to describe the samples than to be counts.
    if (others := sum(reason == "not chosen" for _, reason in table.set_aside)) > table.p:
        warnings += (
            f"The library sizes leave out the {others:,} variables that dataset.columns does not "
            f"name, so the values are shares among these {table.p:,} alone. dataset.top and "
            "dataset.min_prevalence choose variables and keep the whole library.",
        )
    return replace(table, notes=(*table.notes, note), warnings=warnings), sizes


def transformed(table: Table, options: ReadOptions, sizes: Array | None) -> tuple[Table, float]:
    """The table after `options.transform`, and the offset that its values still lack."""
    if options.transform is None:
        return table, 0.0
    if sizes is not None:
        return _log_cpm(table, sizes, options.pseudocount or _PRIOR_COUNT)
    added = options.pseudocount or int(options.transform == "log1p")
    _check_domain(table, options, added)
    if options.transform == "returns":
        return _returns(table), 0.0
    values, offset = table.values, 0.0
    if sp.issparse(values):
        values, offset = (values / added).log1p(), float(np.log(added))
    elif added == 1:
        values = np.log1p(values, dtype=float)
    else:
        values = np.add(values, added, dtype=float)
        np.log(values, out=values)
    note = f"Took log({added:g} + x)." if added else "Took natural logs."
    return replace(table, values=values, notes=(*table.notes, note)), offset


def _check_domain(table: Table, options: ReadOptions, added: float) -> None:
    if sp.issparse(table.values) and not added:
        raise InputError("The zeros of a sparse matrix have no log. Set dataset.transform=log1p.")
    rows, columns = find_cells(table.values, lambda part: part <= -added)
    if len(rows):
        is_plain = options.transform == "log" and not added
        hint = " For counts, set dataset.transform=log1p." if is_plain else ""
        hint = " Raise dataset.pseudocount." if options.pseudocount else hint
        raise InputError(
            f"dataset.transform={options.transform} needs values above {-added:g}, but column "
            f"{table.place(rows[0], columns[0])}.{hint}"
        )


def _log_cpm(table: Table, sizes: Array, prior: float) -> tuple[Table, float]:
    """edgeR's log2(1e6 (x + c) / (N + 2 c)), where c = prior N / mean(N).

    With voom's fixed c, a zero's value would follow the depth, and rare variables would correlate.
    """
    added = prior * sizes / sizes.mean()
    offset = float(np.log2(1e6 * prior / (sizes.mean() + 2 * prior)))
    if sp.issparse(table.values):
        values = table.values.copy()
        values.data = np.log1p(values.data / added[values.indices]) / np.log(2)
    else:
        values = table.values / added[:, None]
        np.log1p(values, out=values)
        values /= np.log(2)
        values += offset
        offset = 0.0
    note = (
        f"Took log2 counts per million, with a pseudocount of {prior:g} at the mean library size."
    )
    return replace(table, values=values, notes=(*table.notes, note)), offset


def _returns(table: Table) -> Table:
    return replace(
        table.take(np.arange(1, table.n)),
        values=np.diff(np.log(table.values, dtype=float), axis=0),
        notes=(*table.notes, "Took log returns from each row to the next."),
    )
