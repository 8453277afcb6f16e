"""The sheets of xlsx and xls workbooks, as rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import IO, Any, NamedTuple

from squicx.errors import InputError, import_optional
from squicx.io.readers.cells import Row, StoredNumber, is_number
from squicx.io.readers.opening import Opened
from squicx.io.table import ReadOptions
from squicx.problem.samples import listed

# Strict OOXML differs from the usual kind, for our needs, only in its namespaces.
_USUAL_NAMESPACES = {
    b"purl.oclc.org/ooxml/%b/" % part: b"schemas.openxmlformats.org/%b/2006/" % part
    for part in (b"spreadsheetml", b"officeDocument", b"drawingml")
}


class _Page(NamedTuple):
    title: str
    is_visible: bool
    values: Callable[[], Iterable[Iterable[Any]]]


def workbook_rows(
    opened: Opened, options: ReadOptions, notes: list[str]
) -> Generator[Row, None, None]:
    """The rows of the sheet that was asked for, or else of the first with a table of numbers."""
    with _open_pages(opened) as pages:
        page = _choose_page(pages, options.sheet)
        if len(pages) > 1 and options.sheet is None:
            others = listed(other.title for other in pages if other is not page)
            notes.append(f"Read the sheet {page.title!r}. dataset.sheet can name {others}.")
        cells = 0
        for line, row in _page_rows(page):
            cells += len(row)
            opened.check_size(8 * cells)
            if line > options.skip_rows:
                yield line, row


def workbook_pages(opened: Opened, skip: ReadOptions | None) -> Iterator[tuple[str, Iterator[Row]]]:
    """Each visible sheet's title and rows. Of several, not the one that the options `skip` read."""
    with _open_pages(opened) as pages:
        taken = _choose_page(pages, skip.sheet) if skip else None
        others = [page for page in pages if page is not taken and page.is_visible]
        for page in others or pages:
            yield page.title, _page_rows(page)


@contextmanager
def _open_pages(opened: Opened) -> Iterator[list[_Page]]:
    if not opened.start().startswith(b"PK"):
        yield _old_pages(opened)
        return
    openpyxl = import_optional("openpyxl", "formats", "Reading a workbook")
    with opened.stream() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
        book = openpyxl.load_workbook(_usual(stream), read_only=True, data_only=True)
        with closing(book):
            yield [
                _Page(page.title, page.sheet_state == "visible", partial(_values, page))
                for page in book.worksheets
            ]


def _usual(stream: IO[bytes]) -> IO[bytes]:
    with zipfile.ZipFile(stream) as archive:
        if b"purl.oclc.org/ooxml/spreadsheetml" not in archive.read("xl/workbook.xml"):
            return stream
        with zipfile.ZipFile(result := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                content = archive.read(name)
                for strict, usual in _USUAL_NAMESPACES.items():
                    content = content.replace(strict, usual)
                copy.writestr(name, content)
    return result


def _values(page: Any) -> Iterable[Iterable[Any]]:
    page.reset_dimensions()  # Some programs store a wrong size.
    return page.iter_rows(values_only=True)


def _old_pages(opened: Opened) -> list[_Page]:
    xlrd = import_optional("xlrd", "formats", "Reading an xls workbook")
    try:
        book = xlrd.open_workbook(
            file_contents=opened.start(-1), logfile=io.StringIO(), ragged_rows=True
        )
    except xlrd.XLRDError as error:
        raise InputError(
            f"This Office file has a password, or is not an xls workbook ({error}). Save the "
            "table as CSV or xlsx, without a password."
        ) from None

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        # xls has only floats, and an id must not become "7.0".
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if is_whole else cell.value

    def values(page: Any) -> Iterable[Iterable[Any]]:
        return (map(value, row) for row in page.get_rows())

    return [_Page(page.name, not page.visibility, partial(values, page)) for page in book.sheets()]


def _page_rows(page: _Page) -> Iterator[Row]:
    for line, row in enumerate(page.values(), 1):
        cells = [cell_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def cell_text(value: Any) -> str:
    if type(value) in (int, float):
        return StoredNumber(repr(value))
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _choose_page(pages: list[_Page], wanted: str | int | None) -> _Page:
    if wanted is None:
        visible = [page for page in pages if page.is_visible] or pages
        counts = [_count_numbers(page) for page in visible] if len(visible) > 1 else [0]
        # A sheet of notes may hold a few numbers too.
        return next(page for page, k in zip(visible, counts, strict=True) if 4 * k >= max(counts))
    titles = [page.title for page in pages]
    if str(wanted) in titles:
        return pages[titles.index(str(wanted))]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(pages):
        return pages[int(wanted) - 1]
    raise InputError(
        f"There is no sheet {wanted!r}. Set dataset.sheet to one of {listed(titles, 20)}, or to "
        "its number, counted from 1."
    )


def _count_numbers(page: _Page) -> int:
    return sum(is_number(cell) for _, row in islice(_page_rows(page), 30) for cell in row[:5])
