"""The exact `kkt` of K precision matrices, from dense inverses or from sparse factors."""

import math

import numpy as np

from squicx.linalg import dense
from squicx.linalg.cholesky import Plan, plan_cholesky
from squicx.methods.glasso.certificate.survey import reach_of
from squicx.methods.joint.block import (
    Block,
    Verdict,
    as_matrix,
    joined,
    keys_of,
    pairs_of,
    taken,
)
from squicx.protocol.joint import Stacked
from squicx.protocol.sparse import mirrored
from squicx.protocol.supernodal import Panel, Wanted
from squicx.protocol.types import Array, Entries
from squicx.runtime.grace import check_grace
from squicx.runtime.run import spans

INDEFINITE = Verdict(math.inf)
_PANEL = 128


def dense_bytes(block: Block) -> float:
    """S, a solver's W, the inverses, and the temporaries of the threads that make them."""
    return 8.0 * block.size**2 * (3 * block.groups + 2 * min(block.run.threads, block.groups))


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


def certify_dense(block: Block, T: Stacked) -> Verdict:
    with block.run.phase("certificate"):
        if (slopes := dense_slopes(block, T)) is None:
            return INDEFINITE
        quiet = block.quiet.dense_rows(np.arange(block.size))
        is_suspect = np.zeros(quiet.shape, bool)
        for own in slopes:
            is_suspect |= np.abs(own) > quiet
        is_suspect[T.rows, T.cols] = False
        rows, cols = (ends.astype(np.int32) for ends in np.nonzero(is_suspect))
        rows, cols = rows[rows < cols], cols[rows < cols]
        places = np.append(T.rows, rows), np.append(T.cols, cols)
        suspects = Stacked(rows, cols, block.S[:, rows, cols])
        return _verdict(block, T, suspects, np.array([own[places] for own in slopes]))


def certify_sparse(block: Block, T: Stacked, plan: Plan | None = None) -> Verdict:
    """Holds neither W nor S. W is needed where S is known, and wherever it exceeds the margin."""
    size, count = block.size, len(T.rows)
    is_new = ~np.isin(keys_of(*block.known[:2], size), keys_of(*T[:2], size))
    own = block.with_diagonal(block.entries(T.rows[size:], T.cols[size:]), block.variances)
    S = joined([own, taken(block.known, is_new)])
    plan = plan or sparse_plan(block, T.rows[size:], T.cols[size:])
    with block.run.phase("certificate"):
        while True:
            surveys = [_survey(block, T, k, S, plan) for k in range(block.groups)]
            if len(found := [each for each in surveys if each is not None]) < block.groups:
                return INDEFINITE
            W, outside = zip(*found, strict=True)
            if not len(keys := np.unique(np.concatenate(outside))):
                break
            S = joined([S, block.entries(*pairs_of(keys, size))])
        slopes = block.weights[:, None] * (np.array(W) - S.values)
        return _verdict(block, T, taken(S, slice(count, None)), slopes)


def sparse_plan(block: Block, rows: Array, cols: Array) -> Plan:
    pattern = mirrored(rows, cols, np.ones(len(rows)), block.size, np.ones(block.size))
    with block.run.phase("ordering"):
        return plan_cholesky(pattern, "supernodal", block.run.fits)


def _survey(block: Block, T: Stacked, k: int, S: Stacked, plan: Plan) -> tuple[Array, Array] | None:
    """Group k's W at the entries of `S`, and the keys of other pairs where it is not quiet."""
    size, run, quiet, weight = block.size, block.run, block.quiet, block.weights[k]
    matrix = as_matrix(T, k, size)
    if (done := plan.factorise(matrix, run)) is None or done.blocks is None:
        return None
    numbers = np.arange(len(S.rows)) + 1.0
    pattern = mirrored(S.rows[size:], S.cols[size:], numbers[size:], size, numbers[:size])
    floor = math.sqrt(block.margin * quiet.level / weight) * quiet.weights
    W, variance = np.zeros(len(S.rows)), 1.1 * block.variances[k].max()
    while True:
        panel_of = done.blocks.panels(Wanted(pattern, floor, reach_of(matrix, variance)))

        def look_at(span: tuple[int, int], panel_of=panel_of) -> Array:  # type: ignore[no-untyped-def]
            check_grace(run)
            panel: Panel = panel_of(*span)
            W[pattern.data[panel.places].astype(int) - 1] = panel.values
            return _loud(block, k, panel.large)

        outside = np.concatenate(run.map(look_at, spans(size, _PANEL)))
        # Parts of W were skipped by a bound on its diagonal, which must have held.
        if not W[:size].max() > variance:
            return W, outside
        variance = 1.1 * W[:size].max()


def _loud(block: Block, k: int, W: Entries) -> Array:
    rows, cols, scale = W.rows, W.cols, block.scales[k]
    if not len(rows):
        return np.empty(0, np.int64)
    places = block.variables[rows], block.variables[cols]
    S = block.sources[k].entries(*places, block.backend, block.run) * scale[rows] * scale[cols]
    is_loud = block.weights[k] * np.abs(W.values - S) > block.quiet.at(rows, cols)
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
