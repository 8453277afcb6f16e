"""The penalty P(t) on one pair's values t in the K groups, for many pairs at once.

Arrays are K x N. `alpha` and `beta` have a number for each pair.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from squicx.protocol.joint import CHAIN, CLIQUE, NORM
from squicx.protocol.types import Array

_NEWTON_STEPS = 40


def soft(values: Array, by: Array) -> Array:
    return values - np.clip(values, -by, by)


class Coupling(ABC):
    """`alpha sum_k |t_k| + beta size(t)`."""

    code: ClassVar[int]
    # Whether it pulls values to be equal.
    fuses: ClassVar[bool]

    def penalty(self, t: Array, alpha: Array, beta: Array) -> Array:
        sizes = np.abs(t).sum(axis=0)
        return np.where(sizes > 0, alpha, 0) * sizes + beta * self.size(t)

    @abstractmethod
    def size(self, t: Array) -> Array: ...

    @abstractmethod
    def quiet(self, groups: int) -> float:
        """A pair stays at zero if no group's gradient exceeds `alpha + quiet * beta`."""

    @abstractmethod
    def leaves_zero(self, g: Array, alpha: Array, beta: Array) -> Array:
        """Whether zero is not optimal under the negative gradient g: the exact screening rule."""

    @abstractmethod
    def minimise(self, h: Array, z: Array, alpha: Array, beta: Array) -> Array:
        """The minimum of `sum_k (h_k t_k^2 / 2 - z_k t_k) + P(t)`, with exact zeros and ties."""

    @abstractmethod
    def violation(self, t: Array, g: Array, scale: Array, alpha: Array, beta: Array) -> float:
        """The largest distance, in units of `scale`, from g to the subdifferential of P at t."""


class Norm(Coupling):
    """The group penalty, `sqrt(sum_k t_k^2)`."""

    code, fuses = NORM, False

    def size(self, t: Array) -> Array:
        return np.sqrt((t * t).sum(axis=0))

    def quiet(self, groups: int) -> float:
        return 1 / math.sqrt(groups)

    def leaves_zero(self, g: Array, alpha: Array, beta: Array) -> Array:
        return self.size(soft(g, alpha)) > beta

    def minimise(self, h: Array, z: Array, alpha: Array, beta: Array) -> Array:
        """Newton's method finds the answer's norm from below, at once if all h are equal."""
        u, t = soft(z, alpha), np.zeros(z.shape)
        live = np.flatnonzero(self.size(u) > beta)
        u, h, beta = u[:, live], h[:, live], beta[live]
        norm = (self.size(u) - beta) / (h * (u != 0)).max(axis=0)
        for _ in range(_NEWTON_STEPS):
            inverse = 1 / (h * norm + beta)
            total = (terms := (u * inverse) ** 2).sum(axis=0)
            norm += (step := total * (np.sqrt(total) - 1) / (terms * inverse * h).sum(axis=0))
            if not (step > 1e-7 * norm).any():
                break
        t[:, live] = u * norm / (h * norm + beta)
        return t

    def violation(self, t: Array, g: Array, scale: Array, alpha: Array, beta: Array) -> float:
        norm = self.size(t)
        g = g - beta * t / np.where(norm > 0, norm, 1)
        gap = np.abs(np.where(t == 0, soft(g, alpha), g - np.copysign(alpha, t)))
        length = self.size(gap)
        is_inside = length <= beta
        share = np.where(is_inside, 0, 1 - beta / np.where(is_inside, 1, length))
        return float((gap * np.where(norm > 0, 1, share) / scale).max(initial=0))


class Fusion(Coupling):
    """The sum of `|t_k - t_l|` over some links between groups.

    All rests on one question: which of the groups that share a value gain most by moving away
    from it, if each link that they cut costs beta? `sets` gives equal numbers to such groups.
    """

    fuses = True

    def quiet(self, groups: int) -> float:
        return 0.0

    @abstractmethod
    def sets(self, t: Array) -> Array:
        """Numbers from 0 to K - 1, equal for the groups that links between equal values join."""

    @abstractmethod
    def movers(self, gains: Array, beta: Array, sets: Array) -> Array:
        """The groups whose gains, less the links that they cut within `sets`, add up to most."""

    @abstractmethod
    def pulls(self, t: Array, sets: Array | None = None) -> Array:
        """Each group's sum of `sign(t_k - t_l)` over its links, or over those within its set."""

    def size(self, t: Array) -> Array:
        return (self.pulls(t) * t).sum(axis=0)

    def leaves_zero(self, g: Array, alpha: Array, beta: Array) -> Array:
        sets = np.zeros(g.shape, np.int32)
        moves = self.movers(g - alpha, beta, sets) | self.movers(-g - alpha, beta, sets)
        return np.asarray(moves.any(axis=0))

    def minimise(self, h: Array, z: Array, alpha: Array, beta: Array) -> Array:
        """Pool each set, and split it where a part would rather move (Hochbaum 2001)."""
        t, live = np.zeros(z.shape), np.flatnonzero(np.abs(z).max(axis=0) > alpha)
        h, z, alpha, beta = h[:, live], z[:, live], alpha[live], beta[live]
        sets = np.zeros(z.shape, np.int32)
        while len(live):
            cells = (sets * len(live) + np.arange(len(live))).ravel()
            pooled, curvature, members = (
                np.bincount(cells, terms)[cells].reshape(z.shape)
                for terms in (z.ravel(), h.ravel(), None)
            )
            t[:, live] = values = soft(pooled, alpha * members) / curvature
            slopes, signs = z - h * values, np.sign(values)
            ways = self.movers(slopes - np.where(signs < 0, -alpha, alpha), beta, sets) * 1.0
            ways -= (signs == 0) & self.movers(-slopes - alpha, beta, sets)
            pulls = self.pulls(ways, sets)
            splits = np.flatnonzero(pulls.any(axis=0))
            z, sets = (z - beta * pulls)[:, splits], self.sets((3 * sets + ways)[:, splits])
            live, h, alpha, beta = live[splits], h[:, splits], alpha[splits], beta[splits]
        return t

    def violation(self, t: Array, g: Array, scale: Array, alpha: Array, beta: Array) -> float:
        """The largest ratio over sets of groups, by Dinkelbach's iteration."""
        g = g - np.where(t == 0, 0, np.copysign(alpha, t)) - beta * self.pulls(t)
        worst, all_sets, allowance = 0.0, self.sets(t), np.where(t == 0, alpha, 0)
        for way in (1, -1):
            gains, units, costs, sets = way * g - allowance, scale, beta, all_sets
            while gains.size:
                moves = self.movers(gains - worst * units, costs, sets)
                net = np.where(moves, gains - costs * self.pulls(moves * 1.0, sets), 0).sum(axis=0)
                ratios = net / np.maximum((units * moves).sum(axis=0), 1e-300)
                live = np.flatnonzero(ratios > worst)
                worst = max(worst, float(ratios.max()))
                gains, units, costs, sets = (
                    gains[:, live],
                    units[:, live],
                    costs[live],
                    sets[:, live],
                )
        return worst


class Chain(Fusion):
    """Each group is linked to the next."""

    code = CHAIN

    def sets(self, t: Array) -> Array:
        return np.cumsum(np.diff(t, axis=0, prepend=t[:1]) != 0, axis=0, dtype=np.int32)

    def movers(self, gains: Array, beta: Array, sets: Array) -> Array:
        """Viterbi's algorithm."""
        links, lead = beta * (sets[1:] == sets[:-1]), gains.copy()
        for k, link in enumerate(links):
            lead[k + 1] += np.minimum(np.maximum(lead[k], -link), link)
        moves = lead > 0
        for k in reversed(range(len(links))):
            moves[k] = lead[k] > np.where(moves[k + 1], -links[k], links[k])
        return moves

    def pulls(self, t: Array, sets: Array | None = None) -> Array:
        steps, pulls = np.sign(t[1:] - t[:-1]), np.zeros(t.shape)
        if sets is not None:
            steps *= sets[1:] == sets[:-1]
        pulls[1:] = steps
        pulls[:-1] -= steps
        return pulls


class Clique(Fusion):
    """All groups are linked."""

    code = CLIQUE

    def sets(self, t: Array) -> Array:
        return sum((t > other for other in t), np.zeros(t.shape, np.int32))

    def movers(self, gains: Array, beta: Array, sets: Array) -> Array:
        """They are those of their set that gain most. Each one more cuts fewer new links."""
        order = np.lexsort((-gains, sets), axis=0)
        gains, sets = (np.take_along_axis(each, order, axis=0) for each in (gains, sets))
        follows, before, after = sets[1:] == sets[:-1], *np.zeros((2, *sets.shape))
        for k in range(len(follows)):
            before[k + 1] = (before[k] + 1) * follows[k]
        lead = gains + beta * before
        for k in reversed(range(len(follows))):
            after[k] = (after[k + 1] + 1) * follows[k]
            lead[k] += np.maximum(lead[k + 1], 0) * follows[k] - beta * after[k]
        chosen, moves = lead > 0, np.empty(lead.shape, bool)
        for k in range(len(follows)):
            chosen[k + 1] &= chosen[k] | ~follows[k]
        np.put_along_axis(moves, order, chosen, axis=0)
        return moves

    def pulls(self, t: Array, sets: Array | None = None) -> Array:
        pulls = np.zeros(t.shape)
        for k, other in enumerate(t):
            pulls += np.sign(t - other) if sets is None else np.sign(t - other) * (sets == sets[k])
        return pulls


def find_coupling(penalty: str, groups: int) -> Coupling:
    if penalty == "group":
        return Norm()
    return Chain() if penalty == "ordered" or groups <= 2 else Clique()
