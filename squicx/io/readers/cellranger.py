"""Cell Ranger's feature-barcode matrices in HDF5."""

from collections import Counter
from typing import Any

import numpy as np

from squicx.errors import InputError
from squicx.io.readers.hdf5 import compressed_matrix, texts
from squicx.io.readers.opening import Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions
from squicx.problem.samples import listed


def matrix_groups(file: Any) -> list[str]:
    """Since version 3 there is one, called `matrix`. Before, each genome had its own."""
    groups = {name: node for name, node in file.items() if hasattr(node, "keys")}
    return [name for name, node in groups.items() if {"barcodes", "indptr"} <= node.keys()]


def cellranger_sheet(file: Any, opened: Opened, options: ReadOptions) -> Sheet:
    groups, key = matrix_groups(file), options.key
    has_features = "features" in file[groups[0]]
    if not has_features and key not in groups and (key is not None or len(groups) > 1):
        raise InputError(
            f"This Cell Ranger file has a matrix for each genome. Set dataset.key to one of "
            f"{listed(groups)}."
        )
    group = file[key if key in groups else groups[0]]
    places = {"symbol": "features/name", "feature_type": "features/feature_type"}
    places = places if has_features else {"symbol": "gene_names"}
    about = {name: texts(group[place], opened) for name, place in places.items() if place in group}
    names = texts(group["features/id" if has_features else "genes"], opened)
    barcodes = texts(group["barcodes"], opened)
    parts = [group[part] for part in ("data", "indices", "indptr")]
    values = compressed_matrix(parts, (len(names), len(barcodes)), opened)
    sheet = Sheet(values, barcodes, row_names=names, has_variables_in_rows=True)
    sheet.about_variables = about
    sheet.notes.append("This is a matrix of Cell Ranger. Its features are named by their ids.")
    kinds = Counter(about.get("feature_type", ()))
    counts = listed(f"{kind} ({count:,})" for kind, count in kinds.items())
    if has_features and key not in (None, *groups):
        if key not in kinds:
            raise InputError(f"dataset.key names {key!r}, but the types of feature are {counts}.")
        others = np.flatnonzero(np.array(about["feature_type"]) != key).tolist()
        sheet.row_annotations = dict.fromkeys(others, "not chosen")
    elif len(kinds) > 1:
        sheet.warnings.append(
            f"The features are of several types, which were all kept: {counts}. To keep one, "
            "name it in dataset.key."
        )
    return sheet
