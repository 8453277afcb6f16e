"""The centralities whose stability can be asked for, each by its name."""

import math
from collections.abc import Collection

import numpy as np
import scipy.sparse as sp

from squicx.fit import EdgeList
from squicx.graph.nodes import bridge_strengths, expected_influences, predictabilities, strengths
from squicx.graph.paths import path_centralities
from squicx.protocol.types import Array

BY_PATHS = ("closeness", "betweenness")
USUAL = ("strength", "expected_influence", *BY_PATHS, "bridge_strength")
ALL = ("degree", *USUAL, "predictability")


def centralities(
    precision: sp.csr_array, community: Array, wanted: Collection[str]
) -> dict[str, Array]:
    """These columns of the table of nodes, exactly and however long they take."""
    edges, size = EdgeList.of(precision), precision.shape[0]
    found = {
        "degree": edges.degrees(size),
        "strength": strengths(edges, size),
        "expected_influence": expected_influences(edges, size),
        "bridge_strength": bridge_strengths(edges, community),
    }
    if {*BY_PATHS} & {*wanted} and (paths := path_centralities(edges, size, math.inf)):
        found |= {"closeness": paths.closeness, "betweenness": paths.betweenness}
    if "predictability" in wanted:
        shares = predictabilities(precision)
        found["predictability"] = np.full(size, np.nan) if shares is None else shares
    return {name: found[name] for name in wanted}
