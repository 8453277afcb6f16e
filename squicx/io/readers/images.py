"""Brain images over time: NIfTI volumes, and GIFTI, CIFTI and FreeSurfer surfaces."""

import math
import re
from typing import Any

import numpy as np

from squicx.errors import InputError, import_optional
from squicx.io.readers.opening import BYTES_A_NAME, Opened
from squicx.io.readers.sheet import Sheet
from squicx.io.table import ReadOptions


def read_image(opened: Opened, options: ReadOptions) -> Sheet:
    nibabel = import_optional("nibabel", "formats", "Reading a brain image")
    if opened.suffix == ".gii":  # Its arrays are packed inside it, and unpacked on loading.
        tags = re.findall(rb"<DataArray[^>]*>", opened.start(-1))
        shapes = (re.findall(rb'Dim\d="(\d+)"', tag) for tag in tags)
        opened.check_size(8 * sum(math.prod(map(int, shape)) for shape in shapes))
    image = _load(opened, nibabel)
    if isinstance(image, nibabel.GiftiImage):
        sheet = _gifti_sheet(image, nibabel)
    else:
        # nibabel scales to float64. A volume's background is never converted otherwise.
        is_scaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
        each = 8 if is_scaled else image.get_data_dtype().itemsize
        opened.check_size(math.prod(map(int, image.shape)) * each)
        is_cifti = isinstance(image, nibabel.Cifti2Image)
        sheet = _cifti_sheet(image, opened) if is_cifti else _volume(image, opened)
    sheet.has_variables_in_rows = False
    return sheet


def _load(opened: Opened, nibabel: Any) -> Any:
    """nibabel unpacks only some kinds of image, and knows them by their names."""
    if opened.content is None:
        return nibabel.load(opened.path, mmap=False)
    if opened.suffix != ".nii":
        kind = nibabel.GiftiImage if opened.suffix == ".gii" else nibabel.MGHImage
    elif not nibabel.Nifti2Header.may_contain_header(start := opened.start()):
        kind = nibabel.Nifti1Image
    elif nibabel.Cifti2Header.may_contain_header(start):
        kind = nibabel.Cifti2Image
    else:
        kind = nibabel.Nifti2Image
    return kind.from_bytes(opened.content)


def _gifti_sheet(image: Any, nibabel: Any) -> Sheet:
    mesh = [nibabel.nifti1.intent_codes.code[name] for name in ("pointset", "triangle")]
    arrays = [array.data for array in image.darrays if array.intent not in mesh]
    if not arrays:
        raise InputError("This is the shape of a surface. Name the time series that lies on it.")
    return Sheet(np.column_stack(arrays).T)


def _cifti_sheet(image: Any, opened: Opened) -> Sheet:
    opened.check_table(image.shape)
    axis = image.header.get_axis(1)
    names = list(map(str, axis.name))
    if hasattr(axis, "vertex"):
        places = [
            str(vertex) if vertex >= 0 else "_".join(map(str, voxel))
            for vertex, voxel in zip(axis.vertex, axis.voxel, strict=True)
        ]
        names = [
            f"{name.removeprefix('CIFTI_STRUCTURE_')}_{place}"
            for name, place in zip(names, places, strict=True)
        ]
    return Sheet(np.asarray(image.dataobj), names)


def _volume(image: Any, opened: Opened) -> Sheet:
    shape = tuple(map(int, image.shape))
    if len(shape) < 4 or math.prod(shape[3:]) != max(shape[3:]):
        raise InputError(f"The image has shape {shape}, but a time series has four dimensions.")
    series = np.asarray(image.dataobj).reshape(*shape[:3], -1)
    if shape[1:3] == (1, 1):  # FreeSurfer keeps a surface's vertices along the first axis.
        return Sheet(series[:, 0, 0].T)
    is_inside = ((series != 0) & ~np.isnan(series)).any(axis=3)
    voxels = int(is_inside.sum())
    opened.check_table((series.shape[3], voxels), more=BYTES_A_NAME * voxels)
    sheet = Sheet(
        series[is_inside].T, [f"{i}_{j}_{k}" for i, j, k in np.argwhere(is_inside).tolist()]
    )
    if outside := int((~is_inside).sum()):
        sheet.notes.append(
            f"Set aside {outside:,} background voxels, which are 0 or NaN throughout."
        )
    return sheet
