"""Huber's loss."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import divide
from jaxmtfl._objective.datafits.base import Datafit


@register_by_class
@dataclass(frozen=True)
class Huber(Datafit):
    """`losses.huber`."""

    delta: Any = 1.0
    of_residual = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        residual = prediction - target
        beyond = self.delta * (2 * xp.abs(residual) - self.delta)
        return xp.where(xp.abs(residual) <= self.delta, xp.square(residual), beyond)

    def derivative(self, prediction: Array, target: Array) -> Array:
        return 2 * xp.clip(prediction - target, -self.delta, self.delta)

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        distance = xp.abs(prediction - target)
        return 2 * xp.where(distance <= self.delta, 1, damping * divide(self.delta, distance))
