"""Expression data: GEO series matrices, GCT with its class files, and AnnData."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from squicx.errors import InputError, import_optional
from squicx.io.readers.cells import Notation, Row
from squicx.io.readers.delimited import split_lines
from squicx.io.readers.opening import BYTES_A_NAME, Opened, open_file, text_lines
from squicx.io.readers.rows import read_body
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions
from squicx.problem.samples import listed, numbered
from squicx.protocol.types import Array


def _tabbed_rows(opened: Opened, options: ReadOptions) -> Iterator[Row]:
    rows, _ = split_lines(text_lines(opened, options.encoding, []), options.separator or "\t")
    return (row for row in rows if any(map(str.strip, row[1])))


def _gene_sheet(rows: Iterator[Row], header: list[str], options: ReadOptions) -> Sheet:
    sheet = read_body(rows, len(header), Notation.of(options), "\t", options.size_limit)
    header = [name.strip() for name in header]
    return replace(sheet, header=header, has_variables_in_rows=True, annotations={0: "row labels"})


def read_geo(opened: Opened, options: ReadOptions) -> Sheet:
    rows = _tabbed_rows(opened, options)
    about = _about_samples(takewhile(lambda row: "table_begin" not in row[1][0], rows))
    ends = []

    def table() -> Iterator[Row]:
        for row in rows:
            if row[1][0].startswith("!series_matrix_table_end"):
                ends.append(row)
                return
            yield row

    body = table()
    sheet = _gene_sheet(body, next(body, (0, [""]))[1], options)
    if not ends:
        raise InputError("The table has no last line, so the file was cut short. Fetch it again.")
    if not len(sheet.values):
        raise InputError(
            "This series matrix has no table of values, as is usual for sequencing studies. Use "
            "the counts among the series' supplementary files."
        )
    return replace(sheet, about_samples=about)


def _about_samples(rows: Iterable[Row]) -> dict[str, Array]:
    """The characteristics, and then the other fields, such as `title`."""
    channels: dict[str, dict[str, dict[int, str]]] = {}
    fields = {}
    for _, (key, *cells) in rows:
        if key.startswith("!Sample_characteristics"):
            traits = channels.setdefault(key.rpartition("_")[2], {})
            # A sample that lacks a trait has its later ones a row higher: each cell names its own.
            for k, cell in enumerate(cells):
                trait, colon, value = cell.partition(":")
                if cell:
                    name = trait if colon else cells[0].partition(":")[0]
                    traits.setdefault(name.strip(), {})[k] = value.strip() if colon else cell
        elif key.startswith("!Sample_"):
            fields[key.removeprefix("!Sample_")] = dict(enumerate(cells))
    about: dict[str, dict[int, str]] = {}
    for channel, traits in channels.items():
        about |= traits
        if len(channels) > 1:
            about |= {f"{name}:{channel}": cells for name, cells in traits.items()}
    about |= {name: cells for name, cells in fields.items() if name not in about}
    count = max((max(cells, default=-1) + 1 for cells in about.values()), default=0)
    return {
        name: np.array([cells.get(k, "") for k in range(count)]) for name, cells in about.items()
    }


def read_gct(opened: Opened, options: ReadOptions) -> Sheet:
    rows = _tabbed_rows(opened, options)
    head = [cells for _, cells in islice(rows, 3)]
    sizes = re.findall(r"\d+", " ".join(head[1])) if len(head) == 3 else []
    if len(sizes) not in (2, 4):
        raise InputError("A GCT file starts with its version, its size and a row of names.")
    # Version 1.2 has one column of descriptions. Version 1.3 says how much annotation it has.
    genes, samples, extra_columns, extra_rows = map(int, [*sizes, 1, 0][:4])
    first = 1 + extra_columns
    about = {row[0]: np.array(row[first:][:samples]) for _, row in islice(rows, extra_rows)}
    sheet = _gene_sheet(rows, head[2], options)
    found = len(sheet.values), sum(map(bool, head[2][first:]))
    if found != (genes, samples):
        raise InputError(
            f"Row 2 promises {genes} genes and {samples} samples, but the table has {found[0]} and "
            f"{found[1]}. Correct that row, or fetch the file again."
        )
    sheet.annotations |= dict.fromkeys(range(1, first), "descriptions")
    return replace(sheet, about_samples=about)


def read_classes(path: Path, limit: float, warnings: list[str]) -> Array:
    """The labels in a GSEA class file, which gives them as names or as numbers from 0."""
    rows = [line.split() for line in text_lines(open_file(path, limit), None, []) if line.strip()]
    if len(rows) < 3 or not rows[1][0].startswith("#"):
        raise InputError(f"{path.name} is not a class file of three lines: sizes, # names, labels.")
    classes = " ".join(rows[1]).lstrip("#").split()
    labels = [label for row in rows[2:] for label in row]
    if set(labels) <= set(map(str, range(len(classes)))) and not set(labels) <= set(classes):
        if (order := [*dict.fromkeys(labels)]) != numbered(len(order)):
            first = next(k for k, label in enumerate(order) if label != str(k))
            warnings.append(
                f"In {path.name}, the label {order[first]} was taken as "
                f"{classes[int(order[first])]!r}, by its number, as GenePattern does. GSEA goes by "
                f"first appearance, and would take it as {classes[first]!r}. If that is meant, "
                "write the classes' names in place of the numbers."
            )
        labels = [classes[int(label)] for label in labels]
    return np.array(labels)


def refuse_classes(opened: Opened, options: ReadOptions) -> Sheet:
    count = len(read_classes(opened.path, opened.limit, []))
    raise InputError(
        f"This class file holds the labels of {count} samples, and no measurements. Name the GCT "
        "file that goes with it, and give this one as dataset.labels."
    )


def read_anndata(opened: Opened, options: ReadOptions) -> Sheet:
    h5py = import_optional("h5py", "formats", "Reading h5ad")
    read = import_optional("anndata.io", "formats", "Reading h5ad").read_elem
    with opened.stream() as stream, h5py.File(stream, "r") as file:
        places = {"X": "X", "raw": "raw/X"} | {
            key: f"layers/{key}" for key in file.get("layers", ())
        }
        places = {key: place for key, place in places.items() if place in file}
        if (key := options.key or "X") not in places or "obs" not in file:
            advice = f"dataset.key can name {listed(places)}." if places else "Is it AnnData?"
            raise InputError(f"The file has no matrix {key!r} with its annotations. {advice}")
        items = [
            file[place] for place in (places[key], "obs", "raw/var" if key == "raw" else "var")
        ]
        opened.check_size(sum(_stored_bytes(item) for item in items))
        is_dense = isinstance(matrix := items[0], h5py.Dataset)
        shape = matrix.shape if is_dense else matrix.attrs.get("shape", ())
        stored = None if is_dense else matrix["data"].size
        opened.check_table(shape, stored, BYTES_A_NAME * sum(map(int, shape)))
        values, cells, genes = map(read, items)
    sheet = Sheet(values, _index(genes), row_names=_index(cells), has_variables_in_rows=False)
    if hasattr(cells, "columns"):
        sheet.about_samples = {str(name): cells[name].to_numpy() for name in cells.columns}
        sheet.categories = {str(name) for name, kind in cells.dtypes.items() if kind.kind == "O"}
    return sheet


def _stored_bytes(item: Any) -> int:
    return item.nbytes if hasattr(item, "nbytes") else sum(map(_stored_bytes, item.values()))


def _index(annotations: Any) -> list[str]:
    """Before version 0.7, AnnData kept annotations as records with the index first."""
    is_frame = hasattr(annotations, "index")
    index = annotations.index if is_frame else annotations[annotations.dtype.names[0]]
    return [name.decode() if isinstance(name, bytes) else str(name) for name in index]
