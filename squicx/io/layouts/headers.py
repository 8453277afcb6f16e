"""Headers that take more than one row, or that look like data."""

import re

import numpy as np

from squicx.io.layouts.draft import Draft, cell_at
from squicx.io.readers.cells import Notation, is_date, is_number, parse_number
from squicx.io.readers.heading import extent
from squicx.io.readers.sheet import Sheet
from squicx.problem.samples import listed

_TITLE_ROWS, _CORNER_ROWS, _MOST_LEVELS, _COLUMNS_LOOKED_AT = 10, 80, 3, 60
_SURVEY_FIELDS = re.compile(
    r"(start|end|recorded)date|status|responsetype|ipaddress|progress|durationinseconds|finished"
    r"|response(id|set)|recipient\w+|external\w*reference|location(latitude|longitude|accuracy)"
    r"|distributionchannel|userlanguage|q(recaptcha|relevantid|totalduration)\w*"
)
_SURVEY_TIMERS = re.compile(r".*_(First Click|Last Click|Page Submit|Click Count|DO(_.+)?)")
_METABOLON_NAMES = ("biochemical", "biochemicalname", "chemicalname", "metabolitename")
_METABOLON_FIELDS = {*_METABOLON_NAMES, "superpathway", "subpathway", "compid", "pathwaysortorder"}
_CODE_LABEL = re.compile(r"(transform(ation)?s?|t-?codes?|factors)([ _]?codes?)?:?", re.IGNORECASE)


def _plain(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).lower()


def _are_names(cells: list[str]) -> bool:
    return all(cells) and len(set(cells)) == len(cells)


def qualtrics(draft: Draft) -> None:
    """Names, then the questions' texts, and since 2016 a row of import ids."""
    if not draft.may_set_header:
        return
    rows = [cells for _, cells in draft.head[: _TITLE_ROWS + 3]]
    for k in range(len(rows) - 2):
        has_ids = any(re.match(r"\{.ImportId", cell) for cell in rows[k + 2][:5])
        texts = [_plain(cell) for cell in rows[k + 1][:20]]
        names = [_plain(cell) for cell in rows[k][:20]]
        if has_ids or ("responseid" in texts and {"responseid", "v1"} & set(names)):
            break
    else:
        return
    skipped = listed(line for line, _ in draft.head[k + 1 : k + 2 + has_ids])
    draft.notes.append(
        f"This is a Qualtrics export. Skipped the rows that describe its questions: {skipped}."
    )
    fields = {}
    for column, name in enumerate(rows[k]):
        # The old export calls its own fields V1 to V10, and names them in the second row.
        field = cell_at(rows[k + 1], column) if re.fullmatch(r"V\d\d?", name) else name
        if _SURVEY_FIELDS.fullmatch(_plain(field)) or _SURVEY_TIMERS.fullmatch(name):
            fields[_plain(field)] = column
    draft.set_header(rows[k], k, k + 2 + has_ids)

    def finish(sheet: Sheet) -> None:
        sheet.annotations |= dict.fromkeys(fields.values(), "survey records")
        if (column := fields.get("responseid")) is not None:
            sheet.annotations[column] = "row labels"
        status = sheet.text(fields["status"]) if "status" in fields else []
        if previews := [row for row, cell in enumerate(status) if cell in ("1", "Survey Preview")]:
            sheet.warnings.append(
                f"Qualtrics marks some responses as previews, in rows "
                f"{listed(map(sheet.line, previews))}. They are used as samples. Delete them, or "
                "choose the others with dataset.samples."
            )

    draft.finishes.append(finish)


def annotated_corner(draft: Draft) -> None:
    """Metabolon's: rows about the samples above, and columns about the compounds on the left."""
    if not draft.may_set_header:
        return
    rows = [cells for _, cells in draft.head[:_CORNER_ROWS]]
    for k in range(1, len(rows) - 1):
        # The last column on the left also holds the names of the rows above.
        edge = next(at for at, cell in enumerate(rows[k - 1]) if cell.strip())
        left = [cell_at(rows[k], at) for at in range(edge)]
        if sum(map(bool, left)) >= 2 and all(left[left.index(next(filter(None, left))) :]):
            break
    else:
        return
    width, first = max(extent(rows[k]), extent(rows[k + 1]), extent(rows[k - 1])), k
    while (
        first
        and cell_at(rows[first - 1], edge)
        and not cell_at(rows[first - 1], edge - 1)
        and not is_number(rows[first - 1][edge])
    ):
        first -= 1
    about = {
        cells[edge].strip(): [cell_at(cells, at) for at in range(edge + 1, width)]
        for cells in rows[first:k]
    }
    own = [cell_at(rows[k], at) for at in range(edge + 1, width)]
    is_metabolon = len(_METABOLON_FIELDS.intersection(map(_plain, left))) >= 2
    named = sorted(about, key=lambda label: _plain(label) != "samplename")
    choices = [own, *(about[label] for label in named)]
    samples = next(filter(_are_names, choices), None)
    # Rows of groups above a plain header have no labels of their own.
    are_labelled = not any(label in cells for label, cells in about.items())
    has_text_edge = not any(is_number(cell_at(cells, edge)) for cells in rows[k + 1 :])
    is_corner = are_labelled and (len(about) > 1) + (samples is not own) + has_text_edge >= 2
    if len(own) < 2 or not about or not samples or not (is_metabolon or is_corner):
        return
    # One cell names both the last row and the last column, as in "Group   HMDB_ID".
    row_label, *others = re.split(r"\s{2,}|\n|(?<=^Group)\s", cell_at(rows[k], edge))
    if samples is not own and any(own):
        about.setdefault(row_label, own)
    draft.set_header([*left, others[-1] if others else row_label, *samples], first, k + 1)
    is_turned = is_metabolon or draft.options.transpose
    draft.notes.append(
        f"This is {'a Metabolon table' if is_metabolon else 'a table annotated on two sides'}. The "
        f"rows above ({listed(about)}) and the columns on the left are not measurements."
    )

    def finish(sheet: Sheet) -> None:
        sheet.annotations |= dict.fromkeys(range(edge + 1), "descriptions")
        columns = [at for at, name in enumerate(left) if _plain(name) in _METABOLON_NAMES]
        columns += [at for at in sorted(sheet.words) if at <= edge and _are_names(sheet.text(at))]
        sheet.annotations |= dict.fromkeys(columns[:1], "row labels")
        if is_turned:
            sheet.has_variables_in_rows = True
            sheet.about_samples = {label: np.array(cells) for label, cells in about.items()}
        elif draft.options.transpose is None:
            sheet.warnings.append(
                "The rows of such a table are usually the variables, but were taken as samples. "
                "If that is wrong, set dataset.transpose=true."
            )

    draft.finishes.append(finish)


def under_prose(draft: Draft) -> None:
    """Where blanks separate the cells, a sentence above the table looks like a row of names."""
    names, data = draft.heading.names, draft.heading.data
    if not draft.may_set_header or draft.separator != " " or names is None:
        return
    lengths = [len(cells) for _, cells in draft.head[names : data + 1]]
    if len(lengths) < 3 or data >= len(draft.head):
        return
    fits = [lengths[-1] - length in (0, 1) for length in lengths]
    if fits[-2] and not all(fits[:-2]) and _are_names(cells := draft.head[data - 1][1]):
        draft.set_header(cells, data - 1, data)


def two_rows(draft: Draft) -> None:
    """Names that are unique only together, as pandas writes the levels of its columns."""
    if not draft.may_set_header or draft.options.rename_duplicates or draft.heading.names is None:
        return
    rows, data = [cells for _, cells in draft.head], draft.heading.data
    names = [cell.strip() for cell in rows[draft.heading.names]]
    if data + 1 >= len(rows) or (_are_names(names[1:]) and extent(rows[data]) > 1):
        return
    width = max(map(extent, rows[max(data - 1, 0) : data + 3]))
    if _are_replicates(names, rows[data], width):
        data += 1
    columns = draft.numeric_columns(data, width)
    first = data
    while first and data - first < _MOST_LEVELS:
        if sum(bool(cell_at(rows[first - 1], k)) for k in columns) < 2:
            break
        first -= 1
    levels = [[cell_at(cells, k) for k in range(width)] for cells in rows[first:data]]
    # pandas gives the name of its index a row of its own.
    has_index_row = extent(rows[data]) == 1 and not is_date(rows[data][0])
    has_index_row &= not is_number(rows[data][0])
    columns = [k for k in columns if k or not (has_index_row or not cell_at(names, 0))]
    if len(levels) < 2 or len(columns) < 2 or len(levels[0]) != width:
        return
    if _are_names([cell_at(names, k) for k in columns]):
        return
    spread = [_spread([level[k] for k in columns]) for level in levels]
    spread[-1] = [levels[-1][k] for k in columns]
    joined = ["_".join(filter(None, parts)) for parts in zip(*spread, strict=True)]
    if not _are_names(joined):
        return
    header = [next(filter(None, parts[::-1]), "") for parts in zip(*levels, strict=True)]
    for k, name in zip(columns, joined, strict=True):
        header[k] = name
    if has_index_row:
        header[0] = rows[data][0]
    elif header[0] and 0 not in columns and is_date(rows[data][0]) and all(r[0] for r in levels):
        header[0] = ""
    lines = listed(line for line, _ in draft.head[first : data + has_index_row])
    draft.set_header(header, first, data + has_index_row)
    draft.notes.append(f"Joined the header's rows ({lines}) into names such as {joined[0]!r}.")


def _spread(cells: list[str]) -> list[str]:
    """A merged cell holds its text in its first column only."""
    filled = [*cells]
    for k in range(1, len(filled)):
        filled[k] = filled[k] or filled[k - 1]
    return filled


def _are_replicates(names: list[str], cells: list[str], width: int) -> bool:
    """Whether the same rising whole numbers, such as years, stand under each of some groups."""
    groups: dict[str, list[str]] = {}
    for k, name in enumerate(_spread([cell_at(names, k) for k in range(width)])):
        if cell_at(cells, k).isdecimal():
            groups.setdefault(name, []).append(cell_at(cells, k))
    runs = {tuple(run) for run in groups.values()}
    run = [*runs.pop()] if len(runs) == 1 else []
    return len(groups) > 1 and len(run) > 1 and run == sorted(set(run), key=lambda n: (len(n), n))


def row_of_codes(draft: Draft) -> None:
    """FRED-MD and FRED-QD say under the header how each series should be transformed."""
    if draft.heading.names is None or draft.heading.data >= len(draft.head):
        return
    data = draft.heading.data
    rows = [cells for _, cells in draft.head[data:]]
    below = rows[_MOST_LEVELS : _MOST_LEVELS + 20]
    columns = range(min(len(rows[0]), _COLUMNS_LOOKED_AT) if len(below) > 1 else 0)
    dated = (k for k in columns if all(is_date(cell_at(cells, k)) for cells in below))
    has_dates = (key := next(dated, None)) is not None
    key = key or 0
    if not (has_dates or (columns and all(cell_at(row, 0)[:4].isdecimal() for row in below))):
        return
    count = next((k for k, cells in enumerate(rows) if not _has_codes(cells, key)), 0)
    if not 0 < count <= _MOST_LEVELS:
        return
    labels = [cell_at(cells, key) for cells in rows[:count]]
    are_named = all(_CODE_LABEL.fullmatch(label) or label.endswith(":") for label in labels)
    are_unlike = has_dates and not any(_are_codes(cells) for cells in below)
    if are_named or are_unlike:
        lines = listed(line for line, _ in draft.head[data : data + count])
        del draft.head[data : data + count]
        draft.notes.append(
            f"Skipped the codes under the header, in row {lines} ({listed(labels)}). They are not "
            "a sample, and were not applied to the series."
        )


def _has_codes(cells: list[str], key: int) -> bool:
    label = cell_at(cells, key)
    is_word = label[:1].isalpha() and not (is_date(label) or Notation().is_missing(label))
    return is_word and _are_codes(cells)


def _are_codes(cells: list[str]) -> bool:
    numbers = [
        parse_number(cell, ",") or parse_number(cell, ".") for cell in cells if is_number(cell)
    ]
    return bool(numbers) and all((number or 0) in range(100) for number in numbers)


def numeric_ids(draft: Draft) -> None:
    """An empty corner, with ids that are numbers beside it and below it."""
    if not draft.may_set_header or draft.heading.names is not None:
        return
    first = draft.heading.data
    top, *below = (cells for _, cells in draft.head[first:])
    margin = next(k for k, cell in enumerate(top) if cell.strip()) - 1
    names = [cell.strip() for cell in top[margin + 1 : extent(top)]]
    labels = [cell_at(cells, margin) for cells in below]
    if len(below) < 3 or len(names) < 2 or not (_are_names(names) and _are_names(labels)):
        return
    if not all(name.isdecimal() for name in names):
        return
    outside = []
    for k, name in enumerate(names[:_COLUMNS_LOOKED_AT], margin + 1):
        cells = [cell_at(cells, k) for cells in below]
        values = [parse_number(cell, ".") or parse_number(cell, ",") or 0 for cell in cells]
        low, high = min(values), max(values)
        has_fractions = 2 * sum(value % 1 > 0 for value in values) > len(values)
        outside.append(has_fractions or not 2 * low - high <= float(name) <= 2 * high - low)
    is_padded = any(re.match(r"0\d", label) for label in labels)
    if is_padded or sum(outside) >= 0.75 * len(outside):
        draft.set_header(top, first, first + 1)
        draft.notes.append(
            f"Took the numbers in row {draft.head[first][0]} as names, since the corner is empty "
            "and ids stand below it. If they are a sample, set dataset.header=false."
        )
