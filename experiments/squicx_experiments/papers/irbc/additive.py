"""The smooth model's expectation under a first-order policy, in O(N) terms rather than 3^(N+1).

Tomorrow's price and capital choices are each a function of capital plus a sum of functions of one
productivity. Given the global shock those are independent, so their cumulants add. The Euler
equation is a polynomial in which only seven such sums appear, so the result is exactly that of the
tensor Gauss-Hermite rule.
"""

import numpy as np

from squicx.ddsg import Period, Policy, Quadrature
from squicx.protocol.types import Array
from squicx_experiments.papers.irbc.economy import Economy

_RULE = Quadrature.gauss_hermite(1, 3)
_NODES, _WEIGHTS = _RULE.nodes[:, 0], _RULE.weights


class AdditiveExpectation:
    """The cumulants do not depend on today's choices, so they are found once for all steps."""

    def __init__(self, model: Economy, states: Array, following: Policy) -> None:
        self.model, self.following = model, following
        self.resting = following.anchor[model.countries :]
        productivity = model.split(states)[1]
        # A grid point differs from the anchor in one country at most: correct the anchor's sums.
        rows, moved = np.nonzero(productivity != self.resting)
        at_rest = self._cumulants(np.arange(model.countries), self.resting)
        self.sums = np.tile(at_rest.sum(axis=0), (len(states), 1, 1, 1))
        changes = self._cumulants(moved, productivity[rows, moved]) - at_rest[moved]
        np.add.at(self.sums, rows, changes)

    def _cumulants(self, countries: Array, productivity: Array) -> Array:
        """What each country's productivity adds: (case, cumulant, global node, equation)."""
        model, n, cases = self.model, self.model.countries, np.arange(len(countries))
        surprises = model.volatility * (_NODES[:, None] + _NODES)
        tomorrow = model.persistence * productivity[:, None, None] + surprises
        states = np.tile(self.following.anchor, (*tomorrow.shape, 1))
        states[cases, :, :, n + countries] = tomorrow
        terms = self.following(states.reshape(-1, 2 * n)).policy.reshape(*tomorrow.shape, n + 1)
        terms -= self.following(self.following.anchor[None]).policy[0]
        means = _WEIGHTS @ terms
        terms -= means[:, :, None]
        choice, price = terms[..., :-1], terms[..., -1:]

        cumulants = np.zeros((len(cases), 7, len(_NODES), n))
        cumulants[:, 0], cumulants[:, 1] = means[..., -1:], means[..., :-1]
        for place, product in enumerate((choice**2, price * choice, price * choice**2), start=2):
            cumulants[:, place] = _WEIGHTS @ product
        cumulants[cases, 5, :, countries] = np.exp(tomorrow) @ _WEIGHTS
        cumulants[cases, 6, :, countries] = (np.exp(tomorrow) * price[..., 0]) @ _WEIGHTS
        return cumulants

    def __call__(self, rows: Array, today: Period) -> Array:
        model, capital = self.model, today.policy[:, :-1]
        resting = np.broadcast_to(self.resting, capital.shape)
        base = self.following(np.hstack([capital, resting])).policy[:, None]
        price, choice, variance, covariance, third, level, level_covariance = np.moveaxis(
            self.sums[rows], 1, 0
        )
        price, choice = price + base[..., -1:], choice + base[..., :-1]
        price_level = _WEIGHTS @ (price * level + level_covariance)
        price_square = _WEIGHTS @ (price * (choice**2 + variance) + 2 * choice * covariance + third)
        share, half_cost = model.capital_share, model.adjustment_cost / 2
        return (
            share * model.technology * capital ** (share - 1) * price_level
            + (model.survival - half_cost) * (_WEIGHTS @ price)
            + half_cost * price_square / capital**2
        )
