"""The bootstrap frequency that a pair of unrelated variables reaches.

The pairs that correlate most in surrogate data are followed through the same resamples. One
counts as found where it would join the empty graph, which takes no fit.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from squicx.errors import InputError
from squicx.protocol.types import Array
from squicx.selection.grid import strongest_levels
from squicx.selection.resampling import Subsample
from squicx.selection.spec import Spec
from squicx.selection.surrogates import Draw, Surrogates
from squicx.session import Session

# Multiplications that may go to more than one surrogate of the data, and how many are enough.
_WORK, _ENOUGH_PASSES = 2e8, 9
# A pair that is not the strongest may yet be the most frequent.
_RUNNERS_UP = 8


def chance_frequency(
    session: Session, spec: Spec, resamples: Sequence[tuple[Array, float]], keeps_order: bool
) -> float:
    """The median of the surrogates' highest frequencies. A resample is rows and a penalty."""
    if (p := len(session.data.names)) < 2 or not resamples:
        return math.nan
    surrogates = Surrogates(session, np.arange(p), spec.entries, keeps_order)
    wanted = min(max(_WORK / surrogates.pass_cost, 1), _ENOUGH_PASSES)
    passes, found = 0.0, []
    while passes < 0.9 * wanted:
        draw = surrogates.draw(wanted - passes)
        passes += draw.passes
        # With a handful of rows, the covariates may explain all of a surrogate.
        with suppress(InputError):
            found += _strongest(surrogates, draw, math.ceil(draw.passes) + _RUNNERS_UP)
    found = sorted(found, key=lambda pair: -pair[0])[: math.ceil(passes) + _RUNNERS_UP]
    if not found:
        return math.nan
    _, values, variables = (np.array(part) for part in zip(*found, strict=True))
    samples = surrogates.samples.stand_ins(values.reshape(-1, surrogates.n).T, variables.ravel())
    units = session.engine.units[variables]
    plain = replace(spec, entries=None).for_additive(surrogates.additive)
    counts = np.zeros(len(found))
    for rows, level in resamples:
        session.run.check()
        with suppress(InputError):
            part = Subsample.of(samples.take(rows), plain, session.run)
            counts += _levels(part, units) > level
    # Half of all surrogates have a pair beyond what log 2 pairs in each of them exceed.
    rank = min(max(round(math.log(2) * passes), 1), len(counts))
    return float(np.sort(counts)[-rank] / len(resamples))


def _strongest(surrogates: Surrogates, draw: Draw, count: int) -> list[tuple[float, Array, Array]]:
    """For each of a draw's strongest pairs: its entry level, its two series, their variables."""
    engine = surrogates.session.engine
    units, source = engine.entering.units[draw.variables], surrogates.prepared(draw.samples).source
    # Pairs that stand for none of the data's are the more the more copies there are.
    top = strongest_levels(engine, source, units, None, 2 * count * (draw.copies[-1] + 1))
    pairs = np.flatnonzero(surrogates.are_pairs(draw, top.rows, top.cols))[:count]
    ends = np.column_stack([top.rows, top.cols])
    return [
        (top.values[k], draw.samples.columns(ends[k]).T, draw.variables[ends[k]]) for k in pairs
    ]


def _levels(part: Subsample, units: Array) -> Array:
    """Of the pairs whose two series lie side by side. A constant series gives 0."""
    R, kept = np.zeros((units.size,) * 2), np.arange(len(part.variables))
    R[np.ix_(part.variables, part.variables)] = part.session.data.source.block(kept, kept)
    return part.spec.method.entry_levels(R.diagonal(1)[::2], *units.T)
