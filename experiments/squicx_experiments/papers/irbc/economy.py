"""The business cycle models' parameters, technology and preferences."""

import numpy as np

from squicx.errors import InputError
from squicx.protocol.types import Array


class Economy:
    discount = 0.99
    capital_share = 0.36
    depreciation = 0.01
    persistence = 0.95
    volatility = 0.01
    adjustment_cost = 0.5

    def __init__(self, dimension: int, irreversible: bool = False) -> None:
        if not isinstance(dimension, int | np.integer) or dimension < 4 or dimension % 2:
            raise InputError(
                "dimension is twice the number of countries, so it must be even and at least 4, "
                f"not {dimension!r}."
            )
        self.countries, self.irreversible = dimension // 2, irreversible
        self.n_shocks = self.countries + 1
        self.elasticities = np.linspace(0.25, 1, self.countries)
        self.survival = 1 - self.depreciation
        # This makes the steady state's capital 1.
        self.technology = (1 / self.discount - self.survival) / self.capital_share
        reach = 0.8 * self.volatility / (1 - self.persistence)
        self.lower = np.repeat([0.8, -reach], self.countries)
        self.upper = np.repeat([1.2, reach], self.countries)

    def split(self, state: Array) -> tuple[Array, Array]:
        """Capital and log productivity."""
        return state[:, : self.countries], state[:, self.countries :]

    def output(self, state: Array) -> Array:
        capital, productivity = self.split(state)
        return self.technology * np.exp(productivity + self.capital_share * np.log(capital))

    def consumption(self, price: Array) -> Array:
        return self.technology * np.exp(-self.elasticities * np.log(price))
