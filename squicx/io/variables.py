"""Which of a sheet's columns are variables, which way round it lies, and what they are called."""

import difflib
import fnmatch
import re
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io import covariates
from squicx.io.dates import are_dates
from squicx.io.readers.cells import is_date, is_id_name
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, SetAside, Table, as_words, spelled_out
from squicx.problem.samples import listed, numbered
from squicx.protocol.types import Array
from squicx.runtime.run import spans

_INDEX_NAME = re.compile(r"|Unnamed: 0|\.\.\.1|row\.?names|__index_level_\d+__")
_DATE_NAME = re.compile(r"(.*[ ._-])?(date|datetime|timestamp|datum|fecha)", re.IGNORECASE)
_PERIOD = re.compile(r"year|quarter|month|day|period|time|yyyymm(dd)?", re.IGNORECASE)
_ROW_LABELS, _DROPPED, _NOT_CHOSEN = "row labels", "dropped", "not chosen"
_COVARIATES = "covariates"
_BLOCK_CELLS = 2**16
OTHER_SAMPLES = "samples not chosen"


def choose(sheet: Sheet, options: ReadOptions) -> Table:
    """The variables that the options ask for, in columns. Records the rest as set aside.

    With `annotations`, labels and covariates that the file lacks are left for a sample sheet.
    """
    is_turned = sheet.is_turned(options)
    counts = _count_numbers(sheet.values)
    names = _column_names(sheet, counts)
    reasons = _non_variables(sheet, names, counts, is_turned)
    if not is_turned:  # A column of batches must not pass for the rows' names.
        reasons |= dict.fromkeys(_covariate_places(sheet, names, options).values(), _COVARIATES)
    row_names = sheet.row_names or _row_names(sheet, reasons)
    labels = _labels(sheet, names, reasons, options)
    variables = (row_names or numbered(sheet.values.shape[0])) if is_turned else names

    # In a table that is turned, `drop` may name samples as well as variables.
    dropped = matching(options.drop, [*names, *variables] if is_turned else names, "drop")
    of_file = [k for k in range(len(names)) if k not in reasons] if is_turned else None
    reasons |= {k: _DROPPED for k in dropped if k < len(names)}
    chosen = matching(options.columns, variables, "columns")
    left_out = dict.fromkeys(set(range(len(variables))) - chosen if chosen else (), _NOT_CHOSEN)
    if is_turned:
        left_out |= _not_variables(sheet, variables, options)
        reasons = _other_columns(names, reasons, options) | reasons
        left_out |= {k - len(names): _DROPPED for k in dropped if k >= len(names)}
    else:
        _keep_named(sheet, names, counts, reasons, options)
        _offer_ordered(sheet, names, {k: why for k, why in reasons.items() if k not in left_out})
        reasons, left_out = left_out | reasons, {}
    places = _covariate_places(sheet, variables, options)
    (left_out if is_turned else reasons).update(dict.fromkeys(places.values(), _COVARIATES))

    columns = [k for k in range(len(names)) if k not in reasons]
    other_rows = set() if is_turned else _other_rows(sheet, names, row_names, options)
    unread = other_rows | left_out.keys()
    rows = [k for k in range(sheet.values.shape[0]) if k not in unread]
    _refuse_strays(sheet, names, columns, unread)
    aside = [SetAside(names[k], why) for k, why in sorted(reasons.items()) if names[k]]
    aside += [SetAside(variables[k], why) for k, why in sorted(left_out.items())]
    if not columns or not rows:
        found = listed(f"{name} ({why})" for name, why in aside)
        raise InputError(
            f"No column of numbers is left{f' among {found}' if found else ''}. If the file has "
            "some, set dataset.separator or dataset.skip_rows."
        )
    values, groups = _part(sheet.values, rows, columns, is_turned), sheet.groups
    samples, kept = (columns, rows) if is_turned else (rows, columns)
    sample_names = (sheet.header and names) if is_turned else row_names
    found_covariates = {
        name: covariates.from_line(sheet, name, places[name], is_turned, samples, options)
        if name in places
        else covariates.from_about(sheet, name, is_turned, samples, options)
        for name in covariates.wanted(options, {*places, *sheet.about_samples})
        if name in places or name in sheet.about_samples
    }
    dates = _dates(sheet, reasons, sample_names, is_turned)
    unique = _unique([variables[k] for k in kept], kept, sheet, is_turned, options)
    return Table(
        values=_by_columns(values.T if is_turned else values),
        names=unique,
        row_names=[sample_names[k] for k in samples] if sample_names else None,
        labels=_classes(sheet, samples, of_file, options)
        if options.class_file
        else _aligned(labels, samples, sheet, is_turned),
        groups=groups[kept] if groups is not None and len(groups) == len(variables) else None,
        set_aside=tuple(aside),
        notes=(*sheet.notes, *(["Took the file's rows as the variables."] if is_turned else [])),
        warnings=tuple(sheet.warnings),
        covariates=found_covariates or None,
        dates=dates and [dates[k] for k in samples],
        ordered=() if is_turned else tuple(name for name in unique if name in sheet.ordered),
        annotations={
            name: np.array(cells, object)[kept]
            for name, cells in sheet.about_variables.items()
            if is_turned
        },
    )


def narrowed(table: Table, options: ReadOptions) -> Table:
    """A table whose columns are all variables, after `columns` and `drop`."""
    names = table.names
    if chosen := matching(options.columns, names, "columns"):
        table = table.without(~np.isin(np.arange(table.p), list(chosen)), _NOT_CHOSEN)
    dropped = {names[k] for k in matching(options.drop, names, "drop")}
    if dropped >= set(table.names):
        raise InputError("dataset.drop leaves no variable. Name fewer there.")
    return table.without(np.array([name in dropped for name in table.names]), _DROPPED)


def _not_variables(sheet: Sheet, variables: list[str], options: ReadOptions) -> dict[int, str]:
    """The rows that a layout rules out, less those that a word of `columns` asks for alone."""
    rows = dict(sheet.row_annotations)
    words = as_words(options.columns) if rows else []
    if len(words) == 1 and words[0] not in variables:
        words = [word.strip() for word in words[0].split(",")]
    for word in words:
        if (asked := matching([word], variables, "columns")) <= sheet.row_annotations.keys():
            rows = {k: why for k, why in rows.items() if k not in asked}
    return rows


def _other_columns(
    names: list[str], reasons: dict[int, str], options: ReadOptions
) -> dict[int, str]:
    """The samples of a turned table that `samples` leaves out."""
    if not (chosen := matching(options.samples, names, "samples")):
        return {}
    return dict.fromkeys(set(range(len(names))) - chosen - reasons.keys(), OTHER_SAMPLES)


def _other_rows(
    sheet: Sheet, names: list[str], row_names: list[str] | None, options: ReadOptions
) -> set[int]:
    """The rows that `samples` leaves out. Without labels they go by an id, or from 0."""
    if not as_words(options.samples):
        return set()
    count = sheet.values.shape[0]
    if row_names is None and not sp.issparse(sheet.values):
        row_names = next((sheet.text(k) for k, name in enumerate(names) if is_id_name(name)), None)
    chosen = matching(options.samples, row_names or numbered(count), "samples")
    sheet.notes.append(f"Kept the {len(chosen):,} of {count:,} samples that dataset.samples names.")
    return set(range(count)) - chosen


def _dates(
    sheet: Sheet, reasons: dict[int, str], sample_names: list[str] | None, is_turned: bool
) -> list[str] | None:
    """A date for each of the file's samples, where it has them."""
    if is_turned:
        named = [name for k, name in enumerate(sample_names or ()) if k not in reasons]
        return sample_names if named and are_dates(named) else None
    if sample_names and are_dates(sample_names) and not sp.issparse(sheet.values):
        return sample_names
    dated = (k for k, why in sorted(reasons.items()) if why in ("dates or times", "dates"))
    if (found := next(map(sheet.text, dated), None)) or sp.issparse(sheet.values):
        return found
    # Years and months such as 202001 are numbers, and only their column's name tells.
    periods = (k for k, name in enumerate((sheet.header or [])[:3]) if _PERIOD.fullmatch(name))
    return next(filter(are_dates, map(sheet.text, periods)), None)


def _classes(
    sheet: Sheet, samples: list[int], of_file: list[int] | None, options: ReadOptions
) -> Array:
    """A class file has a label for each of the file's samples, or else for each that is kept."""
    assert sheet.labels is not None
    of_file = list(range(sheet.values.shape[0])) if of_file is None else of_file
    if len(sheet.labels) == len(of_file):
        return sheet.labels[np.searchsorted(of_file, samples)]
    if len(sheet.labels) != len(samples):
        raise InputError(
            f"{options.class_file}: There are {len(sheet.labels)} labels for "
            f"{len(of_file)} samples."
        )
    return sheet.labels


def _covariate_places(sheet: Sheet, names: list[str], options: ReadOptions) -> dict[str, int]:
    """Where the covariates lie among the variables. Those beside the table have no place."""
    places = {}
    for name in covariates.wanted(options, [*sheet.about_samples, *names]):
        if name in sheet.about_samples:
            continue
        if names.count(name) > 1:
            raise InputError(
                f"dataset.covariates names {name!r}, which the file has more than once. Rename one."
            )
        if name in names:
            places[name] = names.index(name)
        elif not as_words(options.annotations):
            raise not_found("covariates", name, [*sheet.about_samples] or names)
    return places


def not_found(key: str, name: str, known: list[str]) -> InputError:
    near = difflib.get_close_matches(name.lower(), {each.lower() for each in known[:1000]}, 1, 0.7)
    advice = (
        f"Did you mean {next(each for each in known if each.lower() == near[0])!r}?"
        if near
        else "It must be a column of the file, or of a sample sheet given as dataset.annotations."
    )
    among = listed(filter(None, known), 12)
    return InputError(f"dataset.{key} names {name!r}, which is not among {among}. {advice}")


def matching(option: Any, names: list[str], key: str) -> set[int]:
    """The places of the names that an option gives outright, by pattern or as a range."""
    if not (words := as_words(option)):
        return set()
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(name, []).append(place)
    if len(words) == 1 and words[0] not in places:
        words = [word.strip() for word in words[0].split(",")]
    found: set[int] = set()
    for word in words:
        first, _, last = word.partition(":")
        if word in places:
            found.update(places[word])
        elif first in places and last in places:
            low, high = sorted([places[first][0], places[last][0]])
            found.update(range(low, high + 1))
        elif hits := [name for name in places if fnmatch.fnmatchcase(name, word)]:
            found.update(place for name in hits for place in places[name])
        else:
            raise InputError(
                f"dataset.{key} names {word!r}, which is not among "
                f"{listed(filter(None, names), 8)}."
            )
    return found


def _count_numbers(values: Any) -> Array:
    n, p = values.shape
    if sp.issparse(values) or values.dtype.kind != "f" or not np.isnan(values.min(initial=0)):
        return np.full(p, n)
    return n - np.isnan(values).sum(axis=0)


def _column_names(sheet: Sheet, counts: Array) -> list[str]:
    """A name for each column, but for those that hold nothing at all."""
    is_used = counts > 0
    is_used[list(sheet.words)] = True
    if sheet.header is None:
        margin = int(is_used.argmax()) if sheet.lines else 0
        end = len(is_used) - int(is_used[::-1].argmax()) if sheet.lines else len(is_used)
        return [""] * margin + numbered(end - margin) + [""] * (len(is_used) - end)
    return [name or f"column {k + 1}" * int(is_used[k]) for k, name in enumerate(sheet.header)]


def _non_variables(
    sheet: Sheet, names: list[str], counts: Array, is_turned: bool
) -> dict[int, str]:
    reasons = dict.fromkeys(np.flatnonzero(counts == 0).tolist(), "empty")
    for k, words in sheet.words.items():
        if len(words) > counts[k]:
            first = list(words.values())[:20]
            reasons[k] = "dates or times" if all(map(is_date, first)) else "text"
            if counts[k] and 10 * counts[k] >= len(words) and k not in sheet.annotations:
                row, word = next(iter(words.items()))
                sheet.warnings.append(
                    f"Column {names[k]!r} has {counts[k]:,} numbers, but more words, such as "
                    f"{word!r} in row {sheet.line(row)}. If those mean a missing value, name them "
                    "in dataset.missing_code."
                )
    if sheet.header and not sp.issparse(sheet.values) and sheet.row_names is None:
        first_used = next((k for k, name in enumerate(names) if name), 0)
        if _holds_row_labels(sheet, first_used, is_turned) and first_used not in reasons:
            reasons[first_used] = _ROW_LABELS
        if not is_turned:
            dated = (k for k, name in enumerate(names) if _DATE_NAME.fullmatch(name))
            reasons |= {k: "dates or times" for k in dated if k not in reasons}
    unnamed = [k for k, name in enumerate(sheet.header or ()) if not name and k not in reasons]
    if unnamed:
        sheet.warnings.append(
            f"The header has no name for {listed(names[k] for k in unnamed)}. Check that the other "
            "names stand above the right columns."
        )
    return reasons | sheet.annotations


def _holds_row_labels(sheet: Sheet, column: int, is_turned: bool) -> bool:
    """Whether a first column of numbers is an index, or the codes of genes."""
    name = (sheet.header or [""])[column]
    if _INDEX_NAME.fullmatch(name):
        return True
    is_square = sheet.values.shape[0] + 1 == sheet.values.shape[1] - column
    if is_square and sheet.text(column) == (sheet.header or [])[column + 1 :]:
        return True
    if not is_turned or sheet.lines is None:
        return False
    if is_id_name(name):
        return True
    codes, others = sheet.values[:, column], sheet.values[:100, column + 1 :]
    with np.errstate(invalid="ignore"):
        are_codes = not (codes % 1).any() and len(np.unique(codes)) == len(codes) >= 20
        return are_codes and bool((others % 1 > 0).any(axis=0).all())


def _row_names(sheet: Sheet, reasons: dict[int, str]) -> list[str] | None:
    """The column of labels: one that says it is, else the first of text with no repeats."""
    declared = [k for k, why in sorted(reasons.items()) if why == _ROW_LABELS]
    if declared:
        return sheet.text(declared[0])
    wordy = [k for k, why in sorted(reasons.items()) if why in ("text", "dates or times")]
    texts = {k: sheet.text(k) for k in wordy[:5]}
    for k, cells in texts.items():
        if len(set(cells)) == len(cells):
            reasons[k] = _ROW_LABELS if reasons[k] == "text" else reasons[k]
            return cells
    return next(iter(texts.values()), None)


def _keep_named(
    sheet: Sheet, names: list[str], counts: Array, reasons: dict[int, str], options: ReadOptions
) -> None:
    """A column that the user names outright is a variable, or else an error."""
    named = spelled_out(options.columns)
    for k in [
        k for k, why in reasons.items() if names[k] in named and why not in (_DROPPED, _COVARIATES)
    ]:
        if not counts[k]:
            raise InputError(f"dataset.columns names {names[k]!r}, which holds no numbers.")
        del reasons[k]


def _offer_ordered(sheet: Sheet, names: list[str], reasons: dict[int, str]) -> None:
    aside = [names[k] for k, why in sorted(reasons.items()) if why == "categories"]
    if ordered := [name for name in aside if name in sheet.ordered]:
        sheet.notes.append(
            f"To use the ordered categories in {listed(ordered)} as variables, name them in "
            "dataset.columns."
        )


def _labels(
    sheet: Sheet, names: list[str], reasons: dict[int, str], options: ReadOptions
) -> Array | None:
    wanted = options.labels
    if wanted is None or options.class_file:
        return sheet.labels
    if wanted in sheet.about_samples:
        return sheet.about_samples[wanted]
    if wanted not in names or sp.issparse(sheet.values):
        if as_words(options.annotations):
            return None
        known = listed([*sheet.about_samples] or filter(None, names), 12)
        raise InputError(f"dataset.labels names {wanted!r}, which is not among {known}.")
    reasons[names.index(wanted)] = "class labels"
    return np.array(sheet.written_text(names.index(wanted)))


def _aligned(labels: Array | None, samples: list[int], sheet: Sheet, is_turned: bool) -> Any:
    """The labels of the samples that are kept. They leave out a sheet's annotation columns."""
    if labels is None:
        return None
    offset = len(sheet.annotations) if is_turned else 0
    fits = len(labels) + offset == sheet.values.shape[is_turned]
    return labels[np.array(samples) - offset] if fits else None


def _refuse_strays(sheet: Sheet, names: list[str], columns: list[int], left_out: set[int]) -> None:
    strays = [
        (row, k, word)
        for k in sheet.words.keys() & set(columns)
        for row, word in sheet.words[k].items()
        if row not in left_out
    ]
    if strays:
        row, k, word = min(strays)
        more = f" There are {len(strays) - 1:,} more such cells." if len(strays) > 2 else ""
        may_be_header = not sheet.header and not row
        fix = " If the first row is a header, set dataset.header=true." if may_be_header else ""
        raise InputError(
            f"Row {sheet.line(row)}, column {names[k]!r} holds {word[:60]!r} among numbers.{more} "
            "Correct it, name it in dataset.missing_code if it means a missing value, or name the "
            f"column in dataset.drop.{fix}"
        )


def _part(values: Any, rows: list[int], columns: list[int], is_turned: bool) -> Any:
    if sp.issparse(values):
        values = sp.csc_array(values)
    elif is_turned and len(rows) == len(values) and columns[-1] - columns[0] < len(columns):
        # A large table of genes would double in memory, only to lose its column of names.
        return values[:, columns[0] : columns[-1] + 1]
    elif len(columns) < values.shape[1] and values.flags.c_contiguous:
        # Taking whole columns of a large table would pass over all of it once for each.
        part, places = np.empty((len(rows), len(columns)), values.dtype, "F"), np.array(columns)
        for a, b in spans(len(rows), _BLOCK_CELLS // values.shape[1] + 1):
            part[a:b] = values[rows[a:b]].take(places, axis=1)
        return part
    if len(columns) < values.shape[1]:
        values = values[:, columns]
    return values[rows] if len(rows) < values.shape[0] else values


def _by_columns(values: Any) -> Any:
    if not sp.issparse(values):
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    values = sp.csc_array(values, dtype=float)
    values.sum_duplicates()
    return values


def _unique(
    names: list[str], places: list[int], sheet: Sheet, is_turned: bool, options: ReadOptions
) -> list[str]:
    if is_turned:
        names = [name or f"row {sheet.line(k)}" for name, k in zip(names, places, strict=True)]
    if len(taken := set(names)) == len(names):
        return names
    seen: Counter[str] = Counter()
    renamed = []
    for k, name in enumerate(names):
        if seen[name] and not options.rename_duplicates:
            both = [places[names.index(name)], places[k]]
            first, second = (sheet.line(at) if is_turned else at + 1 for at in both)
            raise InputError(
                f"Duplicate name: {'rows' if is_turned else 'columns'} {first} and {second} are "
                f"both called {name!r}. Rename one, or set dataset.rename_duplicates=true."
            )
        while seen[name] and f"{name}.{seen[name]}" in taken:
            seen[name] += 1
        renamed.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    changed = [new for new, old in zip(renamed, names, strict=True) if new != old]
    sheet.notes.append(f"Numbered the duplicate names: {listed(changed)}.")
    return renamed
