"""MATLAB files: arrays, and the arrays inside structs, which are named as MATLAB names them."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError, import_optional
from squicx.io.readers.arrays import container_sheet
from squicx.io.readers.columns import column_sheet
from squicx.io.readers.hdf5 import compressed_matrix
from squicx.io.readers.opening import BYTES_A_NAME, Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions
from squicx.protocol.types import Array

_OBJECTS = (
    "The file holds MATLAB objects, such as a table or a string array, that only MATLAB can read. "
    "Save a table with writetable, or its numbers with table2array, and strings with cellstr."
)
_HEADER_BYTES, _COMPRESSED, _PIECE, _DEEPEST = 128, 15, 2**20, 8


class _Item(NamedTuple):
    """A list of words has one side."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


def read_matlab(opened: Opened, options: ReadOptions) -> Sheet:
    with opened.stream() as stream:
        if not opened.start().startswith(b"MATLAB 7.3"):
            return _sheet(*_items(stream, opened, options), options)
        h5py = import_optional("h5py", "formats", "Reading a MATLAB 7.3 file")
        with h5py.File(stream, "r") as file:
            items = dict(_hdf5_items(file, "", opened, options))
            return _sheet(items, "#subsystem#" in file, options)


def _sheet(items: dict[str, _Item], has_objects: bool, options: ReadOptions) -> Sheet:
    if has_objects and not any(map(_is_matrix, items.values())):
        raise InputError(_OBJECTS)
    shapes = {key: item.shape for key, item in items.items()}
    sheet = container_sheet(shapes, lambda key: items[key].load(), options.key)
    if has_objects and sheet.header is None and sheet.row_names is None:
        sheet.notes.append(_OBJECTS)
    return sheet


def _is_matrix(item: _Item) -> bool:
    return len(item.shape) == 2 and min(item.shape) > 1


def _with_table(key: str, fields: dict[str, _Item], options: ReadOptions) -> dict[str, _Item]:
    """A struct with no matrix, and with fields of one length, is itself a table."""
    prefix = f"{key}."
    sizes = {name: math.prod(item.shape) for name, item in fields.items()}
    height = max(sizes.values(), default=0)
    names = [name for name in fields if sizes[name] == height == max(fields[name].shape, default=0)]
    if any(map(_is_matrix, fields.values())) or height < 2 or len(names) < 2:
        return fields

    def load() -> Sheet:
        columns = [np.ravel(fields[name].load()) for name in names]
        return column_sheet([name.removeprefix(prefix) for name in names], columns, options)

    return fields | {key: _Item((height, len(names)), load)}


def _items(
    stream: IO[bytes], opened: Opened, options: ReadOptions
) -> tuple[dict[str, _Item], bool]:
    from scipy.io import loadmat, whosmat

    try:
        contents = {key: (shape, kind) for key, shape, kind in whosmat(stream)}
    except TypeError:  # SciPy cannot list an object.
        found = _load_all(stream, opened)
        arrays = {key: value for key, value in found.items() if not key.startswith("__")}
        return {k: v for key in arrays for k, v in _inside(key, arrays[key], options)}, True

    def load(key: str) -> Any:
        shape, kind = contents[key]
        opened.check_table(shape, 0 if kind == "sparse" else None)
        if kind in ("cell", "struct", "sparse"):
            _check_unpacked(stream, opened, [*contents].index(key))
        value = loadmat(stream, variable_names=[key])[key]
        return _words(value) if kind == "cell" else value

    items = {
        key: _Item(
            shape if kind not in ("cell", "char") else (math.prod(shape),), partial(load, key)
        )
        for key, (shape, kind) in contents.items()
        if kind not in ("struct", "object", "opaque", "function")
    }
    has_matrix = any(map(_is_matrix, items.values()))
    for key in (key for key, (_, kind) in contents.items() if kind == "struct"):
        try:
            items |= _inside(key, load(key), options)
        except InputError:
            # A large struct that lies beside the data need not stop them being read.
            if not has_matrix or str(options.key).startswith(key):
                raise
    return items, any(kind in ("object", "opaque") for _, kind in contents.values())


def _load_all(stream: IO[bytes], opened: Opened) -> dict[str, Any]:
    from scipy.io import loadmat

    _check_unpacked(stream, opened, None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name")  # Each object is called None.
        return loadmat(stream)


def _check_unpacked(stream: IO[bytes], opened: Opened, place: int | None) -> None:
    """Only unpacking tells how much a struct or a cell holds. None measures every variable."""
    stream.seek(_HEADER_BYTES - 2)
    if (mark := stream.read(2)) not in (b"IM", b"MI"):
        return
    size = count = 0
    while len(tag := stream.read(8)) == 8:
        kind, length = struct.unpack("<II" if mark == b"IM" else ">II", tag)
        end = stream.tell() + length
        if kind == _COMPRESSED and place in (None, count):
            unpacker = zlib.decompressobj()
            while piece := unpacker.unconsumed_tail or stream.read(
                min(_PIECE, end - stream.tell())
            ):
                opened.check_size(size := size + len(unpacker.decompress(piece, _PIECE)))
                if unpacker.eof:
                    break
        stream.seek(end)
        count += 1


def _words(cells: Array) -> Array:
    return np.array([" ".join(map(str, np.ravel(cell))) for cell in cells.ravel()])


def _inside(key: str, value: Any, options: ReadOptions) -> Iterator[tuple[str, _Item]]:
    """The arrays in a value that SciPy has loaded."""
    if not hasattr(value, "dtype") or type(value).__name__.startswith("Matlab"):
        return
    names = value.dtype.names
    if not names:
        is_text = value.dtype.kind in "OUS"
        if value.dtype.kind == "O" and any(np.size(cell) > 1 for cell in value.flat):
            for k, cell in enumerate(value.ravel("F"), 1):
                yield from _inside(f"{key}{{{k}}}", cell, options)
        elif is_text:
            yield key, _Item((value.size,), partial(_words, value))
        else:
            yield key, _Item(value.shape, lambda: value)
        return
    records = value.ravel("F")
    if len(records) > 1 and all(np.size(cell) <= 1 for record in records for cell in record):
        columns = [
            [np.ravel(c)[0] if np.size(c) else None for c in records[name]] for name in names
        ]
        shape = len(records), len(names)
        yield key, _Item(shape, partial(column_sheet, [*names], columns, options))
        return
    for k, record in enumerate(records, 1):
        place = key if len(records) == 1 else f"{key}({k})"
        fields = {
            inner: item
            for name in names
            for inner, item in _inside(f"{place}.{name}", record[name], options)
        }
        yield from _with_table(place, fields, options).items()


def _hdf5_items(
    group: Any, prefix: str, opened: Opened, options: ReadOptions
) -> Iterator[tuple[str, _Item]]:
    for name, node in group.items():
        if not name.startswith("#") and node is not None:
            yield from _hdf5_item(prefix + name, node, opened, options)


def _hdf5_item(
    key: str, node: Any, opened: Opened, options: ReadOptions
) -> Iterator[tuple[str, _Item]]:
    """Version 7.3 stores columns first, a struct as a group, and a cell as references."""
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    is_deep = sum(map(key.count, ".({")) > _DEEPEST  # References may form a loop.
    if is_deep or "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
        return
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        yield key, _Item(shape, partial(_hdf5_sparse, node, shape, opened))
    elif not hasattr(node, "dtype"):
        fields = dict(_hdf5_items(node, f"{key}.", opened, options))
        yield from _with_table(key, fields, options).items()
    elif kind == "char":
        yield key, _Item((node.shape[-1],), partial(_hdf5_lines, node, opened))
    elif node.dtype.kind == "O":
        yield from _hdf5_cells(key, node, kind == "cell", opened, options)
    elif node.dtype.kind in "biuf":
        yield key, _Item(node.shape[::-1], partial(_hdf5_dense, node, opened))


def _hdf5_cells(
    key: str, node: Any, is_cell: bool, opened: Opened, options: ReadOptions
) -> Iterator[tuple[str, _Item]]:
    """A cell array, or one field of a struct array."""
    opened.check_size(BYTES_A_NAME * node.size)
    references = node[()].ravel()

    def load() -> Array:
        cells = [_hdf5_scalar(node.file[reference], opened) for reference in references]
        return np.array([math.nan if cell is None else cell for cell in cells])

    first = node.file[references[0]] if len(references) else None
    if first is None or first.attrs.get("MATLAB_class") == b"char" or getattr(first, "size", 3) < 3:
        yield key, _Item((len(references),), load)
        return
    parent, _, field = key.rpartition(".")
    for k, reference in enumerate(references, 1):
        inner = f"{key}{{{k}}}" if is_cell else f"{parent}({k}).{field}"
        if hasattr(target := node.file[reference], "dtype") and target.dtype.kind != "O":
            yield from _hdf5_item(inner, target, opened, options)


def _hdf5_scalar(node: Any, opened: Opened) -> str | float | None:
    is_text = node.attrs.get("MATLAB_class") == b"char"
    if "MATLAB_empty" in node.attrs or not hasattr(node, "dtype"):
        return "" if is_text else None
    if is_text:
        return " ".join(_hdf5_lines(node, opened))
    return float(node[()].item()) if node.size == 1 and node.dtype.kind in "biuf" else None


def _hdf5_lines(node: Any, opened: Opened) -> Array:
    rows = np.atleast_2d(_hdf5_dense(node, opened)).astype("<u2")
    return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])


def _hdf5_dense(node: Any, opened: Opened) -> Array:
    opened.check_table(node.shape[::-1])
    return node[()].T


def _hdf5_sparse(node: Any, shape: tuple[int, int], opened: Opened) -> sp.csc_array:
    if "data" not in node:  # It is all zeros.
        opened.check_table(shape, 0)
        return sp.csc_array(shape)
    return compressed_matrix([node[part] for part in ("data", "ir", "jc")], shape, opened)
