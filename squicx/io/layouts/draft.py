"""Rows of cells on their way to the general reader."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice

from squicx.io.readers.cells import Notation, Row, is_number
from squicx.io.readers.heading import Heading, find_heading
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions

_ROWS_LOOKED_AT = 20


@dataclass(eq=False)
class Draft:
    """The first rows that are not blank, and the rest. `separator` is empty for a workbook."""

    head: list[Row]
    rest: Iterator[Row]
    separator: str
    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # What a recogniser still has to do once the rows are a sheet.
    finishes: list[Callable[[Sheet], None]] = field(default_factory=list)
    is_header_settled: bool = False

    @cached_property
    def heading(self) -> Heading:
        return find_heading(self.head, Notation.of(self.options), self.options.header)

    @property
    def may_set_header(self) -> bool:
        return not self.is_header_settled and self.options.header is not False

    def set_header(self, names: list[str], first: int, data: int) -> None:
        """Put one row of names in place of the rows from `first` up to `data`."""
        self.head[first:data] = [(self.head[first][0], names)]
        self.heading, self.is_header_settled = Heading(first, first + 1), True

    def cut(self, count: int) -> None:
        """End the table after this many rows."""
        self.head, self.rest = self.head[:count], iter(())
        if not self.is_header_settled:
            vars(self).pop("heading", None)

    def peek(self, count: int) -> list[Row]:
        """The head, and up to `count` rows more."""
        more = list(islice(self.rest, count))
        self.rest = chain(more, self.rest)
        return self.head + more

    def numeric_columns(self, data: int, count: int) -> list[int]:
        """Those of the first `count` columns that hold a number in the rows from `data` on."""
        rows = [cells for _, cells in self.head[data : data + _ROWS_LOOKED_AT]]
        return [k for k in range(count) if any(is_number(cell_at(cells, k)) for cells in rows)]


def cell_at(cells: list[str], k: int) -> str:
    return cells[k].strip() if 0 <= k < len(cells) else ""
