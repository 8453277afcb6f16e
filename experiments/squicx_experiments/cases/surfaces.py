"""Parcels painted on both sides of a surface."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from squicx.protocol.types import Array
from squicx_experiments.cases.scans import NO_PARCEL, Scan, adjacency

_COLOURS = np.concatenate(
    [
        np.delete(colormaps["tab20"](range(20)), [14, 15], axis=0),  # Grey means no parcel.
        colormaps["tab20b"](range(20)),
    ]
)
_GREY = (0.87, 0.87, 0.87, 1.0)


def layout(scan: Scan) -> Array:
    """The vertices' positions. Without any, the mesh's three smoothest modes make a globe."""
    if scan.positions is not None:
        return scan.positions - scan.positions.mean(axis=0)
    operator = laplacian(adjacency(scan.faces)).tocsc()
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    values, modes = eigsh(operator, 4, sigma=-1e-3, v0=start)
    points = modes[:, np.argsort(values)[1:]]
    unused = np.delete(points, scan.used, axis=0)
    # Turn the unused vertices, the medial wall, to face the second view.
    return points @ np.linalg.svd(unused.mean(axis=0)[None])[2].T if len(unused) else points


def paint(axes: Any, faces: Array, positions: Array, labels: Array) -> None:
    """The views from either end of the first axis, side by side."""
    names, codes = np.unique(labels, return_inverse=True)
    colours = _COLOURS[np.arange(len(names)) % len(_COLOURS)]
    colours[names == NO_PARCEL] = _GREY
    # The median of a triangle's corners is their majority, where they have one.
    face_colours = colours[np.sort(codes[faces], axis=1)[:, 1]]
    depth, gap = positions[faces, 0].mean(axis=1), 0.54 * np.ptp(positions[:, 1])
    for side in (-1, 1):
        far_to_near = np.argsort(side * depth)
        corners = list(positions[faces[far_to_near], 1:] * (side, 1) + (side * gap, 0))
        axes.add_collection(
            PolyCollection(corners, facecolors=face_colours[far_to_near], lw=0, antialiased=False)
        )
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
