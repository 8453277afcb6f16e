"""Where to draw each node: stress majorisation of each component, and then packing."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path

from squicx.fit import EdgeList
from squicx.protocol.types import Array
from squicx.runtime.threads import single_threaded_blas

ASPECT = 1.45


def positions(edges: EdgeList, community: Array) -> Array:
    """One row of x and y for each node, centred, within a box of width 2 `ASPECT` and height 2."""
    size = len(community)
    if size < 2:
        return np.zeros((size, 2))
    weights = np.abs(edges.partial_correlation)
    lengths = 1.5 - np.searchsorted(np.sort(weights), weights, "right") / max(len(weights), 1)
    graph = sp.csr_array((lengths, (edges.rows, edges.cols)), shape=(size, size))
    distance = shortest_path(graph, method="D", directed=False)
    labels = connected_components(graph, directed=False)[1]
    members = [np.flatnonzero(labels == k) for k in np.argsort(-np.bincount(labels), kind="stable")]
    with single_threaded_blas():
        shapes = [_shape(distance[np.ix_(nodes, nodes)], community[nodes]) for nodes in members]
    points = np.empty((size, 2))
    points[np.concatenate(members)] = _packed(shapes)
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    return points / (np.abs(points) / (ASPECT, 1)).max()


def spacing(points: Array) -> float:
    """The typical distance from a point to the nearest other one."""
    return float(np.median(_gaps(points).min(axis=1)))


def _shape(distance: Array, community: Array) -> Array:
    """A component, centred and lying flat, with near neighbours about one unit apart."""
    size = len(distance)
    if size < 3:
        return np.array([[0.0, 0.0]] if size == 1 else [[-0.6, 0.0], [0.6, 0.0]])
    # In a dense graph all paths are short, so without this gap the communities would merge.
    gap = 0.12 * np.log2(size) * (community[:, None] != community)
    # The power draws in the long tails that would squeeze all else into the middle.
    points = _least_stress((distance**0.75 + gap).astype(np.float32)).astype(float)
    points -= points.mean(axis=0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    width, height = np.ptp(points, axis=0)
    points[:, 0] *= np.clip(ASPECT * height / width, 1, 1.4)
    return _spread(points * 0.9 / max(spacing(points), 0.05))


def _gaps(points: Array) -> Array:
    """Distances between the points; infinite on the diagonal."""
    squares = np.einsum("ij,ij->i", points, points)
    gaps = (-2 * points) @ points.T
    gaps += squares
    gaps += squares[:, None]
    np.sqrt(np.maximum(gaps, 1e-6, out=gaps), out=gaps)
    np.fill_diagonal(gaps, np.inf)
    return gaps


def _least_stress(distance: Array, n_steps: int = 80) -> Array:
    """Guttman's iteration with weights 1 / distance^2, from classical scaling."""
    size = len(distance)
    pull = 1 / (distance + np.diag(np.full(size, np.inf, distance.dtype)))
    weights = pull.astype(float) ** 2
    laplacian = np.diag(weights.sum(axis=1)) - weights
    inverse = np.linalg.inv(laplacian + 1 / size).astype(distance.dtype)
    points = _classical_scaling(distance)
    for _ in range(n_steps):
        ratio = pull / _gaps(points)
        points = inverse @ (ratio.sum(axis=1, keepdims=True) * points - ratio @ points)
    return points


def _classical_scaling(distance: Array) -> Array:
    gram = -0.5 * distance**2
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    noise = np.random.default_rng(0).standard_normal((len(gram), 2), dtype=np.float32)
    basis = noise
    for _ in range(12):
        basis = np.linalg.qr(gram @ basis)[0]
    # The noise parts nodes that have the same neighbours.
    return basis * np.sqrt(np.linalg.norm(gram @ basis, axis=0)) + 0.05 * noise


def _spread(points: Array, least: float = 0.9, n_steps: int = 20) -> Array:
    """Push apart nodes that would hide each other."""
    points = points.astype(np.float32)
    for _ in range(n_steps):
        push = 0.4 * np.maximum(least / _gaps(points) - 1, 0)
        points += np.clip(push.sum(axis=1, keepdims=True) * points - push @ points, -least, least)
    return points.astype(float)


def _packed(shapes: list[Array], margin: float = 1.6) -> Array:
    """Each shape in turn, at the free place nearest the middle."""
    if len(shapes) == 1:
        return shapes[0]
    radii = np.array([np.linalg.norm(shape, axis=1).max() + margin for shape in shapes])
    # Places on a sunflower's spiral, which fills an ellipse evenly from the inside out.
    turns = np.arange(8000)
    reach = 1.6 * np.linalg.norm(radii) + radii[1]
    spiral = reach * np.sqrt(turns / len(turns)) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * turns)
    places = ASPECT * spiral.real + 1j * spiral.imag
    # A rounded box wastes less of the picture than an ellipse.
    places = places[np.argsort(spiral.real**4 + spiral.imag**4, kind="stable")]
    clearance, placed = np.full(len(places), np.inf), []
    for shape, radius in zip(shapes, radii, strict=True):
        place = places[np.argmax(np.minimum(clearance, radius))]
        placed.append(shape[:, 0] + 1j * shape[:, 1] + place)
        for point in placed[-1]:
            np.minimum(clearance, np.abs(places - point), out=clearance)
    points = np.concatenate(placed)
    return np.column_stack([points.real, points.imag])
