"""Layouts that outlive a picture: the places of variables by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.errors import InputError
from squicx.fit import EdgeList, Fit
from squicx.problem.samples import listed
from squicx.protocol.types import Array
from squicx.report.layout import ASPECT
from squicx.report.network import Network, drawn_network

Layout = dict[str, tuple[float, float]]

# Up to this size every variable is drawn, so one without a place is a mistake.
_ALL_DRAWN = 100
_FORMS = (
    'layout must give x and y by name, or be a p x 2 array, "circle", or the axes of an earlier '
    "plot_network"
)


def shared_layout(fits: tuple[Fit, ...], max_nodes: int) -> Layout:
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("network_layout takes one or more fits, as in network_layout(a, b).")
    names = [*dict.fromkeys(name for fit in fits for name in fit.names)]
    edges = EdgeList.of(fits[0].precision) if len(fits) == 1 else _mean_edges(fits, names)
    return layout_of(drawn_network(edges, len(names), max_nodes), names)


def layout_of(network: Network, names: list[str]) -> Layout:
    places = sorted(zip(network.variables.tolist(), network.points.tolist(), strict=True))
    return {names[k]: (x, y) for k, (x, y) in places}


def _mean_edges(fits: tuple[Fit, ...], names: list[str]) -> EdgeList:
    numbers, total = {name: k for k, name in enumerate(names)}, sp.eye_array(len(names)).tocsr()
    for fit in fits:
        edges, own = EdgeList.of(fit.precision), np.array([numbers[name] for name in fit.names])
        weights = np.abs(edges.partial_correlation) / len(fits)
        half = sp.csr_array((weights, (own[edges.rows], own[edges.cols])), shape=total.shape)
        total = total - half - half.T
    return EdgeList.of(sp.csr_array(total))


def checked_layout(given: Any, names: list[str], groups: list[str] | None) -> Layout:
    """Centred, and scaled alike in x and y to the box that our own layouts fill."""
    given = getattr(given, "layout", given)
    if isinstance(given, str) and given == "circle":
        order = sorted(range(len(names)), key=lambda k: groups[k] if groups else "")
        angles = np.linspace(0, 2 * np.pi, len(names), endpoint=False)
        given = {names[k]: (np.sin(a), np.cos(a)) for k, a in zip(order, angles, strict=True)}
    elif hasattr(given, "iloc") and not {*map(str, given.index)}.isdisjoint(names):
        given = dict(zip(given.index, given.to_numpy(), strict=True))
    by_name = isinstance(given, Mapping)
    labels = [*map(str, given)] if by_name else names
    try:
        points = np.array([*given.values()] if by_name else given, float)
    except (TypeError, ValueError):
        raise InputError(f"{_FORMS}.") from None
    if points.shape != (len(labels), 2) or not np.isfinite(points).all():
        raise InputError(f"{_FORMS}: two finite numbers for each of {len(labels):,} variables.")
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    points /= (np.abs(points) / (ASPECT, 1)).max() or 1
    return {label: (x, y) for label, (x, y) in zip(labels, points.tolist(), strict=True)}


def placed_network(fit: Fit, layout: Layout, max_nodes: int) -> tuple[Network, str]:
    """The graph among the variables that have a place, and a caption if that hides edges."""
    edges, names = EdgeList.of(fit.precision), fit.names
    has_place: Array = np.array([name in layout for name in names])
    if not has_place.any() or (len(names) <= min(_ALL_DRAWN, max_nodes) and not has_place.all()):
        absent = listed(repr(name) for name in names if name not in layout)
        raise InputError(
            f"The layout has no place for {absent}. network_layout(a, b) covers several fits."
        )
    inside = edges.take(has_place[edges.rows] & has_place[edges.cols])
    network = drawn_network(inside, len(names), max_nodes)
    points = np.array([layout[names[k]] for k in network.variables]).reshape(-1, 2)
    caption = (
        f"This is a part of the network: the layout has places for {has_place.sum():,} of "
        f"{len(names):,} variables."
    )
    return replace(network, points=points), caption if len(inside.rows) < len(edges.rows) else ""
