"""Least squares."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import root_mean_square
from jaxmtfl._objective.datafits.base import Datafit, Magnitudes, Targets


@register_by_class
@dataclass(frozen=True)
class Squared(Datafit):
    """`losses.squared`."""

    is_quadratic = of_residual = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        return xp.square(prediction - target)

    def derivative(self, prediction: Array, target: Array) -> Array:
        return 2 * (prediction - target)

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        return xp.full_like(prediction, 2)

    def null_scales(self, intercept: Array, targets: Targets) -> Magnitudes:
        size = root_mean_square(targets.y, targets.weight)
        return Magnitudes(2 * size, size, xp.zeros_like(size))
