"""Correlations as papers and statistics programs print them."""

import math
import re
from typing import NamedTuple

import numpy as np

from squicx.errors import InputError
from squicx.io.layouts.draft import Draft, cell_at
from squicx.io.readers.cells import Notation, Row, StoredNumber, is_number, parse_number
from squicx.io.readers.heading import Heading, extent
from squicx.io.readers.opening import check_table
from squicx.problem.samples import listed
from squicx.protocol.types import Array

_TITLE_ROWS, _LABEL_COLUMNS, _MOST_VARIABLES = 8, 3, 5000
# What a cell of text takes while the whole table is held.
_BYTES_A_CELL = 60
_NUMBERED = re.compile(r"[(\[]?(\d{1,4})(?:[.)\]]+\s*|\s+|$)(\D.*)?")
_MARKS = re.compile(r"(?<=[\d)])\s*(?:[*\u2217†‡+]+|[a-c]|n\.?s\.?)?(?:\s*[(\[][^a-z]*[)\]])?$")
_STATISTIC = re.compile(
    r"(m|means?|sd|s\.d|std\.?( ?dev\w*)?|standard deviations?|n|(cronbach.s )?(alpha|\u03b1)|range"
    r"|min\w*|max\w*|median|skew\w*|kurtosis|reliability|ave|cr)\W*|(notes?\b|[*†]).*",
    re.IGNORECASE,
)


class _Variable(NamedTuple):
    """Its row of cells and its column. The first and the last may lack one."""

    name: str
    cells: list[str]
    column: int


def correlation_table(draft: Draft) -> None:
    """Rows and columns name or number the same variables, round a triangle or a starred square."""
    if not draft.may_set_header:
        return
    for at in range(min(_TITLE_ROWS, len(draft.head) - 2)):
        for margin in range(_LABEL_COLUMNS):
            header, data = _header(draft.head, at, margin)
            if len(header) > _MOST_VARIABLES or not _match(header, draft.head[data:], margin):
                continue
            rows = draft.head
            if len(header) + data >= len(rows) - _TITLE_ROWS:
                check_table(draft.options.size_limit, (), more=_BYTES_A_CELL * len(header) ** 2)
                rows = draft.peek(len(header) + _TITLE_ROWS)
            variables = _variables(header, rows[data:], margin)
            if len(variables) >= 3 and _rewrite(draft, at, header, variables, rows[data:]):
                return


def staircase(draft: Draft) -> None:
    """Rows of one number, then two, then three, as LISREL and Mplus write a matrix."""
    rows = [cells for _, cells in draft.head[:_TITLE_ROWS]]
    if draft.is_header_settled or draft.options.header or len(rows) < 3:
        return
    if all(len(row) == k and all(map(is_number, row)) for k, row in enumerate(rows, 1)):
        size = len(draft.peek(_MOST_VARIABLES))
        check_table(draft.options.size_limit, (size, size))
        draft.rest = ((line, row + [""] * (size - len(row))) for line, row in draft.rest)
        draft.head = [(line, row + [""] * (size - len(row))) for line, row in draft.head]
        draft.heading, draft.is_header_settled = Heading(None, 0), True
        draft.notes.append("This is one triangle of a matrix.")


def _header(head: list[Row], at: int, margin: int) -> tuple[list[str], int]:
    """The row as a header over its columns, and where the rows under it start."""
    cells = head[at][1]
    lengths = [extent(row) - margin for _, row in head[at : at + 4]]
    if lengths in ([1, 2, 3, 4], [2, 3, 4, 5]) and not cell_at(cells, margin + 1)[:1].isalpha():
        labels = [cell_at(row, margin) for _, row in head[at:]]
        if not any(map(is_number, labels)):  # A triangle with labels and no header.
            return [""] * (margin + 1) + [x for x in labels if not _STATISTIC.fullmatch(x)], at
    corner = _label(cell_at(cells, margin))
    under = _label(cell_at(head[at + 1][1], margin))
    is_short = not margin and (corner == (1, "") or (corner[1] and corner[1] == under[1]))
    return ["", *cells] if is_short else cells, at + 1


def _label(cell: str) -> tuple[int | None, str]:
    match = _NUMBERED.fullmatch(cell)
    if is_number(cell) and not (match and not match[2]):
        return None, ""
    return (int(match[1]), (match[2] or "").strip()) if match else (None, cell)


def _match(header: list[str], rows: list[Row], margin: int) -> bool:
    """A quick look, which nearly every table of samples fails."""
    top = [_label(cell.strip()) for cell in header[margin + 1 : margin + 12]]
    left = {_label(cell_at(cells, margin))[1].casefold() for _, cells in rows[:12]} - {""}
    if len(left.intersection(name.casefold() for _, name in top)) >= 2:
        return True
    start = next((k for k, label in enumerate(top) if label in ((1, ""), (2, ""))), len(top))
    if top[start + 1 : start + 2] not in ([(2, "")], [(3, "")]):
        return False
    values = [_value(cell_at(cells, margin + 1 + start)) for _, cells in rows[:4]]
    ends = [_value(cell_at(cells, len(header) - 1)) for _, cells in rows[:1]]
    return any(value is not None and (value == 1 or math.isnan(value)) for value in values + ends)


def _variables(header: list[str], rows: list[Row], margin: int) -> list[_Variable]:
    top = {k: _label(cell.strip()) for k, cell in enumerate(header) if k > margin and cell.strip()}
    left = []
    for _, cells in rows:  # Rows with no label hold intervals, p-values or counts.
        number, name = _label(label := cell_at(cells, margin))
        if label:
            beside = cell_at(cells, margin + 1)
            left.append((number, name or (beside if _value(beside) is None else ""), cells))
    columns = {name.casefold(): k for k, (_, name) in top.items() if name}
    shared = [at for at, (_, name, _) in enumerate(left) if name.casefold() in columns]
    if len(shared) >= 2:
        listing = [_Variable(name, row, columns.get(name.casefold(), -1)) for _, name, row in left]
        return _named(listing, shared, {k: name for k, (_, name) in top.items()})
    numbers = {number: k for k, (number, name) in top.items() if number and not name}
    if "0" in map(str.strip, header):  # The general reader knows these labels of pandas.
        return []
    count = next(
        (
            at
            for at, (number, name, cells) in enumerate(left)
            if (number != at + 1 if left[0][0] else _is_below(name, cells, at))
        ),
        len(left),
    )
    if len(numbers) < 2 or count - max(numbers) not in (0, 1) or len(numbers) < count - 1:
        return []
    return [
        _Variable(name or str(at), cells, numbers.get(at, -1))
        for at, (_, name, cells) in enumerate(left[:count], 1)
    ]


def _is_below(name: str, cells: list[str], at: int) -> bool:
    """Whether a row holds statistics or a note. Only an end of a triangle may have no values."""
    is_remark = len(name.split()) > 3 and not any(
        _value(cell) is not None for cell in cells if cell
    )
    return bool(at and (_STATISTIC.fullmatch(name) or is_remark))


def _named(rows: list[_Variable], shared: list[int], top: dict[int, str]) -> list[_Variable]:
    """A triangle with no diagonal may leave out its empty row and its empty column."""
    both = rows[shared[0] : shared[-1] + 1]
    first, last = both[0].column, both[-1].column
    if [each.column for each in both] != list(range(first, last + 1)) or shared[0] > 1:
        return []
    before, after = rows[: shared[0]], rows[shared[-1] + 1 :][:1]
    after = [each for each in after if not _is_below(each.name, each.cells, 1)]
    after = [each for each in after if cell_at(each.cells, last)]
    if after and not before and _is_variable(top.get(first - 1)):
        if cell_at(both[0].cells, first - 1) and not is_number(cell_at(both[0].cells, first + 1)):
            before = [_Variable(top[first - 1], [], first - 1)]
    elif before and not after and _is_variable(top.get(last + 1)):
        after = [_Variable(top[last + 1], [], last + 1)]
    return [*before, *both, *after]


def _is_variable(name: str | None) -> bool:
    return bool(name and not _STATISTIC.fullmatch(name))


def _value(cell: str) -> float | None:
    """A coefficient without its marks, NaN for a blank or a dash, or None for a word."""
    if Notation().is_missing(cell) or not cell.strip("-_xX\u2013\u2014\u2212 "):
        return math.nan
    bare = _MARKS.sub("", cell.strip())
    value = parse_number(bare, "," if "," in bare and "." not in bare else ".")
    return None if value is None or math.isinf(value) else value


def _rewrite(
    draft: Draft, at: int, header: list[str], variables: list[_Variable], rows: list[Row]
) -> bool:
    """Whether the variables' cells are such a table. If so, it becomes a plain square."""
    names = [each.name for each in variables]
    cells = [[cell_at(row.cells, each.column) for each in variables] for row in variables]
    parsed = np.array([list(map(_value, row)) for row in cells], object)
    values, is_word = parsed.astype(float), np.equal(parsed, np.array(None))
    is_starred = any(_MARKS.sub("", cell) != cell for row in cells for cell in row)
    below = np.tril_indices(len(names), -1)
    lower, upper = values[below], values.T[below]
    is_triangle = np.isnan(lower).all() != np.isnan(upper).all()
    is_symmetric = (
        np.allclose(lower, upper, atol=1e-6, equal_nan=True) and np.nan_to_num(lower).any()
    )
    has_stars = any("*" in cell for row in cells for cell in row)
    has_fractions = (np.nan_to_num(values) % 1).any()
    if not (has_stars or ((is_triangle or is_symmetric) and has_fractions and not is_word.any())):
        return False
    used = {each.column for each in variables}
    others = [cell.strip() for k, cell in enumerate(header[1:], 1) if k not in used]
    others += [row[0].strip() for _, row in rows if row[0].strip() and _is_statistic(row, names)]
    others = [name for name in others if name]
    diagonal = [row[k] for k, row in enumerate(cells)]
    are_variances = (values.diagonal() >= 0).all() and values.diagonal().any()
    are_variances &= not any("(" in cell for cell in diagonal)
    is_own_header = [cell_at(header, each.column) for each in variables] == names
    is_square = len(rows) == len(names) or not any(row[0].strip() == "" for _, row in rows)
    is_whole = are_variances or not (is_triangle or any("(" in cell for cell in diagonal))
    if is_whole and is_own_header and is_square and not (is_starred or others):
        return False  # The general reader knows this one.

    values = _completed(values, names, is_triangle)
    done = ["took the marks off its numbers"] if is_starred else []
    done += ["mirrored its one triangle"] if is_triangle else []
    done += [f"left out {listed(others)}"] if others else []
    draft.notes.append(f"This is a table of correlations: {'; '.join(done) or 'named its rows'}.")
    is_covariance = are_variances and (np.abs(values).max() > 1 or not has_stars)
    if not is_covariance and not (values.diagonal() == 1).all():
        if (np.nan_to_num(values.diagonal()) % 1).any():
            draft.warnings.append(
                f"The diagonal holds {listed(diagonal, 3)}, which were taken for reliabilities and "
                "replaced by 1. If they are variances, write the matrix as plain numbers."
            )
        np.fill_diagonal(values, np.nan)
    line = draft.head[at][0]
    body = [
        (line + k, [name, *(StoredNumber(repr(value)) for value in row)])
        for k, (name, row) in enumerate(zip(names, values.tolist(), strict=True), 1)
    ]
    draft.cut(at + 1)
    draft.set_header(["", *names], at, at + 1)
    draft.head += body
    return True


def _is_statistic(cells: list[str], names: list[str]) -> bool:
    is_named = _STATISTIC.fullmatch(cells[0].strip()) and cells[0].strip() not in names
    return bool(is_named) and any(map(is_number, cells[1:]))


def _completed(values: Array, names: list[str], is_triangle: bool) -> Array:
    values = np.where(np.isnan(values), values.T, values)
    is_gap = np.isnan(values) & ~np.eye(len(names), dtype=bool)
    differs = np.abs(values - values.T) > 0.011
    for is_odd, problem in (
        (is_gap, "has no number for {!r} and {!r}. Complete it"),
        (differs, "gives {!r} and {!r} one value above the diagonal and another below. Keep one"),
    ):
        if is_odd.any():
            row, column = np.argwhere(is_odd)[0]
            kind = "triangle" if is_triangle else "table"
            raise InputError(
                f"This {kind} of correlations {problem.format(names[row], names[column])}, and "
                "give the number of samples as dataset.n_samples."
            )
    return values
