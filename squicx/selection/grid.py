"""Which penalties are worth trying: from the empty graph down to a density budget."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from squicx.methods.base import Engine
from squicx.problem.sources.base import Source
from squicx.protocol.sparse import locate
from squicx.protocol.types import Array, Entries
from squicx.runtime.run import Stopped, spans

_LEAST_EDGE_BUDGET = 25_000
_DEFAULT_MAX_DEGREE = 20
# Strongly correlated variables explain each other, so a fit can have far fewer edges than there
# are covariances above its penalty. A grid's first stretch allows for this many of those.
_FIRST_PAIRS = 125_000
_MOST_PAIRS_PER_EDGE = 50
_ALL_ROWS_UP_TO, _SAMPLED_ROWS, _TILE = 1024, 256, 4096


def edge_budget(size: int, max_degree: float | None) -> float:
    """A default grid ends at the first fit with this many edges."""
    if max_degree is None:
        return max(_LEAST_EDGE_BUDGET, size * _DEFAULT_MAX_DEGREE / 2)
    return size * max_degree / 2


@dataclass(frozen=True)
class GridBounds:
    """Penalties judged from some rows of S, before any fit.

    `top` is at most the largest useful penalty. A default grid runs down to `bottom`, and
    extends itself no further than `floor`.
    """

    top: float
    bottom: float
    floor: float


def estimate_bounds(engine: Engine, fixed: sp.csr_array | None, budget: float) -> GridBounds:
    """`fixed` are the penalties that do not follow the level."""
    data, size = engine.data, len(engine.units)
    seen_per_pair = 2 * len(_sampled_rows(size)) / size
    first = int(max(budget, min(5 * budget, _FIRST_PAIRS)) * seen_per_pair)
    most = int(_MOST_PAIRS_PER_EDGE * budget * seen_per_pair)
    with engine.run.phase("covariance"):
        levels = _sampled_levels(engine, *engine.entering, fixed, most + 1)
    units = np.median(engine.entering.units, keepdims=True)
    typical = float(engine.method.entry_levels(np.ones(1), units, units)[0])
    top = float(levels[0]) if len(levels) and levels[0] > 1e-12 * typical else typical

    def level_with(pairs: int) -> float:
        return float(levels[pairs]) if pairs < len(levels) else 0.0

    # With no more samples than variables, small penalties give ill-conditioned problems.
    is_wide = data.n_samples is not None and data.n_samples <= size
    bottom = min(max(top * (0.05 if is_wide else 0.01), level_with(first)), 0.95 * top)
    floor = max(min(top, typical) * (0.01 if is_wide else 1e-4), level_with(most))
    return GridBounds(top, bottom, min(floor, bottom))


def _sampled_rows(size: int) -> Array:
    if size <= _ALL_ROWS_UP_TO:
        return np.arange(size)
    return np.sort(np.random.default_rng(0).choice(size, _SAMPLED_ROWS, replace=False))


def _sampled_levels(
    engine: Engine, source: Source, units: Array, fixed: sp.csr_array | None, count: int
) -> Array:
    """The `count` largest entry levels in the sampled rows, descending, but for fixed entries."""
    rows, kept = _sampled_rows(len(units)), np.empty(0)
    for span in spans(len(units), _TILE):
        cols = np.arange(*span)
        try:
            block = source.block(rows, cols)
        except Stopped:  # Any grid will do: its first fit reports the stop.
            break
        levels = engine.method.entry_levels(block, units[rows, None], units[cols])
        levels[rows[:, None] == cols] = 0
        if fixed is not None:
            levels[fixed[rows][:, slice(*span)].tocoo().coords] = 0
        kept = np.concatenate([kept, levels[levels > (kept.min() if len(kept) == count else 0)]])
        if len(kept) > count:
            kept = np.partition(kept, -count)[-count:]
    return np.sort(kept)[::-1]


def largest_level(engine: Engine, fixed: sp.csr_array | None, rows: Array, cols: Array) -> float:
    """The largest entry level among some pairs, or 0. Fixed entries are left out."""
    if fixed is not None:
        varies = locate(fixed, rows, cols) < 0
        rows, cols = rows[varies], cols[varies]
    if not len(rows):
        return 0.0
    source, units = engine.entering
    try:
        correlations = source.entries(rows, cols, engine.backend, engine.run)
    except Stopped:
        return 0.0
    return float(engine.method.entry_levels(correlations, units[rows], units[cols]).max())


def highest_levels(engine: Engine, units: Array) -> Array:
    """The largest entry level that each variable can have with any other."""
    return engine.method.entry_levels(np.ones(len(units)), units, units.max(keepdims=True))


def levels_above(engine: Engine, source: Source, units: Array, level: float) -> Entries:
    """The pairs of a source with these units whose entry levels exceed `level`, and those."""
    # No pair's level at a correlation of 1 is more than the product of its two bounds.
    reach = highest_levels(engine, units)
    bounds = reach / np.sqrt(reach.max())
    rows, cols, values = source.large_entries(np.sqrt(level) / bounds, engine.backend, engine.run)
    levels = engine.method.entry_levels(values, units[rows], units[cols])
    return Entries(*(part[levels > level] for part in (rows, cols, levels)))


def strongest_levels(
    engine: Engine, source: Source, units: Array, fixed: sp.csr_array | None, count: int
) -> Entries:
    """The `count` pairs with the largest entry levels, descending, but for fixed entries."""
    seen_per_pair = 2 * len(_sampled_rows(len(units))) / len(units)
    wanted = int(1.5 * count * seen_per_pair) + 10
    while True:
        sampled = _sampled_levels(engine, source, units, fixed, wanted)
        engine.run.check()
        if not len(sampled):
            return Entries.join([])
        found = levels_above(engine, source, units, sampled[-1] * (1 - 1e-6))
        order = np.argsort(-found.values, kind="stable")
        if fixed is not None:
            order = order[locate(fixed, found.rows[order], found.cols[order]) < 0]
        if len(order) >= count or len(sampled) < wanted:
            return Entries(*(part[order[:count]] for part in found))
        wanted *= 3


def count_above(engine: Engine, fixed: sp.csr_array | None, level: float) -> int:
    """How many pairs would join the empty graph at this penalty, but for fixed entries."""
    rows, cols, _ = levels_above(engine, *engine.entering, level)
    return len(rows) if fixed is None else int(np.count_nonzero(locate(fixed, rows, cols) < 0))
