"""What stays the same along a path of penalties, and in each resample."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from squicx import arguments
from squicx.errors import InputError
from squicx.fit import Fit
from squicx.methods.base import Method, method_and_options
from squicx.problem.correlations.base import Additive
from squicx.problem.options import Options
from squicx.problem.penalty import Alpha, Penalty, scale_penalty
from squicx.protocol.sparse import row_indices
from squicx.protocol.types import Entries
from squicx.runtime.run import Stopped
from squicx.session import Session


def open_session(data: Any, method: Any, ridge: float, options: dict[str, Any]) -> Session:
    """A session for many fits, from the arguments of `path`, `select` or `bootstrap`."""
    if options.get("checkpoint") is not None:
        raise InputError("A checkpoint works for a single fit only. Leave it out, or give alpha.")
    if arguments.number("ridge", ridge, 0, from_low=True):
        options = options | {"ridge": ridge}
    return Session(data, *method_and_options(method, options))


@dataclass(frozen=True, eq=False)
class Spec:
    """All that makes a fit but the data and the penalty's level. It pickles, for other processes.

    `entries` are the penalties that stay as they are when the level changes.
    """

    method: Method
    options: Options
    entries: sp.csr_array | None = None

    @classmethod
    def of(cls, session: Session) -> "Spec":
        """The covariates are left out, since the session's samples carry theirs."""
        options = replace(session.options, comm=None, checkpoint=None, covariates=None)
        return cls(session.engine.settled_method, options)

    def with_entries(self, alpha: Alpha, names: Sequence[str]) -> tuple["Spec", float]:
        """The spec that keeps the entries of `alpha` fixed, and the level of `alpha`."""
        checked = scale_penalty(alpha, names, np.ones(len(names)), self.options.penalize_diagonal)
        level, overrides = checked.off_diagonal.level, checked.off_diagonal.overrides
        parts = [] if overrides is None else [stored(overrides)]
        if self.options.penalize_diagonal:
            own = np.flatnonzero(checked.diagonal != level).astype(np.int32)
            parts.append(Entries(own, own, checked.diagonal[own]))
        rows, cols, values = Entries.join(parts)
        entries = sp.csr_array((values, (rows, cols)), shape=(len(names), len(names)))
        return replace(self, entries=entries if entries.nnz else None), level

    def for_additive(self, additive: Additive) -> "Spec":
        """The spec for values whose logs or scores have been taken already."""
        options = replace(self.options, correlation=additive.correlation, pseudocount=None)
        return replace(self, options=options)

    def penalty(self, level: float) -> Alpha:
        return float(level) if self.entries is None else Penalty(float(level), self.entries)

    def screen(self, session: Session, levels: Sequence[float]) -> None:
        """Make the one covariance pass that serves all of `levels`."""
        if positive := [level for level in levels if level > 0]:
            # The larger penalties may work even so, and the fits that cannot will say why.
            with suppress(Stopped, InputError):
                session.screen(self.penalty(min(positive)))

    def walk(
        self, session: Session, levels: Sequence[float], start: Fit | None
    ) -> Iterator[Fit | InputError]:
        """A warm-started fit at each level, or the reason why there is none."""
        for level in levels:
            try:
                start = session.fit(self.penalty(level), start)
            except InputError as error:
                yield error
            else:
                yield start


def stored(matrix: sp.csr_array) -> Entries:
    return Entries(row_indices(matrix), matrix.indices, matrix.data)
