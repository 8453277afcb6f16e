"""Which reader a file needs. What it starts with counts for more than its name."""

import re
from collections.abc import Callable

from squicx.errors import InputError
from squicx.io.readers import arrays, omics, tables
from squicx.io.readers.arff import read_arff
from squicx.io.readers.images import read_image
from squicx.io.readers.opening import Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions

Reader = Callable[[Opened, ReadOptions], Sheet]

_BY_START: dict[bytes, Reader] = {
    rb"\x93NUMPY": arrays.read_npy,
    rb"MATLAB \d": arrays.read_matlab,
    rb"%%MatrixMarket": arrays.read_matrix_market,
    rb"PAR1\x15": tables.read_parquet,
    rb"\x89HDF": omics.read_anndata,
    rb'"?!Series_': omics.read_geo,
    rb"#1\.[23]\s": omics.read_gct,
    rb"(?i)(%.*+\s+)*+@relation": read_arff,
}
_BY_SUFFIX: dict[str, Reader] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": arrays.read_matlab,
    ".xlsx": tables.read_workbook,
    ".parquet": tables.read_parquet,
    ".h5ad": omics.read_anndata,
    ".gct": omics.read_gct,
    ".cls": omics.refuse_classes,
    ".arff": read_arff,
    **dict.fromkeys((".nii", ".gii", ".mgh", ".mgz"), read_image),
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "This is a pickle, which can run code, so squicx does not load it.",
    rb"\xd0\xcf\x11\xe0": "This is an old .xls workbook, or one with a password.",
    rb"RD[XA]\d\n|X\n\0": "This file is in R's own format.",
    rb"\$FL[23]|<stata_dta": "This is an SPSS or Stata file.",
    rb"(?i)\s*<(!doctype|html|\?xml)": "This is a web page or markup, not a table.",
    rb'\s*(\{\s*"|\[\s*[\[{])': "This is JSON, not a table.",
}


def find_reader(opened: Opened) -> Reader:
    start = opened.start().removeprefix(b"\xef\xbb\xbf")
    for pattern, reader in _BY_START.items():
        if re.match(pattern, start):
            return reader
    if _BY_SUFFIX.get(opened.suffix) is read_image:
        return read_image
    for pattern, reason in _REFUSED.items():
        if re.match(pattern, start):
            raise InputError(f"{reason} Save the table as CSV or xlsx.")
    # Text under the name of a workbook or a MATLAB file is common enough.
    if opened.suffix in (".xlsx", ".mat") and b"\0" not in start:
        return tables.read_text
    return _BY_SUFFIX.get(opened.suffix, tables.read_text)
