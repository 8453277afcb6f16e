"""Which reader a file needs. What it starts with counts for more than its name."""

import re
from collections.abc import Callable

from squicx.errors import InputError, import_optional
from squicx.io.readers import arrays, biom, cellranger, omics, rfiles, surveys, tables
from squicx.io.readers.arff import read_arff
from squicx.io.readers.images import read_image
from squicx.io.readers.matlab import read_matlab
from squicx.io.readers.opening import Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions
from squicx.problem.samples import listed

Reader = Callable[[Opened, ReadOptions], Sheet]


def read_hdf5(opened: Opened, options: ReadOptions) -> Sheet:
    h5py = import_optional("h5py", "formats", "Reading h5ad, BIOM or Cell Ranger's h5")
    with opened.stream() as stream, h5py.File(stream, "r") as file:
        if "observation/matrix" in file:
            return biom.hdf5_sheet(file, opened)
        if "obs" not in file and cellranger.matrix_groups(file):
            return cellranger.cellranger_sheet(file, opened, options)
        if "obs" not in file:
            kind = "a loom file" if "row_attrs" in file else f"an HDF5 file with {listed(file)}"
            raise InputError(
                f"This is {kind}, and not AnnData, BIOM or a matrix of Cell Ranger. Save the data "
                "as h5ad, npz or CSV."
            )
    return omics.read_anndata(opened, options)


_BY_START: dict[bytes, Reader] = {
    rb"\x93NUMPY": arrays.read_npy,
    rb"MATLAB \d": read_matlab,
    rb"%%MatrixMarket": arrays.read_matrix_market,
    rb"PAR1\x15": tables.read_parquet,
    rb"\x89HDF": read_hdf5,
    rb'"?!Series_': omics.read_geo,
    rb"#1\.[23]\s": omics.read_gct,
    rb"(?i)\s*+(%.*+\s+)*+@relation": read_arff,
    rb"\xd0\xcf\x11\xe0|\t[\0\2\4][\4\6]\0..\x10\0": tables.read_workbook,
    rb"\$FL[23]@": surveys.read_spss,
    rb"<stata_dta|[\x69-\x73][\x01\x02]\x01\0": surveys.read_stata,
    rfiles.START: rfiles.read_r,
    rb'\s*\{\s*"': biom.read_json,
}
_BY_SUFFIX: dict[str, Reader] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": read_matlab,
    ".xlsx": tables.read_workbook,
    ".parquet": tables.read_parquet,
    ".h5ad": read_hdf5,
    ".qza": biom.read_artifact,
    ".sav": surveys.read_spss,
    ".por": surveys.read_portable,
    ".dta": surveys.read_stata,
    ".gct": omics.read_gct,
    ".cls": omics.refuse_classes,
    ".arff": read_arff,
    **dict.fromkeys((".nii", ".gii", ".mgh", ".mgz"), read_image),
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which can run code, so squicx does not load it",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "a web page or markup, not a table",
    rb"\s*\[\s*[\[{]": "JSON, not a table",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"ARROW1|FEA1": "a Feather file",
    rb"FCS[23]\.\d": "an FCS file of a cytometer",
    rb"SQLite format": "an SQLite database",
    rb"%PDF": "a PDF document",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard, which squicx does not unpack",
    rb"##fileformat=VCF": "a VCF file of variants",
}
# Text under the name of one of these is common enough.
_OFTEN_TEXT = (".xlsx", ".mat", ".sav", ".dta")


def find_reader(opened: Opened) -> Reader:
    start = opened.start().removeprefix(b"\xef\xbb\xbf")
    for pattern, reader in _BY_START.items():
        if re.match(pattern, start):
            return reader
    if _BY_SUFFIX.get(opened.suffix) is read_image:
        return read_image
    for pattern, kind in _REFUSED.items():
        if re.match(pattern, start):
            raise InputError(f"This is {kind}. Save the table as CSV or xlsx.")
    if opened.suffix in _OFTEN_TEXT and b"\0" not in start:
        return tables.read_text
    return _BY_SUFFIX.get(opened.suffix, tables.read_text)
