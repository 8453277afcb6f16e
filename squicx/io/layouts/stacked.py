"""Several tables, one under the other, as in Kenneth French's files of returns."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from squicx.io.layouts.draft import Draft, cell_at
from squicx.io.readers.cells import Notation, Row, is_date, is_number
from squicx.io.readers.sheet import Sheet
from squicx.problem.samples import counted, listed

_CELLS_LOOKED_AT, _LONGEST_HEADING = 30, 20


def first_table(draft: Draft) -> None:
    """A table ends where its header comes again, or where another follows a gap or a title."""
    names, data = draft.heading.names, draft.heading.data
    if names is None or data >= len(draft.head):
        return
    header = [cell.strip() for cell in draft.head[names][1]]
    columns = draft.numeric_columns(data, min(len(header), _CELLS_LOOKED_AT))
    later: list[str] = []
    rows = _first(_marked(chain(draft.head[data:], draft.rest), header, columns), later)
    count = len(draft.head)
    draft.head[data:] = islice(rows, count - data)
    draft.rest = rows
    if len(draft.head) < count:
        draft.cut(len(draft.head))

    def finish(sheet: Sheet) -> None:
        if later:
            said = (
                f"The file holds {counted(len(later) + 1, 'table')}, one under the other, and the "
                f"first was read. The others are {listed(later, 12)}."
            )
            sheet.notes.append(said)
            sheet.warnings.append(
                f"Only the first of {len(later) + 1} stacked tables was read. To read another, "
                f"pass over the rows before it: the next is {later[0]}."
            )

    draft.finishes.append(finish)


def _first(marked: Iterator[tuple[Row, str]], later: list[str]) -> Iterator[Row]:
    for row, start in marked:
        if start:
            later.append(start)
        elif not later:
            yield row


def _marked(
    rows: Iterable[Row], header: list[str], columns: list[int]
) -> Iterator[tuple[Row, str]]:
    """Each row, and a description of the table that starts with it, if one does."""
    held: list[Row] = []
    last, has_gap, telling = 0, False, max(range(len(header)), key=lambda k: (bool(header[k]), k))
    for row in rows:
        line, cells = row
        follows = not last or line == last + 1
        is_repeat = cell_at(cells, telling) == header[telling] and _is_same(cells, header)
        last = line
        # Nearly every row is as long as the header and follows another, and is let through unread.
        if not (held or is_repeat) and follows and cell_at(cells, telling):
            yield row, ""
        elif is_repeat or (len(held) < _LONGEST_HEADING and not _has_numbers(cells)):
            has_gap = not follows or (has_gap and bool(held))
            held.append(row)
        else:
            yield from _released(held, header, columns, has_gap)
            held = []
            yield row, ""
    yield from ((row, "") for row in held)


def _released(
    held: list[Row], header: list[str], columns: list[int], has_gap: bool
) -> Iterator[tuple[Row, str]]:
    at = next((k for k, (_, cells) in enumerate(held) if _is_same(cells, header)), None)
    if at is None and columns and (has_gap or len(held) > 1):
        at = next((k for k in reversed(range(len(held))) if _is_header(held[k][1], columns)), None)
        at = at if has_gap or (at and _is_title(held[at - 1][1])) else None
    if at is None:
        yield from ((row, "") for row in held)
        return
    start = at
    while start and (_is_title(held[start - 1][1]) or (columns and has_gap)):
        start -= 1
    title = " ".join(" ".join(held[max(at - 1, start)][1]).split())[:60]
    said = f"{title!r} (with dataset.skip_rows={held[at][0] - 1} for its header)"
    yield from ((row, said if k == start else "") for k, row in enumerate(held))


def _is_same(cells: list[str], header: list[str]) -> bool:
    return [*filter(None, map(str.strip, cells))] == [*filter(None, header)]


def _has_numbers(cells: list[str]) -> bool:
    """A title may hold a number too, as in "Returns, 2020"."""
    filled = [cell for cell in cells[:_CELLS_LOOKED_AT] if cell.strip()]
    numbers = sum(is_number(cell) or is_date(cell) for cell in filled)
    return numbers >= 2 or (numbers == 1 and not is_number(filled[-1]) and len(filled) < 3)


def _is_title(cells: list[str]) -> bool:
    return sum(bool(cell.strip()) for cell in cells) == 1


def _is_header(cells: list[str], columns: list[int]) -> bool:
    """Whether different words stand where the table has numbers."""
    names = [name for k in columns if k and (name := cell_at(cells, k))]
    are_words = not any(is_number(name) or Notation().is_missing(name) for name in names)
    return are_words and len(set(names)) == len(names) >= 2 and not cells[0].startswith("#")
