"""EBIC for several groups, on the unpenalised refit of each group's graph.

An edge costs `log n_k` in each group that has it, but the price of having been picked among all
pairs, `4 gamma log p`, is paid once. That is what lets groups borrow from each other. An edge that
only some groups have also pays for naming them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from squicx import arguments
from squicx.grouped.session import GroupsSession
from squicx.joint_fit import JointFit
from squicx.methods.glasso.method import Glasso
from squicx.methods.joint.couplings import Chain, Fusion
from squicx.methods.joint.engine import Solved
from squicx.problem.groups import naming
from squicx.protocol.types import Array
from squicx.selection.criteria.auto import Auto
from squicx.selection.criteria.ebic import Ebic
from squicx.selection.fit_cache import FitCache


@dataclass(frozen=True)
class JointCriterion:
    """The arguments of `squicx.joint` that say how a penalty is chosen."""

    name: str = "auto"
    gamma: float = 0.5
    noise: float = 0.05
    autocorrelation: bool = True

    def __post_init__(self) -> None:
        arguments.choice("The criterion of a joint fit", self.name, ("auto", "ebic"))
        Auto(gamma=self.gamma, noise=self.noise, autocorrelation=self.autocorrelation)

    @property
    def of_a_group(self) -> Ebic:
        return (Auto if self.name == "auto" else Ebic)(
            gamma=0, autocorrelation=self.autocorrelation
        )


class JointScore:
    def __init__(self, session: GroupsSession, criterion: JointCriterion) -> None:
        self.session, self.of_groups = session, list[Ebic]()
        for group, member in session.members.items():
            alone, own = member.with_options(solver="auto"), criterion.of_a_group
            alone.method = Glasso()
            with naming(group):
                own.begin(FitCache(alone, None, None, None))
            # A row that is in several windows must count only once.
            own.n /= session.overlap
            self.of_groups.append(own)
        self.pair_cost = 4 * criterion.gamma * math.log(own.cache.size)

    def __call__(self, fit: JointFit, solved: Solved) -> float:
        own = (each.score(1.0, one) for each, one in zip(self.of_groups, fit.values(), strict=True))
        score = sum(own) + self.pair_cost * fit.n_edges + self._naming_cost(fit.union.partial != 0)
        if isinstance(coupling := self.session.engine.coupling, Fusion):
            score += self._tying_cost(coupling, solved)
        return score

    def take_change(self) -> bool:
        """Whether the scores so far no longer compare with new ones, since refits became rough."""
        has_changed = any(own.has_changed for own in self.of_groups)
        for own in self.of_groups:
            own.has_changed = False
        return has_changed

    def _naming_cost(self, has_edge: Array) -> float:
        """Twice the length of a code for which groups have each edge, fitted to the edges."""
        if isinstance(self.session.engine.coupling, Chain):
            changes = has_edge[1:] != has_edge[:-1]
            return _code(changes.sum(), changes.size) + 2 * math.log(2) * changes.any(axis=0).sum()
        groups, counts = len(has_edge), has_edge.sum(axis=0)
        frequencies = np.bincount(counts, minlength=groups + 1)
        subsets = [math.log(math.comb(groups, count)) for count in range(groups + 1)]
        sizes = -xlogy(frequencies, frequencies / max(len(counts), 1)).sum()
        return float(2 * (sizes + frequencies @ subsets))

    def _tying_cost(self, coupling: Fusion, solved: Solved) -> float:
        """Tied values are one parameter. What the tie costs is a score statistic, not a refit."""
        if solved.values is None or solved.residuals is None:
            return 0.0
        is_pair = solved.values.rows != solved.values.cols
        values, residuals = solved.values.values[:, is_pair], solved.residuals[:, is_pair]
        cells = (coupling.sets(values) + len(values) * np.arange(values.shape[1]))[values != 0]
        groups, residuals = np.nonzero(values)[0], residuals[values != 0]
        n = np.array([own.n for own in self.of_groups])[groups]
        prices = np.array([own.edge_cost for own in self.of_groups])[groups]
        pooled, members = np.bincount(cells, n), np.bincount(cells)
        means = np.bincount(cells, n * residuals)[cells] / pooled[cells]
        pooled_prices = np.log(pooled[members > 0] * self.session.overlap)
        return float(n @ (residuals - means) ** 2 + pooled_prices.sum() - prices.sum())


def _code(count: int, total: int) -> float:
    share = count / max(total, 1)
    return float(-2 * (xlogy(count, share) + xlogy(total - count, 1 - share)))
