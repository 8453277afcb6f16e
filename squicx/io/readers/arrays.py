"""Arrays from NumPy and SciPy, files of several arrays, and Matrix Market files."""

import io
import math
from collections.abc import Callable, Collection, Mapping
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.readers.opening import BYTES_A_NAME, Opened, open_file, text_lines
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions
from squicx.problem.samples import listed
from squicx.protocol.types import Array

_DATA_KEYS = ("x", "data", "samples", "fea")
_NAME_KEYS = ("names", "columns", "feature_names", "var_names", "varnames", "genes")
_FAR_LARGER = 3
_LABEL_KEYS = ("labels", "y", "target", "gnd")


def read_npy(opened: Opened, options: ReadOptions) -> Sheet:
    with opened.stream() as stream:
        return _array_sheet(_load_npy(stream, opened))


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    layout = np.lib.format
    is_first = layout.read_magic(stream) == (1, 0)
    read = layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0
    shape, _, dtype = read(stream)
    stream.seek(0)
    return shape, dtype


def _load_npy(stream: IO[bytes], opened: Opened) -> Array:
    shape, dtype = _npy_header(stream)
    if dtype.hasobject:
        raise InputError(
            "The array holds Python objects, and squicx loads no pickles, since they can run "
            "code. Save it again after .astype(float), or .astype(str) for names."
        )
    opened.check_size(math.prod(shape) * dtype.itemsize)
    if dtype.names:
        words = sum(dtype[name].kind not in "biuf" for name in dtype.names) * math.prod(shape)
        opened.check_table((*shape, len(dtype.names)), more=BYTES_A_NAME * words)
    else:
        opened.check_table(shape)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_npz(opened: Opened, options: ReadOptions) -> Sheet:
    with opened.stream() as stream, np.load(stream, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive.files):
            stored = math.prod(_npy_header(archive.zip.open("data.npy"))[0])
            opened.check_table(archive["shape"], stored)
            stream.seek(0)
            return _array_sheet(sp.load_npz(stream))
        headers = {key: _npy_header(archive.zip.open(f"{key}.npy")) for key in archive.files}
        shapes = {key: shape for key, (shape, dtype) in headers.items() if not dtype.hasobject}
        pickled = [key for key in headers if key not in shapes]
        if not any(len(shape) == 2 for shape in shapes.values()):
            shapes |= {key: headers[key][0] for key in pickled}

        def load(key: str) -> Array:
            return _load_npy(archive.zip.open(f"{key}.npy"), opened)

        sheet = container_sheet(shapes, load, options.key)
    if pickled:
        sheet.warnings.append(f"Did not load {listed(pickled)}, because squicx loads no pickles.")
    return sheet


def container_sheet(
    shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], Any], wanted: str | None
) -> Sheet:
    """The one matrix among named arrays, with the names and labels that lie beside it.

    A key with dots is a path into a struct. `load` gives an array, or a sheet for a table.
    """
    notes: list[str] = []
    warnings: list[str] = []
    key = choose_array(shapes, wanted, ".", notes, warnings)
    found = load(key)
    sheet = found if isinstance(found, Sheet) else _array_sheet(found)
    sheet.notes += notes
    sheet.warnings += warnings
    if isinstance(found, Sheet):
        return sheet
    parent = key.rpartition(".")[0]
    vectors = [
        (other, other.rpartition(".")[2].lower())
        for place in dict.fromkeys([parent, ""])
        for other, shape in shapes.items()
        if other.rpartition(".")[0] == place
        and math.prod(shape) == max(shape, default=0) in sheet.values.shape
    ]

    def beside(keys: Collection[str]) -> Array | None:
        for other, name in vectors:
            if name in keys:
                found = np.ravel(load(other))
                return np.char.decode(found, "utf-8") if found.dtype.kind == "S" else found
        return None

    names = beside(_NAME_KEYS)
    if names is None and parent:  # Structs have no custom, so any list of distinct words may do.
        lists = [np.ravel(load(other)) for other, _ in vectors if other.startswith(parent + ".")]
        lists = [each for each in lists if each.dtype.kind == "U" and len(set(each)) == len(each)]
        across = [each for each in lists if len(each) == sheet.values.shape[1]]
        names = across[0] if len(across) == 1 else None
        if len(lists) == 1 and not across:
            sheet.row_names = [str(name).strip() for name in lists[0]]
            sheet.notes.append(
                "The struct names the matrix's rows. If they are the variables, such as channels, "
                "set dataset.transpose=true."
            )
    if names is not None:
        words = [str(name).strip() for name in names]
        if len(names) == sheet.values.shape[1]:
            sheet.header, sheet.has_variables_in_rows = words, False
        else:
            sheet.row_names, sheet.has_variables_in_rows = words, True
    sheet.labels, sheet.groups = beside(_LABEL_KEYS), beside(("groups",))
    return sheet


def choose_array(
    shapes: Mapping[str, tuple[int, ...]],
    wanted: str | None,
    joint: str,
    notes: list[str],
    warnings: list[str],
) -> str:
    """The key that was asked for, or that of the matrix. `joint` separates the parts of a path."""
    matrices = [key for key, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    outer = [key for key in matrices if joint not in key] or matrices
    usual = [key for key in outer if key.rpartition(joint)[2].lower() in _DATA_KEYS]
    choice = usual or outer
    sizes = sorted((math.prod(shapes[key]), key) for key in choice)
    # A struct, a list or a workspace often keeps small tables about the data beside them.
    is_bundle = joint == "$" or all(joint in key for key in choice)
    is_guess = is_bundle and len(sizes) > 1 and sizes[-1][0] >= _FAR_LARGER * sizes[-2][0]
    choice = [sizes[-1][1]] if is_guess else choice
    if wanted is not None:
        inner = [key for key in shapes if key.endswith(f"{joint}{wanted}")]
        inner += [key for key in matrices if key.startswith(f"{wanted}{joint}")]
        choice = [str(wanted)] if str(wanted) in shapes else inner
    if len(choice) != 1:
        held = listed((f"{key} {shape}" for key, shape in shapes.items()), 20) or "no array"
        advice = "Name the data with dataset.key." if matrices else "The data must be a matrix."
        raise InputError(f"The file holds {held}. {advice}")
    key = choice[0]
    if wanted is None and (others := [other for other in matrices if other != key]):
        has_larger = any(math.prod(shapes[other]) > math.prod(shapes[key]) for other in others)
        (warnings if is_guess or (has_larger and not usual) else notes).append(
            f"Read the array {key!r}. dataset.key can name {listed(others)}."
        )
    elif joint in key:
        notes.append(f"Read the array {key!r}.")
    return key


def _array_sheet(values: Any) -> Sheet:
    fields = values.dtype.names
    if fields and values.ndim == 1:
        sheet = Sheet(np.full((len(values), len(fields)), np.nan), list(fields))
        for k, name in enumerate(fields):
            if values.dtype[name].kind in "biuf":
                sheet.values[:, k] = values[name]
            else:
                sheet.words[k] = dict(enumerate(values[name].astype(str).tolist()))
        return sheet
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise InputError(
            f"The array has shape {values.shape} and type {values.dtype}, but the data must be a "
            "matrix of real numbers, samples by variables."
        )
    return Sheet(values)


def read_matrix_market(opened: Opened, options: ReadOptions) -> Sheet:
    from scipy.io import mminfo, mmread

    content = opened.start(-1)
    rows, cols, stored, layout, _, symmetry = mminfo(io.BytesIO(content))
    if symmetry != "general":
        stored *= 2
    opened.check_table((rows, cols), stored if layout == "coordinate" else None)
    sheet = _array_sheet(mmread(io.BytesIO(content)))
    genes = _names_beside(opened, ("features", "genes"), rows)
    if genes is not None:
        sheet.row_names, sheet.has_variables_in_rows = genes, True
        sheet.header = _names_beside(opened, ("barcodes",), cols)
    return sheet


def _names_beside(opened: Opened, stems: tuple[str, ...], count: int) -> list[str] | None:
    """The first column of a file that Cell Ranger writes next to matrix.mtx."""
    prefix, found, _ = opened.path.name.rpartition("matrix.mtx")
    for name in (f"{prefix}{stem}.tsv{end}" for stem in stems for end in ("", ".gz") if found):
        if (path := opened.path.with_name(name)).is_file():
            lines = text_lines(open_file(path, opened.limit), None, [])
            names = [line.split("\t")[0].strip() for line in lines if line.strip()]
            if len(names) != count:
                raise InputError(f"{name} has {len(names)} names, but the matrix needs {count}.")
            return names
    return None
