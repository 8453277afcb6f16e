"""Signs that a table was not meant the way it was read."""

import re

import numpy as np
import scipy.sparse as sp

from squicx.io.readers.cells import is_date, is_id_name
from squicx.io.readers.sheet import Sheet
from squicx.io.table import Table
from squicx.protocol.types import Array

_SAMPLE_NAME = re.compile(r"(GSM|[SE]RR|TCGA-|sample[ ._-]?)\d", re.IGNORECASE)
_MANY_ROWS, _MANY_COLUMNS = 500, 20
_USUAL_CODES = (99, 999, 9999, 99999)
_NINES = re.compile(r"9{2,}(\.9+)?|9\.99+")
_FEATURE_NAME = re.compile(
    r"(z?otu|asv|denovo)[ ._-]?\d+$|ENS[A-Z]*[GTP]\d{6}|\w+_at$|cg\d{8}$|ILMN_\d|[kdpgs]__|D_0__",
    re.IGNORECASE,
)
_FEATURE_COLUMN = re.compile(
    r"#?(gene|probe(set)?|protein|transcript|z?otu|asv|taxon|taxa|metabolite)s?"
    r"([ ._-]?(id|name|symbol)s?)?|taxonomy|(consensus ?)?lineage|genus|phylum",
    re.IGNORECASE,
)
_SHORTEST_RUN = 3


def row_id_warnings(table: Table) -> list[str]:
    if sp.issparse(table.values):
        return []
    named = {k for k, name in enumerate(table.names) if is_id_name(name)}
    warnings = []
    likely = {0, min(1, table.p - 1), table.p - 1} | set(sorted(named)[:5])
    for k in sorted({*range(min(_MANY_COLUMNS, table.p)), *likely}):
        column = table.values[:, k].astype(float)
        if runs := _counter_runs(column):
            warnings.append(
                f"Column {table.names[k]!r} looks like a counter that restarts, in {runs} runs, "
                "but is used as a variable. To leave it out, name it in dataset.drop."
            )
            continue
        if k not in likely or not np.isfinite(column).all() or (column % 1).any():
            continue
        is_counter = table.n >= 8 and (np.diff(column) > 0).all()
        is_shuffled = table.n >= 20 and (np.diff(np.sort(column)) == 1).all()
        if is_counter or is_shuffled or (k in named and len(named) <= 5):
            warnings.append(
                f"Column {table.names[k]!r} looks like a row id, but is used as a variable. To "
                "leave it out, name it in dataset.drop."
            )
    return warnings


def _counter_runs(column: Array) -> int:
    """In how many runs a column rises by one step, each from the same start. 0 if it does not."""
    if len(column) < 12 or not np.isfinite(column).all():
        return 0
    steps = np.diff(column)
    is_step = np.isclose(steps, np.median(steps), rtol=1e-3, atol=0) & (steps > 0)
    starts = column[1:][~is_step]
    is_counter = len(starts) and (starts <= column[0]).all() and (starts == starts[0]).all()
    return len(starts) + 1 if is_counter and _SHORTEST_RUN * len(starts) < len(column) else 0


def orientation_warnings(table: Table, sheet: Sheet) -> list[str]:
    """Many named rows and few columns are genes by samples more often than not."""
    labels = table.row_names or []
    is_tall = table.n >= _MANY_ROWS and table.n >= 5 * table.p
    are_names = (
        len(set(labels)) > 0.9 * table.n
        and not is_date(labels[0])
        and any(map(str.isalpha, labels[0]))
    )
    has_samples = table.n > table.p and all(map(_SAMPLE_NAME.match, table.names))
    has_features = len(labels) > 2 and all(map(_FEATURE_NAME.match, labels[:20]))
    if len(set(labels)) == table.n and not sp.issparse(table.values):
        about = (name for name, _ in table.set_aside if name in (sheet.header or ()))
        has_features |= any(map(_FEATURE_COLUMN.fullmatch, about))
    if not ((is_tall and are_names) or has_samples or has_features):
        return []
    return [
        f"The {table.n:,} rows were taken as samples and the {table.p:,} columns as variables. If "
        "the rows are the variables (genes, say), set dataset.transpose=true."
    ]


def missing_code_warnings(table: Table) -> list[str]:
    """A number that comes up again and again, far from every other value."""
    if sp.issparse(table.values):
        return []
    values = table.values[:, :1000][:10_000].astype(float)
    codes = [sign * code for sign in (-1, 1) for code in _far_codes(sign * values, sign)]
    if not codes:
        return []
    said = [f"{code:.7g}" for code in codes]
    return [
        f"The value {' or '.join(said)} stands far from all the others, but is used as it is. If "
        "it means a missing value, set "
        f"dataset.missing_code={said[0] if len(said) == 1 else '[' + ','.join(said) + ']'}."
    ]


def _far_codes(values: Array, sign: int) -> list[float]:
    """Codes at the top of the whole table, or of one column if they are all nines."""
    found = []
    code = np.fmax.reduce(values, axis=None)
    if 9 <= code < np.inf and (sign < 0 or code in _USUAL_CODES):
        is_code = values == code
        others = np.fmax.reduce(values[~is_code], initial=-np.inf)
        if others < code / 2 and is_code.sum() >= (1 if code in _USUAL_CODES else 3):
            found.append(float(code))
    # A file may have two codes, such as -99.99 and -999, of which one hides the other.
    for _ in range(2):
        tops = np.fmax.reduce(values, axis=0)
        nines = [top for top in np.unique(tops[tops > 9]) if _NINES.fullmatch(f"{top:.7g}")]
        for code in nines:
            columns = values[:, tops == code]
            is_code = columns == code
            others = np.fmax.reduce(np.where(is_code, -np.inf, columns), axis=0)
            is_odd = sign < 0 and code % 1 > 0
            counts = is_code.sum(axis=0)[others < (0.8 if is_odd else 0.5) * code]
            if counts.sum() >= 1 if is_odd else counts.max(initial=0) >= 3:
                found.append(float(code))
        if not nines:
            break
        values = np.where(np.isin(values, nines), np.nan, values)
    return [*dict.fromkeys(found)]
