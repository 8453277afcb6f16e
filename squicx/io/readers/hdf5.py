"""What the formats that are built on HDF5 share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.io.readers.opening import BYTES_A_NAME, Opened


def compressed_matrix(parts: Sequence[Any], shape: Sequence[int], opened: Opened) -> sp.csc_array:
    """A matrix from its values, their rows, and where each column starts."""
    opened.check_table(shape, max(part.size for part in parts[:2]))
    opened.check_size(sum(part.nbytes for part in parts))
    data, rows, starts = (np.ravel(part[()]) for part in parts)
    if data.dtype.kind not in "biuf":
        raise InputError(f"The matrix has type {data.dtype}, but the data must be real numbers.")
    places = rows.astype(np.int64), starts.astype(np.int64)
    matrix = sp.csc_array((data, *places), shape=tuple(map(int, shape)))
    matrix.check_format(full_check=True)  # SciPy would follow a wrong index out of its arrays.
    return matrix


def texts(node: Any, opened: Opened) -> list[str]:
    """A cell of text for each row of a data set. A row of several, as a lineage is, is joined."""
    opened.check_size(BYTES_A_NAME * node.size + node.nbytes)
    rows = node[()].reshape(len(node), -1).tolist() if node.size else []
    return ["; ".join(filter(None, map(_text, row))) for row in rows]


def _text(cell: Any) -> str:
    return cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell)
