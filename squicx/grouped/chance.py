"""A joint fit's chance edges: the pairs that pass its screening in surrogate data."""

import math

import numpy as np

from squicx.grouped.session import GroupsSession
from squicx.problem.correlations.base import Prepared
from squicx.problem.samples import Samples, numbered
from squicx.selection.noise import among_unlinked
from squicx.selection.surrogates import Surrogates
from squicx.session import Session

# With 7 copies side by side there are 49 passes, which tell a single edge from chance at 5%.
_MOST_COPIES, _WIDTH, _CELLS = 7, 1500, 2**23


class JointChance:
    """Each group is replaced by copies of its variables in which none depends on another."""

    def __init__(self, session: GroupsSession, heeds_order: bool) -> None:
        members = [*session.members.values()]
        self.size, rows = (
            len(members[0].data.names),
            sum(own.data.n_samples or 0 for own in members),
        )
        self.copies = max(min(_MOST_COPIES, _WIDTH // self.size, _CELLS // (rows * self.size)), 1)
        self.is_compositional = members[0].correlation.is_compositional
        with session.run.phase("surrogates"):
            data = [self._surrogate(own, k, heeds_order) for k, own in enumerate(members)]
        self.engine = session.method.groups_engine(data, session.options, session.run)
        self.engine.weights = session.engine.weights

    def _surrogate(self, session: Session, number: int, heeds_order: bool) -> Prepared:
        rng, data = np.random.default_rng([session.options.seed, 1, number]), session.data
        if data.samples is None:
            values = rng.standard_normal((data.n_samples or 0, self.copies * self.size))
            samples = Samples(values * np.tile(data.scale, self.copies), numbered(values.shape[1]))
            return session.correlation.prepare(samples, session.run)
        everything, keeps_order = (
            np.arange(self.size),
            heeds_order and bool(session.autocorrelation),
        )
        surrogates = Surrogates(session, everything, None, keeps_order)
        surrogates.rng = rng
        return surrogates.prepared(surrogates.copies(everything, self.copies).samples)

    def edges(self, alpha: float, beta: float, found: int) -> float:
        """Of the `found` pairs that a fit at these penalties links."""
        if not found:
            return 0.0
        with self.engine.run.phase("surrogates"):
            whole = self.engine.screen_ahead(alpha, beta)
        ends = (ends[whole.is_linked] for ends in whole.known[:2])
        (one, i), (other, j) = (np.divmod(end, self.size) for end in ends)
        # The parts of a composition share a sum only within a copy.
        counts = (one == other) if self.is_compositional else (i != j)
        passes = self.copies if self.is_compositional else self.copies**2
        count = np.count_nonzero(counts) / passes
        return min(among_unlinked(count, found, math.comb(self.size, 2)), found)
