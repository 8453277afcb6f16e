"""Exact screening: the optimum splits into the components of the pairs that cannot stay at zero."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from squicx.errors import InputError
from squicx.methods.glasso.memory_forecast import check_capacity
from squicx.methods.joint.block import Block, distinct, keys_of, pairs_of, taken
from squicx.protocol.joint import Stacked
from squicx.protocol.types import Array, PenaltyForm

# Small components are solved together, about so many variables at a time.
_BUNDLE = 64


def large_pairs(whole: Block, tol: float) -> Stacked:
    """S at the pairs where some group comes within the margin of the quiet level."""
    quiet, keys = whole.quiet, []
    for source, weight, scale in zip(whole.sources, whole.weights, whole.scales, strict=True):
        own = PenaltyForm(quiet.level / weight, quiet.weights / scale)
        try:
            check_capacity(source, own, tol, whole.run)
        except InputError as error:
            raise InputError(
                f"These penalties screen a group as one alpha would. {error}"
            ) from None
        floor = np.sqrt((1 - whole.margin) * own.level) * own.weights
        keys.append(keys_of(*source.large_entries(floor, whole.backend, whole.run)[:2], whole.size))
    return whole.entries(*pairs_of(distinct(*keys), whole.size))


def screened(whole: Block, large: Stacked) -> Block:
    """The problem with what is known of its S. `large` may be that of smaller penalties."""
    quiet, weights = whole.quiet, whole.weights[:, None]
    floor = (1 - whole.margin) * replace(quiet, overrides=None).at(large.rows, large.cols)
    known = taken(large, (weights * np.abs(large.values)).max(axis=0) > floor)
    if quiet.overrides is not None:
        own = quiet.overrides.tocoo()
        keys = distinct(keys_of(*known[:2], whole.size), keys_of(own.row, own.col, whole.size))
        known = whole.entries(*pairs_of(keys, whole.size))
    is_linked = whole.coupling.leaves_zero(weights * known.values, *whole.bounds(*known[:2]))
    return replace(whole, known=known, is_linked=is_linked)


def bundles(whole: Block) -> Array:
    """Each variable's block. Block 0 has those whose answer is the inverse of their variance."""
    ends = whole.known.rows[whole.is_linked], whole.known.cols[whole.is_linked]
    graph = sp.coo_array((np.ones(len(ends[0])), ends), shape=(whole.size,) * 2)
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)
    sizes *= (sizes > 1) | (whole.couples_diagonal and whole.beta > 0)
    order = np.argsort(sizes, kind="stable")
    ordered, number = sizes[order], np.empty(len(sizes), int)
    is_new = np.diff((np.cumsum(ordered) - 1) // _BUNDLE, prepend=-1) > 0
    number[order] = np.cumsum(is_new)
    return number[labels]


def blocks(whole: Block, labels: Array, wanted: Array) -> list[Block]:
    """Those with the `wanted` labels."""
    rows, cols = whole.known[:2]
    inside = np.flatnonzero(labels[rows] == labels[cols])
    members, pairs = _by_label(labels, labels.max()), _by_label(labels[rows[inside]], labels.max())
    place, found = np.empty(whole.size, np.int32), []
    for label in wanted:
        own, variables = inside[pairs[label]], members[label]
        place[variables] = np.arange(len(variables))
        known = Stacked(place[rows[own]], place[cols[own]], whole.known.values[:, own])
        found.append(whole.among(variables, known, whole.is_linked[own]))
    return found


def _by_label(labels: Array, last: int) -> list[Array]:
    ends = np.cumsum(np.bincount(labels, minlength=last + 1))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
