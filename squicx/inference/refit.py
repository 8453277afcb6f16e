"""`squicx.refit`."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx.api import shortfall
from squicx.distributed.first_rank import on_first_rank
from squicx.errors import ConvergenceWarning, InputError
from squicx.fit import Fit
from squicx.linalg.dense import is_perfect
from squicx.problem.penalty import on_graph
from squicx.problem.samples import counted, listed
from squicx.protocol.types import Array
from squicx.runtime.run import Stopped
from squicx.runtime.status import Status
from squicx.selection.like_fit import fit_in, session_like
from squicx.session import Session

# On the correlation scale. It is what a graph without an unpenalised fit gets on its edges.
_SLIGHT_PENALTY = 0.01


class UnfinishedRefit(InputError):
    """The refit may exist, but it did not converge."""


@on_first_rank
def refit(data: Any, fit: Any, **options: Any) -> Fit:
    """The unpenalised fit on the graph of a fit or choice, whose weights no penalty has shrunk.

    The edges were picked for being strong in these data, so weak ones come out too large.

    Args:
        data: As for `squicx.glasso`. Named columns are matched to the fit's by name.
        fit: A fit or a choice. Its method, settings and covariates are used.
        **options: Those of `squicx.glasso` that should differ, but for `start` and `checkpoint`.

    Returns:
        A fit with the same edges, but for those between perfectly correlated variables, which
        have no finite weight. Its `notes` name those.

    Raises:
        InputError: If the graph is too dense for the samples to determine its weights.
    """
    if (given := fit_in(fit)) is None:
        raise InputError(f"refit takes a fit or a choice, not a {type(fit).__name__}.")
    with session_like(data, given, options) as session:
        result = refitted(session, given.pairs(), given)
    if not result.converged:
        warnings.warn(shortfall(result), ConvergenceWarning, stacklevel=3)
    return result


def refitted(session: Session, pairs: tuple[Array, Array], near: Fit | None = None) -> Fit:
    """Never warns. `near` is a fit to start from, if there is no better start."""
    session, (rows, cols) = session.with_options(penalize_diagonal=False), pairs
    names, are_copies = session.data.names, _are_copies(session, pairs)
    pairs, start = (rows[~are_copies], cols[~are_copies]), None
    try:
        with suppress(Stopped), session.run.phase("refit"):
            start = session.engine.refit_start(pairs)
        fit = session.fit(on_graph(pairs, len(names)), near if start is None else start)
    except InputError as error:
        raise InputError(
            f"This graph of {counted(len(rows), 'edge')} has no unpenalised fit, since the data do "
            "not determine all of its weights. Use a sparser graph, or more samples."
        ) from error
    if are_copies.any():
        ends = zip(rows[are_copies], cols[are_copies], strict=True)
        copies = listed(f"{names[i]!r} and {names[j]!r}" for i, j in ends)
        fit.notes.append(f"The refit leaves out edges between perfect copies: {copies}.")
    return fit


def refit_column(session: Session, fit: Fit) -> sp.csr_array:
    """Each edge's partial correlation in the refit. Raises `InputError` if that has no answer."""
    if not fit.n_edges:
        return sp.csr_array(fit.precision.shape)
    rows, cols = pairs = fit.pairs()
    if not (other := refitted(session, pairs, fit)).converged:
        raise UnfinishedRefit(f"The refit {Status(other.status).cause}.")
    values, are_copies = other.partial_correlations()[rows, cols], _are_copies(session, pairs)
    values[are_copies] = -np.sign(fit.precision[rows, cols][are_copies])
    return sp.csr_array((values, pairs), shape=fit.precision.shape)


def weighted(session: Session, pairs: tuple[Array, Array]) -> Fit:
    """A fit with these edges, whatever the data: their refit, or else a barely penalised one."""
    if not _are_copies(session, pairs).any():
        with suppress(InputError):
            return refitted(session, pairs)
    session = session.with_options(penalize_diagonal=False, standardize=True)
    fit = session.fit(on_graph(pairs, len(session.data.names), _SLIGHT_PENALTY))
    fit.notes.append(
        f"These edges have no unpenalised fit, so they bear a penalty of {_SLIGHT_PENALTY}."
    )
    return fit


def _are_copies(session: Session, pairs: tuple[Array, Array]) -> Array:
    try:
        found = session.data.source.entries(*pairs, session.engine.backend, session.run)
    except Stopped:  # The fit reports it.
        return np.zeros(len(pairs[0]), bool)
    return is_perfect(found)
