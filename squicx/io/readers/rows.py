"""Rows of cells, from text or from a workbook, as a `Sheet`."""

import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from squicx.errors import InputError
from squicx.io.layouts.draft import Draft
from squicx.io.layouts.known import OF_ROWS
from squicx.io.readers.cells import Notation, Row, find_decimal, is_number
from squicx.io.readers.heading import extent
from squicx.io.readers.opening import BYTES_A_NAME, check_table
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions, spelled_out
from squicx.problem.samples import counted, listed
from squicx.runtime.run import spans

_HEAD_ROWS, _HEAD_CELLS = 200, 2**20
_SAMPLED_CELLS = 20_000
_CHUNK_CELLS = 2**16
_RECENT_ROWS, _WIDEST_OF_WORDS = 30, 5000
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median|sd|std|stdev)\b\W*", re.IGNORECASE
)


def read_grid(rows: Iterable[Row], options: ReadOptions, separator: str = "") -> Sheet:
    """Find the table among the rows. `separator` is empty for a workbook."""
    filled = (row for row in rows if any(map(str.strip, row[1])))
    draft = Draft(_head(filled), filled, separator, options)
    for recognise in OF_ROWS:
        recognise(draft)
    sheet = _read_draft(draft)
    sheet.notes += draft.notes
    sheet.warnings += draft.warnings
    for finish in draft.finishes:
        finish(sheet)
    return sheet


def _read_draft(draft: Draft) -> Sheet:
    head, heading, options, separator = draft.head, draft.heading, draft.options, draft.separator
    notation = Notation.of(options)
    body = head[heading.data :]
    if not body:
        raise InputError("There is a header, but no rows of data under it.")
    header = (
        None if heading.names is None else header_names(head[heading.names][1], body, separator)
    )
    warnings: list[str] = []
    if options.decimal is None:
        notation.decimal = find_decimal(_sample(body), separator, warnings)
    width = len(header) if header else max(len(cells) for _, cells in body[:5])
    if not separator:
        width = max(width, *(len(cells) for _, cells in body))
    above = heading.data if heading.names is None else heading.names
    under = head[above + 1 : heading.data]
    data: Iterable[Row] = chain(body, draft.rest)
    written: dict[tuple[int, int], str] = {}
    if covariates := {*spelled_out(options.covariates), *options.long_columns[:2]}:
        # With samples in columns, a row of their batches looks like a row of units.
        named = [row for row in under if options.transpose and _label(row) in covariates]
        under = [row for row in under if row not in named]
        data = noting(chain(named, data), covariates, header, bool(options.transpose), written)
    sheet = read_body(data, width, notation, separator, options.size_limit)
    sheet.written = written
    sheet.header = header and header + [""] * (width - len(header))
    sheet.warnings += warnings

    if above:
        sheet.notes.append(f"Skipped {_quoted(head[:above])} above the table.")
    if header is None:
        sheet.notes.append(
            "Found no header, so the columns are numbered from 0. If the first row names them, "
            "set dataset.header=true."
        )
    elif under:
        sheet.warnings.append(f"Skipped {_quoted(under)}, which is text under the header.")
    _cut_summaries(sheet)
    return sheet


def _label(row: Row) -> str:
    return next(filter(None, map(str.strip, row[1])))


def noting(
    rows: Iterable[Row],
    names: set[str],
    header: list[str] | None,
    is_turned: bool,
    written: dict[tuple[int, int], str],
) -> Iterator[Row]:
    """Keep the cells under or beside these names, since a category may be called "none"."""
    columns = [k for k, name in enumerate(header or ()) if name in names]
    for line, cells in rows:
        if is_turned:
            columns = [*range(len(cells))] if _label((line, cells)) in names else []
        written.update({(line, k): cells[k] for k in columns if k < len(cells)})
        yield line, cells


def _head(rows: Iterator[Row]) -> list[Row]:
    head, count = [], 0
    for row in islice(rows, _HEAD_ROWS):
        head.append(row)
        count += len(row[1])
        if count > _HEAD_CELLS and len(head) >= 12:
            break
    if not head:
        raise InputError("The table is empty. Save or export it again.")
    return head


def header_names(cells: list[str], body: list[Row], separator: str) -> list[str]:
    names = [" ".join(cell.splitlines()).strip() for cell in cells]
    names[0] = re.sub(r"^#\s*(?=\S)" if separator == " " else r"^#\s+", "", names[0])
    # R leaves out the field above its row names.
    longer = sum(len(row) == len(names) + 1 for _, row in body)
    is_short = 2 * longer > len(body) and max(extent(row) for _, row in body) > extent(names)
    return ["", *names] if separator and is_short else names


def _sample(body: list[Row]) -> Iterator[tuple[int, int, str]]:
    for line, cells in body:
        for column, cell in enumerate(cells[: _SAMPLED_CELLS // len(body)], 1):
            yield line, column, cell


def _quoted(rows: list[Row]) -> str:
    text = " ".join(cell.strip() for cell in rows[0][1][:20] if cell.strip())
    numbers = listed(line for line, _ in rows)
    more = "..." if len(text) > 40 else ""
    return f"{'rows' if len(rows) > 1 else 'row'} {numbers} ({text[:40]!r}{more})"


def read_body(
    rows: Iterable[Row], width: int, notation: Notation, separator: str, limit: float
) -> Sheet:
    """Convert rows of data a few at a time, so that their text is never all in memory."""
    remarks: list[Row] = []
    short: list[tuple[int, int]] = []
    even = _evened(rows, width, remarks, short)
    words: dict[int, dict[int, str]] = defaultdict(dict)
    lines: list[int] = []
    first_cells: list[str] = []
    table = np.empty((0, width))
    # Columns with words are converted apart, so that the others take the quick way.
    is_wordy, texts = np.arange(width) == 0, 0
    while chunk := list(islice(even, _CHUNK_CELLS // width + 1)):
        cells = np.array([row for _, row in chunk], object)
        values, is_word = np.empty(cells.shape), np.empty(cells.shape, bool)
        for group in (is_wordy, ~is_wordy):
            numbers, flags = notation.numbers(cells[:, group].ravel().tolist())
            values[:, group] = numbers.reshape(len(chunk), -1)
            is_word[:, group] = flags.reshape(len(chunk), -1)
        texts += len(chunk) + int(is_word[:, 1:].sum())  # Every first cell is kept as text.
        check_table(limit, (len(lines) + len(chunk), width), more=BYTES_A_NAME * texts)
        for row, column in np.argwhere(is_word).tolist():
            words[column][len(lines) + row] = cells[row, column].strip()
        is_wordy |= is_word.any(axis=0)
        if (end := len(lines) + len(chunk)) > len(table):
            # Growing in place spares a large table a second copy.
            table.resize((end + end // 8, width), refcheck=False)
        table[len(lines) : end] = values
        lines += [line for line, _ in chunk]
        first_cells += map(str.strip, cells[:, 0])
    table.resize((len(lines), width), refcheck=False)
    sheet = Sheet(table, None, dict(words), first_cells, lines=lines)
    sheet.notes += notation.notes()
    if remarks:
        sheet.notes.append(f"Skipped {_quoted(remarks)}, with a remark and no data.")
    if separator:
        _judge_short_rows(sheet, short, separator)
    return sheet


def _evened(
    rows: Iterable[Row], width: int, remarks: list[Row], short: list[tuple[int, int]]
) -> Iterator[Row]:
    """The rows, each `width` long. Comments and footnotes go to `remarks`."""
    held: list[Row] = []  # Rows of one word are footnotes only if no data follow.
    recent: deque[list[str]] = deque(maxlen=_RECENT_ROWS if width <= _WIDEST_OF_WORDS else 0)
    for row in rows:
        cells = row[1]
        if cells[0].startswith("#") and (len(cells) != width or not any(cells[1:])) and width > 1:
            remarks.append(row)
            continue
        held.append(row)
        is_cut = width > 1 and (len(cells) != width or not cells[-1])
        may_be_footnote = is_cut and _is_footnote(cells) and not _repeats_answers(cells, recent)
        recent.append(cells)
        if may_be_footnote:
            continue
        for line, cells in held:
            if len(cells) > width and extent(cells) > width:
                raise InputError(
                    f"Row {line} has {extent(cells)} fields, but the table has {width} columns. "
                    "Look there for a separator too many, or for text that needs quotes."
                )
            if len(cells) < width:
                short.append((line, len(cells)))
            yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
        held.clear()
    remarks += held


def _repeats_answers(cells: list[str], recent: Iterable[list[str]]) -> bool:
    """Answers in words, with the last left blank, are not a footnote."""
    words = set(map(str.strip, cells[1:])) - {""}
    return bool(words) and any(not words.isdisjoint(row[1:]) for row in recent)


def _is_footnote(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:50] if cell.strip()]
    is_text = not any(is_number(cell) or Notation().is_missing(cell) for cell in filled)
    return is_text and extent(cells) <= 50


def _judge_short_rows(sheet: Sheet, short: list[tuple[int, int]], separator: str) -> None:
    """Some programs leave out empty fields at the end of a row. A lone short row is damage."""
    is_used = ~np.isnan(sheet.values).all(axis=0)
    is_used[list(sheet.words)] = True
    width = int(np.flatnonzero(is_used).max(initial=0)) + 1
    if not (short := [(line, count) for line, count in short if count < width]):
        return
    line, count = short[0]
    problem = f"Row {line} has {counted(count, 'field')}, but the table has {width} columns."
    is_triangle = [count for _, count in short] == list(range(count, width)) and count <= 2
    if is_triangle and len(short) > 1:
        return
    if len(short) < 3 or separator == " ":
        raise InputError(f"{problem} Complete the row, with NA where a value is missing.")
    sheet.warnings.append(
        f"{problem} The last values of {len(short):,} such rows were taken as missing."
    )


def _cut_summaries(sheet: Sheet) -> None:
    """Totals and means under a table are not samples."""
    while (last := len(sheet.values) - 1) >= 3:
        label = next((words[last] for _, words in sorted(sheet.words.items()) if last in words), "")
        if not (_is_summary_label(sheet, label, last) or _is_sum(sheet)):
            return
        sheet.warnings.append(
            f"Skipped row {sheet.line(last)} ({label or 'sums'}), which sums up the rows above it."
        )
        sheet.values = sheet.values[:last]
        sheet.first_cells = sheet.first_cells and sheet.first_cells[:last]
        for words in sheet.words.values():
            words.pop(last, None)
        sheet.words = {column: words for column, words in sheet.words.items() if words}


def _is_summary_label(sheet: Sheet, label: str, last: int) -> bool:
    if not _SUMMARY.fullmatch(label) or label in (sheet.header or ()):
        return False
    # "SD" may as well be a state, and "total" a category that comes up again.
    is_repeated = sum(list(words.values()).count(label) for words in sheet.words.values()) > 1
    before = (words.get(last - 1, "") for words in sheet.words.values())
    return not is_repeated and (len(label) > 2 or any(map(_SUMMARY.fullmatch, before)))


def _is_sum(sheet: Sheet) -> bool:
    last = sheet.values[-1, :1000]
    sums, nonzero = np.zeros(len(last)), np.zeros(len(last), int)
    with np.errstate(all="ignore"):
        for a, b in spans(len(sheet.values) - 1, _CHUNK_CELLS // len(last) + 1):
            block = sheet.values[a:b, :1000]
            sums += np.nansum(block, axis=0)
            nonzero += (np.abs(block) > 0).sum(axis=0)
    is_given = np.isfinite(last) & (last != 0)
    is_telling = is_given & (nonzero > 2)
    return is_telling.sum() >= 2 and np.allclose(last[is_given], sums[is_given], rtol=1e-6, atol=0)
