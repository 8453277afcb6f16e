"""Whether the joint problem has a minimum: it has if some definite W is within the penalty of S."""

import numpy as np

from squicx.errors import InputError
from squicx.linalg.dense import is_definite
from squicx.methods.joint.block import Block
from squicx.methods.joint.certificate import dense_slopes
from squicx.protocol.joint import Stacked
from squicx.protocol.types import Array


def is_guaranteed(block: Block) -> bool:
    quiet = block.quiet
    is_penalised = quiet.level > 0 and (quiet.overrides is None or quiet.overrides.data.min() > 0)
    return is_penalised and all(source.is_semidefinite for source in block.sources)


def shrunk_covariances(block: Block, S: Array) -> Array | None:
    """Each D S D with S's diagonal, for the smallest D that is quiet. None unless definite."""
    (rows, cols, known), W = block.known, np.empty_like(S)
    loudness = block.weights[:, None] * np.abs(known) / block.quiet.at(rows, cols).clip(1e-150)
    ends = np.append(rows, cols)

    def shrink(k: int) -> bool:
        loudest = np.ones(block.size)
        np.maximum.at(loudest, ends, np.tile(loudness[k], 2))
        roots = np.sqrt(1 - 1 / loudest).astype(S.dtype)
        np.multiply(S[k], roots, out=W[k])
        W[k] *= roots[:, None]
        np.fill_diagonal(W[k], block.variances[k])
        return is_guaranteed(block) or _is_definite(block, k, W[k])

    return W if all(block.run.map(shrink, range(block.groups))) else None


def check_pool(block: Block) -> None:
    """Without alpha, fusion costs nothing where all groups move alike."""
    is_free = block.quiet.level == 0 and block.quiet.overrides is None
    if is_free and not _is_definite(block, 0, np.average(block.S, axis=0, weights=block.weights)):
        raise no_minimum(block)


def is_shown_by(block: Block, T: Stacked) -> bool:
    """Whether the inverses of T stay definite when they are moved to within the penalty of S."""
    if (slopes := dense_slopes(block, T)) is None:
        return False
    rows, cols = np.triu_indices(block.size)
    upper = np.array([own[rows, cols] for own in slopes])
    upper -= block.coupling.minimise(np.ones(upper.shape), upper, *block.bounds(rows, cols))
    for k, own in enumerate(slopes):
        own[rows, cols] = own[cols, rows] = upper[k] / block.weights[k]
    return all(_is_definite(block, k, block.S[k] + own) for k, own in enumerate(slopes))


def _is_definite(block: Block, k: int, W: Array) -> bool:
    roots = block.variances[k] ** -0.5
    return is_definite(W * roots * roots[:, None], run=block.run)


def no_minimum(block: Block) -> InputError:
    cause = (
        "some pairs have no penalty, and the groups have too few samples or copies of a variable"
        if all(source.is_semidefinite for source in block.sources)
        else "a group's correlation matrix is indefinite, as gaps and rank correlations can make it"
    )
    return InputError(f"The joint problem has no minimum: {cause}. Use a larger alpha.")
