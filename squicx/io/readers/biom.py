"""BIOM tables, in JSON (version 1) and HDF5 (version 2), and QIIME 2 artifacts."""

import json
import re
import zipfile
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError, import_optional
from squicx.io.readers.hdf5 import compressed_matrix, texts
from squicx.io.readers.opening import BYTES_A_NAME, Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions

_FIELDS = {"rows", "columns", "data"}


def read_json(opened: Opened, options: ReadOptions) -> Sheet:
    content = opened.start(-1)
    if not (b'"matrix_type"' in content or b"Biological Observation Matrix" in content):
        raise InputError("This is JSON, but not a BIOM table. Save the table as CSV or xlsx.")
    # Parsing makes a list of each entry of a sparse table, and an object of each number.
    opened.check_size(BYTES_A_NAME * content.count(b"[") + 8 * content.count(b","))
    table = json.loads(content)
    if not isinstance(table, dict) or not table.keys() >= _FIELDS:
        raise InputError("This BIOM table lacks its rows, columns or data. Write it again.")
    shape = len(table["rows"]), len(table["columns"])
    if [*table.get("shape", shape)] != [*shape]:
        raise InputError(
            f"This BIOM table gives its shape as {table['shape']}, but names {shape[0]} "
            f"observations and {shape[1]} samples. Write it again."
        )
    values: Any = np.array(table["data"], float)
    if str(table.get("matrix_type")).lower() == "dense":
        values = values.reshape(shape)
    else:
        opened.check_table(shape, len(values))
        rows, columns, counts = values.reshape(-1, 3).T
        values = sp.csc_array((counts, (rows.astype(int), columns.astype(int))), shape=shape)
    names, samples = ([str(each["id"]) for each in table[side]] for side in ("rows", "columns"))
    return _sheet(values, names, samples, _metadata(table["rows"]), _metadata(table["columns"]))


def _metadata(entries: list[dict[str, Any]]) -> dict[str, list[str]]:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return "; ".join(map(text, value))
        return "" if value is None else str(value)

    known = [entry.get("metadata") or {} for entry in entries]
    keys = dict.fromkeys(key for each in known for key in each)
    return {key: [text(each.get(key)) for each in known] for key in keys}


def hdf5_sheet(file: Any, opened: Opened) -> Sheet:
    """The table is stored twice, by observation and by sample."""
    names, samples = (texts(file[f"{side}/ids"], opened) for side in ("observation", "sample"))
    parts = [file[f"observation/matrix/{part}"] for part in ("data", "indices", "indptr")]
    values = compressed_matrix(parts, (len(samples), len(names)), opened).T
    about = [
        {key: texts(node, opened) for key, node in file.get(f"{side}/metadata", {}).items()}
        for side in ("observation", "sample")
    ]
    return _sheet(values, names, samples, *about)


def _sheet(
    values: Any,
    names: list[str],
    samples: list[str],
    about_names: dict[str, list[str]],
    about_samples: dict[str, list[str]],
) -> Sheet:
    return Sheet(
        values,
        samples,
        row_names=names,
        has_variables_in_rows=True,
        about_variables={key: each for key, each in about_names.items() if len(each) == len(names)},
        about_samples={key: np.array(each) for key, each in about_samples.items()},
        notes=["This is a BIOM table, whose observations are the variables."],
    )


def read_artifact(opened: Opened, options: ReadOptions) -> Sheet:
    inner = artifact_content(opened, ".biom")
    if not inner.start().startswith(b"\x89HDF"):
        return read_json(inner, options)
    h5py = import_optional("h5py", "formats", "Reading a QIIME 2 artifact")
    with inner.stream() as stream, h5py.File(stream, "r") as file:
        return hdf5_sheet(file, opened)


def artifact_content(opened: Opened, suffix: str) -> Opened:
    """The artifact's one file of this kind. Its provenance has others, which are not data."""
    with opened.stream() as stream, zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        found = [name for name in names if re.fullmatch(rf"[^/]+/data/[^/]+\{suffix}", name)]
        if len(found) == 1:
            return Opened(opened.path, suffix, opened.limit, archive.read(found[0]))
        about = next(name for name in names if re.fullmatch(r"[^/]+/metadata\.yaml", name))
        kind = re.search(
            r"^type: *(.*)", archive.read(about).decode(errors="replace"), re.MULTILINE
        )
    wanted = "a feature table" if suffix == ".biom" else "a table of text, as a taxonomy is"
    raise InputError(
        f"This QIIME 2 file has the type {kind[1].strip() if kind else 'unknown'}, which is not "
        f"{wanted}. The data must be a FeatureTable, and a taxonomy goes in dataset.annotations."
    )
