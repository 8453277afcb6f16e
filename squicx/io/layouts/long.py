"""Tables in long form, with a row for each sample and variable."""

import re
from itertools import permutations

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.dates import as_times
from squicx.io.readers.cells import is_date, is_id_name, plain_word
from squicx.io.readers.opening import BYTES_A_NAME, check_table
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, as_words, spelled_out
from squicx.problem.samples import counted, listed, numbered
from squicx.protocol.types import Array

_VARIABLE = re.compile(
    r"(.*[ ._])?(ticker|symbol|permno|stock|asset|variable|var|gene|item|question|analyte|feature"
    r"|measure|parameter|metric|indicator|series|taxon|otu|asv|protein|metabolite|compound|marker"
    r"|biomarker|probe|roi|key)s?([ ._]?(id|name|code))?",
    re.IGNORECASE,
)
_VALUE = re.compile(
    r"(adj\w*\W*)?close|(obs_)?value|val|ret(urn)?|price|counts?|abundance|expression|intensity"
    r"|response|answer|rating|score|result|concentration",
    re.IGNORECASE,
)
_TIME = re.compile(r"t|time|date|timestamp|year|month|week|day|period", re.IGNORECASE)
# What panels and repeated measures cross: their rows are samples, and their columns variables.
_UNIT = re.compile(
    r"(country|state|region|province|county|district|city|firm|company|school|subject|participant"
    r"|patient|person|id|visit|wave|session|condition|treatment|group|arm|phase|time(point)?)"
    r"([ ._]?(id|name|code))?",
    re.IGNORECASE,
)
# A long table may give a few pairs twice, which `long` then reports.
_LEAST_DISTINCT = 0.95
_WIDEST, _MOST_VALUES, _FEWEST_ROWS, _ROWS_LOOKED_AT = 30, 8, 6, 200


def widen(sheet: Sheet, options: ReadOptions) -> None:
    """Give each variable a column, as `long` asks."""
    if not options.long_columns:
        return
    if sp.issparse(sheet.values):
        raise InputError("dataset.long is for a table with named columns, not a sparse matrix.")
    header = sheet.header or numbered(sheet.values.shape[1])
    for name in options.long_columns:
        if header.count(name) != 1:
            problem = "the file has twice" if name in header else "is not a column"
            raise InputError(
                f"dataset.long names {name!r}, which {problem}. The columns are "
                f"{listed(filter(None, header), 12)}."
            )
    sample, variable, value = map(header.index, options.long_columns)
    row_names, rows = _keys(sheet, sample, header)
    names, columns = _keys(sheet, variable, header)
    check_table(
        options.size_limit, (len(row_names), len(names)), more=BYTES_A_NAME * len(row_names)
    )
    _refuse_repeats(sheet, rows * len(names) + columns, row_names, names)
    for column, keys in ((sample, row_names), (variable, names)):
        sheet.warnings += _spelling_warnings(header[column], keys)
    strays = sheet.words.get(value, {})
    if 0 < len(strays) < np.count_nonzero(~np.isnan(sheet.values[:, value])):
        row, word = next(iter(strays.items()))
        raise InputError(
            f"Row {sheet.line(row)}, column {header[value]!r} holds {word[:60]!r} among numbers. "
            "Correct it, or name it in dataset.missing_code if it means a missing value."
        )
    # A variable that starts late must not put the others' first dates last.
    is_time = _TIME.fullmatch(header[sample]) or is_date(row_names[0])
    times = as_times(row_names) if is_time else None
    if times is not None and (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        row_names, rows = [row_names[k] for k in order], np.argsort(order)[rows]
        sheet.notes.append("The dates ran backwards or out of order, and were put oldest first.")
    values = np.full((len(row_names), len(names)), np.nan)
    values[rows, columns] = sheet.values[:, value]
    asked = (spelled_out(options.covariates) | {str(options.labels)}) & set(header)
    about = {name: _by_sample(sheet, header, name, rows, row_names) for name in sorted(asked)}
    unused = [name for name in header if name and name not in {*options.long_columns, *asked}]
    lines = np.zeros(len(row_names), int)
    lines[rows[::-1]] = [sheet.line(row) for row in reversed(range(len(rows)))]
    sheet.become(values, names, row_names)
    sheet.about_samples, sheet.has_variables_in_rows, sheet.lines = about, False, lines.tolist()
    for row, word in strays.items():
        sheet.words.setdefault(int(columns[row]), {})[int(rows[row])] = word
    gaps = values.size - len(rows)
    sheet.notes.append(
        f"Read the long form, with a sample for each {header[sample]!r} and a variable for each "
        f"{header[variable]!r}."
        + (f" No row gives {counted(gaps, 'value')}, now missing." if gaps else "")
        + (f" Did not use {listed(unused)}." if unused else "")
    )


def _coded(cells: list[str]) -> tuple[list[str], Array]:
    places: dict[str, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in cells])
    return [*places], codes


def _keys(sheet: Sheet, column: int, header: list[str]) -> tuple[list[str], Array]:
    cells = sheet.written_text(column)
    if "" in cells:
        raise InputError(
            f"Row {sheet.line(cells.index(''))} has no {header[column]!r}, which every row of a "
            "table in long form needs. Fill it in, or delete the row."
        )
    return _coded(cells)


def _spelling_warnings(name: str, keys: list[str]) -> list[str]:
    seen: dict[str, str] = {}
    for key in keys:
        if (other := seen.setdefault(plain_word(key).rstrip("."), key)) != key:
            return [f"{name!r} has both {other!r} and {key!r}. If they are one, spell them alike."]
    return []


def _refuse_repeats(sheet: Sheet, cells: Array, samples: list[str], names: list[str]) -> None:
    order = np.argsort(cells, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(cells[order]) == 0)):
        first, second = order[repeats[0] : repeats[0] + 2].tolist()
        row, column = divmod(int(cells[first]), len(names))
        raise InputError(
            f"Rows {sheet.line(first)} and {sheet.line(second)} both give {names[column]!r} for "
            f"{samples[row]!r}. A table in long form has one row for each sample and variable: "
            "keep one, or check dataset.long."
        )


def _by_sample(
    sheet: Sheet, header: list[str], name: str, rows: Array, samples: list[str]
) -> Array:
    found = [""] * len(samples)
    for at, cell in enumerate(sheet.written_text(header.index(name))):
        if cell and found[rows[at]] not in ("", cell):
            raise InputError(
                f"{name!r} must have one value for each sample, but for {samples[rows[at]]!r} it "
                f"is {found[rows[at]]!r}, and {cell!r} in row {sheet.line(at)}."
            )
        found[rows[at]] = cell or found[rows[at]]
    return np.array(found)


def refuse(sheet: Sheet, options: ReadOptions) -> None:
    """Two columns of keys that cross, beside few values.

    Repeated measures cross too, as subjects and visits do, so only a lone value or the name of a
    key makes the case certain.
    """
    height, width = sheet.values.shape
    is_small = height >= _FEWEST_ROWS and 3 <= width <= _WIDEST
    if options.long is not None or options.transpose or not (sheet.is_plain and is_small):
        return
    header = sheet.header or numbered(width)
    wordy = {k for k, words in sheet.words.items() if 2 * len(words) > height}
    numeric = [
        k for k in range(width) if k not in wordy and header[k] and k not in sheet.annotations
    ]
    numeric = [k for k in numeric if not np.isnan(sheet.values[:, k]).all()]
    if len(numeric) > _MOST_VALUES + 2:
        return
    whole = [k for k in numeric if not (sheet.values[:_ROWS_LOOKED_AT, k] % 1 != 0).any()]
    keys = {k: _coded(sheet.text(k))[1] for k in sorted(wordy)}
    keys |= {k: np.unique(sheet.values[:, k], return_inverse=True)[1] for k in whole}
    keys = {k: codes for k, codes in keys.items() if 2 <= codes.max() + 1 <= height // 2}
    found = []
    for sample, variable in permutations(keys, 2):
        n, p = (int(keys[k].max()) + 1 for k in (sample, variable))
        values = [k for k in numeric if k not in (sample, variable)]
        is_named = bool(_VARIABLE.fullmatch(header[variable]))
        is_time = bool(_TIME.fullmatch(header[sample])) or is_date(
            sheet.words.get(sample, {}).get(0, "")
        )
        is_key = sample in wordy or is_time or is_id_name(header[sample]) or n * p == height
        if not (is_key and (variable in wordy or is_named) and 0 < len(values) <= _MOST_VALUES):
            continue
        if len(np.unique(keys[sample] * p + keys[variable])) < _LEAST_DISTINCT * height:
            continue
        named = [k for k in values if _VALUE.fullmatch(header[k])]
        is_sure = _is_sure(header[sample], header[variable], [header[k] for k in values], is_time)
        if is_sure or is_named or len(values) == 2:
            columns = [header[k] for k in (sample, variable, (named or values)[0])]
            found.append(((is_sure, is_named, is_time, n), columns))
    if not found:
        return
    (is_sure, *_), columns = max(found)
    said = f"in long form, with a row for each {columns[0]!r} and {columns[1]!r}"
    remedy = (
        f"Name its sample, variable and value, as in dataset.long=[{','.join(columns)}]. If each "
        "row is a sample, set dataset.long=false."
    )
    is_used = as_words(options.columns) or as_words(options.covariates) or options.labels
    # Whoever drops a key has looked at the table, and means its rows.
    is_key_dropped = not spelled_out(options.drop).isdisjoint(columns[:2])
    if is_sure and not (is_used or is_key_dropped):
        raise InputError(f"The table is {said}. {remedy}")
    sheet.warnings.append(f"The table may be {said}. {remedy}")


def _is_sure(sample: str, variable: str, values: list[str], is_time: bool) -> bool:
    """The more columns of values there are, the more the names must say."""
    named = {name.lower() for name in values if _VALUE.fullmatch(name)}
    if len(values) == 1 or (is_time and "close" in named):
        return True
    if not _VARIABLE.fullmatch(variable):
        is_telling = bool(named or is_time) and not _UNIT.fullmatch(variable)
        return len(values) == 2 and (is_telling or "value" in named)
    if len(values) == 2 or "value" in named:
        return True
    if sample.lower() == "year":  # Firms by years, with their accounts.
        return False
    return len(values) == 3 or (is_time and bool(named))
