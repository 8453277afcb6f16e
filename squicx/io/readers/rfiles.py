"""R's rds and RData files. rdata parses them into a tree, in which nothing is ever evaluated."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError, import_optional
from squicx.io.readers.arrays import choose_array
from squicx.io.readers.cells import plain_word
from squicx.io.readers.opening import BYTES_A_NAME, Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.readers.surveys import labelled_sheet
from squicx.io.table import ReadOptions, spelled_out
from squicx.problem.samples import listed
from squicx.protocol.types import Array

START = rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n"
_SPARSE = re.compile(r"[dln]([gs])([CTR])Matrix")
_DEEPEST, _LATIN_1 = 4, 4
_ADVICE = "In R, take the numbers out as a matrix or a data frame, and save that with saveRDS."


def read_r(opened: Opened, options: ReadOptions) -> Sheet:
    root, is_workspace = _parse(opened), opened.start().startswith(b"RD")
    named = _pairs(root) if is_workspace else {"": root}
    tables = {key: node for name, top in named.items() for key, node in _tables(name, top, 0)}
    if not tables:
        kinds = listed(dict.fromkeys(_kind(node) for node in named.values())) or "nothing"
        raise InputError(f"This R file holds {kinds}, and no matrix or data frame. {_ADVICE}")
    notes: list[str] = []
    warnings: list[str] = []
    shapes = {key or "data": _shape(node) for key, node in tables.items()}
    key = choose_array(shapes, options.key, "$", notes, warnings)
    node = tables.get(key) or tables[""]
    sheet = _frame(node, options) if "data.frame" in _classes(node) else _matrix(node, opened)
    sheet.notes += notes
    sheet.warnings += warnings
    return sheet


def _parse(opened: Opened) -> Any:
    parser = import_optional("rdata.parser", "formats", "Reading an R file")
    total = 0.0

    def measured(expand: Callable[[Any], Any], name: bytes, state: Any) -> Any:
        """R stores 1:n by its ends, and numbers that became text as the numbers."""
        nonlocal total
        if name.startswith(b"compact"):
            opened.check_size(total := total + 8 * abs(state.value[0]))
        elif name == b"deferred_string":
            opened.check_size(total := total + BYTES_A_NAME * len(state.value[0].value))
        return expand(state)

    known = {
        name: partial(measured, each, name) for name, each in parser.DEFAULT_ALTREP_MAP.items()
    }
    try:
        return parser.parse_data(
            opened.start(-1),
            altrep_constructor_dict=known,
            extension=".rda" if opened.start().startswith(b"RD") else ".rds",
        ).object
    except (NotImplementedError, KeyError, RecursionError) as error:
        raise InputError(
            f"This R file is damaged, or holds an object that only R can read ({error}). {_ADVICE}"
        ) from None


def _resolved(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _type(node: Any) -> str:
    return node.info.type.name


def _pairs(node: Any) -> dict[str, Any]:
    """The entries of a pair list, which is how R keeps attributes and a workspace."""
    found = {}
    while node is not None and _type(node) == "LIST":
        value, rest = node.value
        if node.tag is not None:
            found[_text(_resolved(node.tag).value) or ""] = _resolved(value)
        node = rest
    return found


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return node.value.decode("latin-1" if node.info.gp & _LATIN_1 else "utf-8")
    except UnicodeDecodeError:  # Older R on Windows does not mark its own encoding.
        return node.value.decode("cp1252", "replace")


def _texts(node: Any) -> list[str]:
    """A vector as names, or none."""
    if node is None or _type(node) not in ("STR", "INT", "REAL"):
        return []
    if _type(node) == "STR":
        return ["NA" if (text := _text(cell)) is None else text for cell in node.value]
    return [f"{value:.15g}" for value in _numbers(node).tolist()]


def _numbers(node: Any) -> Array:
    values = np.ma.filled(node.value.astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that signals.


def _classes(node: Any) -> list[str]:
    return _texts(_pairs(node.attributes).get("class"))


def _kind(node: Any) -> str:
    if classes := _classes(node):
        return f"an object of class {classes[0]}"
    return {"VEC": "a list", "CLO": "a function"}.get(_type(node), "a vector or an array")


def _shape(node: Any) -> tuple[int, ...]:
    about = _pairs(node.attributes)
    if "data.frame" in _classes(node):
        first = node.value[0] if node.value else None
        height = 0 if first is None else (_shape(first) or (len(first.value),))[0]
        return height, sum(math.prod(_shape(column)[1:]) for column in node.value)
    sides = about.get("dim") or about.get("Dim")
    return () if sides is None else tuple(map(int, sides.value))


def _tables(key: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Data frames and matrices, also inside lists, each with the path that R would write."""
    classes = _classes(node)
    is_matrix = _type(node) in ("REAL", "INT", "LGL", "STR") or _SPARSE.fullmatch("".join(classes))
    if "data.frame" in classes or (is_matrix and len(_shape(node)) == 2):
        yield key, node
    elif _type(node) == "VEC" and depth < _DEEPEST:
        names = _texts(_pairs(node.attributes).get("names")) or [""] * len(node.value)
        for k, (name, inner) in enumerate(zip(names, node.value, strict=True), 1):
            yield from _tables(f"{key}${name or k}".lstrip("$"), _resolved(inner), depth + 1)


def _matrix(node: Any, opened: Opened) -> Sheet:
    about, shape = _pairs(node.attributes), _shape(node)
    if _type(node) == "STR":
        raise InputError(f"This R matrix holds text. {_ADVICE}")
    if kind := _SPARSE.fullmatch("".join(_classes(node))):
        opened.check_table(shape, len((about.get("i") or about["j"]).value))
        values = _sparse(about, shape, kind[2])
        if kind[1] == "s":
            values = values + values.T - sp.diags_array(values.diagonal())
    else:
        opened.check_table(shape)
        values = _numbers(node).reshape(shape, order="F")
    names = about.get("dimnames") or about.get("Dimnames")
    rows, columns = map(_texts, names.value) if names and names.value else ([], [])
    if "index" in about and {"xts", "zoo"} & set(_classes(node)):
        rows = _dates(about["index"], "Date" in _classes(about["index"]))
    return Sheet(values, columns or None, row_names=rows or None)


def _sparse(about: dict[str, Any], shape: tuple[int, ...], layout: str) -> Any:
    first, second = (about[name].value for name in {"C": "ip", "R": "jp", "T": "ij"}[layout])
    data = _numbers(about["x"]) if "x" in about else np.ones(len(first))
    if layout == "T":
        return sp.csc_array((data, (first, second)), shape=shape)
    matrix = (sp.csc_array if layout == "C" else sp.csr_array)((data, first, second), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _dates(node: Any, are_days: bool) -> list[str]:
    seconds = _numbers(node) * (86400 if are_days else 1)
    stamps = np.where(np.isfinite(seconds), seconds, 0).astype("datetime64[s]").astype(str)
    return [
        stamp.removesuffix("T00:00:00") if math.isfinite(value) else ""
        for stamp, value in zip(stamps.tolist(), seconds.tolist(), strict=True)
    ]


def _columns(node: Any, prefix: str = "") -> Iterator[tuple[str, Any, int | None]]:
    """A column may itself be a frame, or a matrix, of which the last item gives one column."""
    for name, column in zip(_texts(_pairs(node.attributes).get("names")), node.value, strict=True):
        if "data.frame" in _classes(column):
            yield from _columns(column, f"{prefix}{name}.")
        elif len(shape := _shape(column)) == 2 and shape[1] > 1:
            sides = _pairs(column.attributes).get("dimnames")
            inner = (_texts(sides.value[1]) if sides else []) or range(1, shape[1] + 1)
            yield from ((f"{prefix}{name}.{each}", column, k) for k, each in enumerate(inner))
        else:
            yield prefix + name, column, None


def _frame(node: Any, options: ReadOptions) -> Sheet:
    height, found = _shape(node)[0], list(_columns(node))
    as_text = {*spelled_out(options.covariates), options.labels, *options.long_columns[:2]}
    wanted = set(map(plain_word, [*options.level_words, *options.missing_codes]))
    data, labels, factors, ordered = {}, {}, [], []
    for k, (name, column, part) in enumerate(found):
        classes, about = _classes(column), _pairs(column.attributes)
        cells = _cells(column, classes, height)
        cells = cells if part is None else cells[part * height : (part + 1) * height]
        levels = _texts(about.get("levels"))
        if "ordered" in classes and name not in as_text and not wanted & {*map(plain_word, levels)}:
            ordered.append(name)
        elif "factor" in classes:
            cells = [levels[int(code) - 1] if code == code else None for code in cells]
            factors += [] if "ordered" in classes and name not in as_text else [k]
        elif "haven_labelled" in classes and _type(column) != "STR":
            cells = _without_declared(cells, about)
            if known := about.get("labels"):
                words = _texts(_pairs(known.attributes).get("names"))
                labels[name] = dict(zip(_numbers(known).tolist(), words, strict=True))
        data[f"{name}\0{k}" if name in data else name] = cells  # R lets names repeat.
    sheet = labelled_sheet(data, labels, options)
    sheet.header = [name for name, _, _ in found]
    sheet.annotations |= dict.fromkeys(factors, "categories")
    rows = _pairs(node.attributes).get("row.names")
    if rows is not None and _type(rows) == "STR":
        sheet.row_names = _texts(rows)
    if ordered:
        sheet.ordered.update(ordered)
        sheet.notes.append(f"Coded the levels of ordered factors from 1: {listed(ordered)}.")
    return sheet


def _cells(column: Any, classes: list[str], height: int) -> Any:
    kind = _type(column)
    if kind == "STR":
        return [_text(cell) for cell in column.value]
    if kind not in ("REAL", "INT", "LGL"):
        return ["(list)"] * height
    if "integer64" in classes:  # data.table keeps large whole numbers in the bits of doubles.
        whole = np.asarray(column.value).view(np.int64)
        return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    if {"Date", "POSIXct"} & set(classes):
        return _dates(column, "Date" in classes)
    if kind == "LGL":
        return [None if value != value else bool(value) for value in _numbers(column).tolist()]
    return _numbers(column)


def _without_declared(values: Array, about: dict[str, Any]) -> Array:
    """haven keeps the missing values that an SPSS file declared as attributes."""
    is_gap = np.isin(values, _numbers(about["na_values"]) if "na_values" in about else [])
    if "na_range" in about:
        low, high = _numbers(about["na_range"])
        is_gap |= (low <= values) & (values <= high)
    return np.where(is_gap, np.nan, values)
