"""The international real business cycle model, written against `squicx.ddsg.Model`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from squicx.ddsg import Model, Period, Policy
from squicx.protocol.types import Array
from squicx_experiments.papers.irbc.additive import AdditiveExpectation
from squicx_experiments.papers.irbc.economy import Economy


class IRBC(Economy, Model):
    """N countries share one good, and pay to adjust their capital.

    The state is N capital stocks and then N log productivities. The policy is next period's N
    capital stocks and then the price of the good, lambda. The last of the N + 1 shocks is global.

    The Euler equations are divided by `lambda * adjustment_cost`, which gives them a slope near 1.
    So the thesis' multiplier mu is the multiplier here times that.
    """

    def growth(self, now: Period) -> Array:
        return now.policy[:, :-1] / self.split(now.state)[0] - 1

    def guess(self, state: Array) -> Array:
        """Keep capital as it is, at about the price at which the rest is consumed."""
        capital = self.split(state)[0]
        left = (self.output(state) - self.depreciation * capital).mean(axis=1)
        price = (left / self.technology) ** (-1 / self.elasticities.mean())
        return np.column_stack([capital, price])

    def bounds(self, state: Array) -> tuple[Any, Any] | None:
        if not self.irreversible:
            return None
        least = np.full((len(state), self.countries + 1), -np.inf)
        least[:, :-1] = self.survival * self.split(state)[0]
        return least, np.inf

    def transition(self, today: Period, shocks: Array) -> Array:
        surprise = self.volatility * (shocks[:, :-1] + shocks[:, -1:])
        productivity = self.persistence * self.split(today.state)[1] + surprise
        return np.hstack([today.policy[:, :-1], productivity])

    def integrand(self, today: Period, tomorrow: Period) -> Array:
        """Tomorrow's value of a unit of each country's capital."""
        growth, capital = self.growth(tomorrow), self.split(tomorrow.state)[0]
        returns = self.capital_share * self.output(tomorrow.state) / capital + self.survival
        returns += self.adjustment_cost / 2 * growth * (growth + 2)
        if self.irreversible:
            returns -= self.survival * self.adjustment_cost * tomorrow.multiplier[:, :-1]
        return tomorrow.policy[:, -1:] * returns

    def conditions(self, today: Period, expected: Array) -> Array:
        cost = self.adjustment_cost
        euler = 1 + cost * self.growth(today) - self.discount * expected / today.policy[:, -1:]
        return np.column_stack([euler / cost, self._unused_goods(today) / self.countries])

    def _unused_goods(self, today: Period) -> Array:
        capital, growth = self.split(today.state)[0], self.growth(today)
        spending = capital * (self.depreciation + growth + self.adjustment_cost / 2 * growth**2)
        consumption = self.consumption(today.policy[:, -1:])
        return (self.output(today.state) - spending - consumption).sum(axis=1)

    def errors(self, today: Period, expected: Array) -> dict[str, Array]:
        """Each country's relative Euler error, and the unused goods as a share of output."""
        growth = self.growth(today)
        cost = today.policy[:, -1:] * (1 + self.adjustment_cost * growth)
        euler = self.discount * expected / cost - 1
        if self.irreversible:
            shortfall = 1 - (1 + growth) / self.survival
            euler = np.maximum(np.maximum(euler, shortfall), np.minimum(-euler, -shortfall))
        output = self.output(today.state).sum(axis=1)
        return {"euler": euler, "resources": self._unused_goods(today) / output}

    def expectation(
        self, states: Array, following: Policy
    ) -> Callable[[Array, Period], Array] | None:
        if self.irreversible or following.order > 1:
            return None
        return AdditiveExpectation(self, states, following)

    def newton_step(self, following: Policy) -> Callable[[Period, Array], Array]:
        """A step in O(N) at each point, from the Jacobian's diagonal, border and rank-one part.

        One country's capital moves the others' Euler equations almost only through world capital.
        The slopes of tomorrow's policy are taken at the anchor.
        """
        n, cost, discount = self.countries, self.adjustment_cost, self.discount
        shifts = 0.05 * np.eye(n, 2 * n)
        ahead, behind = (following(following.anchor + s) for s in (shifts, -shifts))
        slopes = (ahead.policy - ahead.multiplier - behind.policy + behind.multiplier) / 0.1
        cross = (slopes[:, :-1].sum(axis=0) - slopes.diagonal()) / (n - 1)
        own = slopes.diagonal() - cross
        price_slope = slopes[:, -1].mean() / following(following.anchor[None]).policy[0, -1]
        world = -price_slope / cost - discount * cross
        curvature = self.capital_share * (1 - self.capital_share) * self.technology / cost

        def step(today: Period, residual: Array) -> Array:
            capital, price = self.split(today.state)[0], today.policy[:, -1:]
            is_free = today.multiplier[:, :-1] == 0
            diagonal = np.where(is_free, (1 + discount * (1 - own)) / capital + curvature, 1.0)
            marginal_cost = 1 + cost * self.growth(today)
            by_price = (marginal_cost / cost - (residual + today.multiplier)[:, :-1]) / price
            # Each country's step is linear in two numbers: those of world capital and the price.
            parts = -np.stack(np.broadcast_arrays(residual[:, :-1], world, by_price)) / diagonal
            totals = (parts * is_free).sum(axis=2)
            spent = (parts * is_free * marginal_cost).mean(axis=2)
            saved = (self.elasticities * self.consumption(price) / price).mean(axis=1)
            matrix = np.array([[1 - totals[1], -totals[2]], [spent[1], spent[2] - saved]])
            sides = np.array([totals[0], residual[:, -1] - spent[0]])
            world_step, price_step = _solve_pairs(matrix, sides)
            steps = parts[0] + parts[1] * world_step[:, None] + parts[2] * price_step[:, None]
            return np.column_stack([steps, price_step])

        return step


def _solve_pairs(matrix: Array, sides: Array) -> Array:
    """Cramer's rule along the last axis, where a singular system spoils only its own point."""
    (a, b), (c, d) = matrix
    return np.array([d * sides[0] - b * sides[1], a * sides[1] - c * sides[0]]) / (a * d - b * c)
