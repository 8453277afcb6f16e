"""The Newton direction: coordinate descent, helped by conjugate gradients where it is slow.

The model's condition number is the square of W's, so on strongly correlated data coordinate
descent finds the signs long before the values. With the signs fixed the model is a quadratic, and
`D -> T D T`, the inverse of its Hessian on a full pattern, preconditions it well.
"""

import math

import numpy as np

from squicx.methods.glasso.component import Component
from squicx.methods.glasso.newton.settings import NewtonSettings
from squicx.protocol.newton import NewtonModel, Symmetric
from squicx.protocol.sparse import with_values
from squicx.protocol.types import Array

_SWEEPS_PER_ROUND = 2
_ROUNDS = 8
_PLAIN_SWEEPS = 100
_GRADIENT_STEPS = 200
_FACES = 12


def newton_direction(
    model: NewtonModel, accuracy: float, settings: NewtonSettings, component: Component, seed: int
) -> Array | None:
    """D, or None if the model has no minimum because too much of W was dropped."""
    backend, run, blocked = component.backend, component.run, settings.descent == "block"
    if settings.accelerate and hasattr(backend, "whole_direction"):
        D, residual, _ = backend.whole_direction(model, accuracy, run)
        return D if math.isfinite(residual) else None
    D = np.zeros(model.precision.nnz)
    rounds, sweeps = (_ROUNDS, _SWEEPS_PER_ROUND) if settings.accelerate else (1, _PLAIN_SWEEPS)
    for count in range(rounds):
        if count:
            D = _Quadratic(model, component).improve(D, accuracy)
        D, residual, _ = backend.newton_direction(
            model, D, accuracy, sweeps, blocked, seed + count, run
        )
        if not math.isfinite(residual):
            return None
        if residual <= accuracy:
            break
    return D


class _Quadratic:
    """The model on its faces: the sets of matrices with the same signs and zeros."""

    def __init__(self, model: NewtonModel, component: Component) -> None:
        self.model, self.backend, self.run = model, component.backend, component.run

    def improve(self, D: Array, accuracy: float) -> Array:
        """Minimise on D's face. Entries that change sign become zeros, and it is done again."""
        model, T = self.model, self.model.precision.data
        signs, curved = np.sign(T + D), self._hessian(D)
        is_free, linear = (
            (signs != 0) | (model.penalty == 0),
            model.gradient + model.penalty * signs,
        )
        best, lowest = D, self._value(D, curved)
        point, first = D, None
        for _ in range(_FACES):
            point, curved = self._minimise(point, curved, linear, is_free, accuracy)
            first = point if first is None else first
            has_crossed = (signs * (T + point) < 0) & (model.penalty > 0)
            if has_crossed.any():
                point, is_free = np.where(has_crossed, -T, point), is_free & ~has_crossed
                curved = self._hessian(point)
            if (value := self._value(point, curved)) < lowest:
                best, lowest = point, value
            if not has_crossed.any():
                break
        if best is not D:
            return best
        for halvings in range(1, 12):
            point = D + 0.5**halvings * (first - D)
            point = np.where((signs * (T + point) < 0) & (model.penalty > 0), -T, point)
            if self._value(point, self._hessian(point)) < lowest:
                return point
        return D

    def _minimise(
        self, D: Array, curved: Array, linear: Array, is_free: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """Preconditioned conjugate gradients on the free entries. `curved` is W D W."""
        search, before = np.zeros_like(D), math.inf
        for _ in range(_GRADIENT_STEPS):
            residual = -(linear + curved) * is_free
            if np.abs(residual).max() <= 0.5 * accuracy:
                break
            smoothed = self._sandwich(self.model.precision, residual) * is_free
            size = residual @ smoothed
            search, before = smoothed + size / before * search, size
            bent = self._hessian(search)
            if not (curvature := search @ bent) > 0:
                break
            D, curved = D + size / curvature * search, curved + size / curvature * bent
        return D, curved

    def _value(self, D: Array, curved: Array) -> float:
        model, T = self.model, self.model.precision.data
        penalised = model.penalty @ (np.abs(T + D) - np.abs(T))
        return float((model.gradient + curved / 2) @ D + penalised)

    def _hessian(self, D: Array) -> Array:
        return self._sandwich(self.model.W, D)

    def _sandwich(self, outer: Symmetric, D: Array) -> Array:
        product = self.backend.sandwich(outer, with_values(self.model.precision, D), self.run)
        return (product + product[self.model.mirror]) / 2
