"""The exact `kkt` of K precision matrices, by any of the routes to their inverses."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from squicx.linalg import dense
from squicx.linalg.cholesky import Plan
from squicx.methods.glasso.certificate.rows import random_probes
from squicx.methods.glasso.certificate.survey import VARIANCE, reach_of
from squicx.methods.joint.block import (
    Block,
    Verdict,
    as_matrix,
    distinct,
    joined,
    keys_of,
    pairs_of,
    taken,
)
from squicx.methods.joint.inverses import LocalInverses
from squicx.methods.joint.routes import Route, route_for
from squicx.protocol.joint import Stacked
from squicx.protocol.sparse import mirrored, scaled
from squicx.protocol.supernodal import Panel, Wanted
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import check_grace
from squicx.runtime.run import Run, spans

INDEFINITE = Verdict(math.inf)
_PANEL = 128
_LOCAL_ERROR = 0.03
# A group's W at the entries of S, and the keys of other pairs where it is not quiet.
_Findings = tuple[Array, Array] | None
_Survey = Callable[[int, Stacked], _Findings]


def certify(block: Block, T: Stacked, tol: float, route: Route | None = None) -> Verdict:
    """`T` has the diagonal first. Local inverses add their error, a share of `tol`, to `kkt`."""
    route = route or route_for(block, T.rows[block.size :], T.cols[block.size :])
    with block.run.phase("certificate"):
        if route.storage == "dense":
            return _by_dense_inverses(block, T)
        if route.plan is not None:
            return _by_surveys(block, T, partial(_survey_factor, block, T, route.plan))
        verdict = _by_surveys(block, T, partial(_survey_locally, block, T, _LOCAL_ERROR * tol))
        return verdict._replace(kkt=verdict.kkt + _LOCAL_ERROR * tol)


def dense_slopes(block: Block, T: Stacked) -> list[Array] | None:
    """All of `w_k (W_k - S_k)`, or None unless every T is positive definite."""
    S = block.S

    def slopes(k: int) -> Array | None:
        matrix = np.zeros(S.shape[1:])
        matrix[T.rows, T.cols] = matrix[T.cols, T.rows] = T.values[k]
        if (W := dense.inverse(matrix, block.run)) is not None:
            W -= S[k]
            W *= block.weights[k]
        return W

    found = [each for each in block.run.map(slopes, range(block.groups)) if each is not None]
    return found if len(found) == block.groups else None


def _by_dense_inverses(block: Block, T: Stacked) -> Verdict:
    if (slopes := dense_slopes(block, T)) is None:
        return INDEFINITE
    quiet = block.quiet.dense_rows(np.arange(block.size))
    is_suspect = np.zeros(quiet.shape, bool)
    for own in slopes:
        is_suspect |= np.abs(own) > quiet
    is_suspect[T.rows, T.cols] = False
    rows, cols = pairs_of(np.flatnonzero(is_suspect), block.size)
    rows, cols = rows[rows < cols], cols[rows < cols]
    places = np.append(T.rows, rows), np.append(T.cols, cols)
    suspects = Stacked(rows, cols, block.S[:, rows, cols])
    return _verdict(block, T, suspects, np.array([own[places] for own in slopes]))


def _by_surveys(block: Block, T: Stacked, survey: _Survey) -> Verdict:
    """Holds neither W nor S. W is needed where S is known, and wherever it exceeds the margin."""
    size = block.size
    is_new = ~np.isin(keys_of(*block.known[:2], size), keys_of(*T[:2], size))
    own = block.with_diagonal(block.entries(T.rows[size:], T.cols[size:]), block.variances)
    S = joined([own, taken(block.known, is_new)])
    while True:
        surveys = [survey(k, S) for k in range(block.groups)]
        if len(found := [each for each in surveys if each is not None]) < block.groups:
            return INDEFINITE
        W, outside = zip(*found, strict=True)
        if not len(keys := distinct(*outside)):
            break
        S = joined([S, block.entries(*pairs_of(keys, size))])
    slopes = block.weights[:, None] * (np.array(W) - S.values)
    return _verdict(block, T, taken(S, slice(len(T.rows), None)), slopes)


def is_definite(block: Block, T: Stacked, group: int, run: Run) -> bool:
    """Without a factor."""
    probes = random_probes(block.size, np.random.default_rng(0))
    matrix = scaled(as_matrix(T, group, block.size), np.sqrt(block.variances[group]))
    return block.backend.solve_definite(matrix, probes, probes, 1e-2, run) is not None


def _survey_locally(block: Block, T: Stacked, error: float, k: int, S: Stacked) -> _Findings:
    size, roots = block.size, np.sqrt(block.variances[k])
    if not is_definite(block, T, k, block.run):
        return None
    if (found := LocalInverses(block, S.rows, S.cols, error).of_group(T, k)) is None:
        return None
    (columns, _, residual, largest), W = found
    # No listed entry of the inverse is further off than this, and no other one is larger.
    doubt = residual * math.sqrt(largest * (W[:size] / roots**2).max())
    floor = _floor(block, k) / roots
    if not doubt < floor.min() ** 2:
        return _survey_locally(block, T, error / 100, k, S)
    places = np.flatnonzero(np.abs(columns.data) > floor.min() ** 2 - doubt)
    rows, cols = np.searchsorted(columns.indptr, places, "right") - 1, columns.indices[places]
    is_new = (rows < cols) & ~np.isin(keys_of(rows, cols, size), keys_of(S.rows, S.cols, size))
    rows, cols, values = rows[is_new], cols[is_new], columns.data[places[is_new]]
    units = roots[rows] * roots[cols]
    return W, _loud(block, k, Entries(rows, cols, values * units), doubt * units)


def _floor(block: Block, k: int) -> Array:
    """Where S is not known, W is quiet unless it exceeds `floor[i] * floor[j]`."""
    return math.sqrt(block.margin * block.quiet.level / block.weights[k]) * block.quiet.weights


def _survey_factor(block: Block, T: Stacked, plan: Plan, k: int, S: Stacked) -> _Findings:
    size, run, matrix = block.size, block.run, as_matrix(T, k, block.size)
    if (done := plan.factorise(matrix, run)) is None or done.blocks is None:
        return None
    numbers = np.arange(len(S.rows)) + 1.0
    pattern = mirrored(S.rows[size:], S.cols[size:], numbers[size:], size, numbers[:size])
    W, variance = np.zeros(len(S.rows)), VARIANCE * block.variances[k].max()

    def look_at(panel_of: Callable[[int, int], Panel], span: tuple[int, int]) -> Array:
        check_grace(run)
        panel = panel_of(*span)
        W[pattern.data[panel.places].astype(int) - 1] = panel.values
        return _loud(block, k, panel.large)

    while True:
        panels = done.blocks.panels(Wanted(pattern, _floor(block, k), reach_of(matrix, variance)))
        outside = np.concatenate(run.map(partial(look_at, panels), spans(size, _PANEL)))
        # Parts of W were skipped by a bound on its diagonal, which must have held.
        if not W[:size].max() > variance:
            return W, outside
        variance = VARIANCE * W[:size].max()


def _loud(block: Block, k: int, W: Entries, doubt: Array | float = 0.0) -> Array:
    rows, cols, scale = W.rows, W.cols, block.scales[k]
    if not len(rows):
        return np.empty(0, np.int64)
    places = block.variables[rows], block.variables[cols]
    S = block.sources[k].entries(*places, block.backend, block.run) * scale[rows] * scale[cols]
    is_loud = block.weights[k] * (np.abs(W.values - S) + doubt) > block.quiet.at(rows, cols)
    return keys_of(rows[is_loud], cols[is_loud], block.size)


def _verdict(block: Block, T: Stacked, suspects: Stacked, slopes: Array) -> Verdict:
    """`slopes` are those at the entries of `T`, and then at the `suspects`."""
    if not np.isfinite(slopes).all():
        return INDEFINITE
    own, others = np.split(slopes, [len(T.rows)], axis=1)
    leaves = block.coupling.leaves_zero(others, *block.bounds(suspects.rows, suspects.cols))
    violators = taken(suspects, leaves)
    judged = joined([T, violators._replace(values=np.zeros(violators.values.shape))])
    kkt = residual(block, judged, np.append(own, others[:, leaves], axis=1))
    return Verdict(kkt, own, violators)


def residual(block: Block, T: Stacked, slopes: Array) -> float:
    """`kkt` over these entries alone."""
    units, bounds = block.kkt_units(T.rows, T.cols), block.bounds(T.rows, T.cols)
    return block.coupling.violation(T.values, slopes, units, *bounds)
