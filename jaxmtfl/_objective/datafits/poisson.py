"""The Poisson loss."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._objective.datafits.base import Datafit, Magnitudes, Targets, is_one_sided


@register_by_class
@dataclass(frozen=True)
class Poisson(Datafit):
    """`losses.poisson`."""

    can_separate = is_steep = True
    valid_targets = "The Poisson loss takes counts >= 0."

    def __call__(self, prediction: Array, target: Array) -> Array:
        return xp.exp(prediction) - target * prediction

    def derivative(self, prediction: Array, target: Array) -> Array:
        return xp.exp(prediction) - target

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        mean = xp.exp(prediction)
        return mean + damping * xp.maximum(target - mean, 0)

    def least(self, target: Array) -> Array:
        return target * (1 - xp.log(xp.where(target > 0, target, 1)))

    def null_intercept(self, targets: Targets) -> Array:
        offset = self._predictor(xp.zeros_like(targets.y), targets)
        top = constant(xp.where(targets.weight > 0, offset, -xp.inf).max(axis=-1, keepdims=True))
        exposure = xp.vecdot(targets.weight, xp.exp(xp.minimum(offset - top, 0)))
        count = xp.vecdot(targets.weight, targets.y)
        return xp.log(xp.where(count > 0, count, 1) / exposure) - top[..., 0]

    def null_scales(self, intercept: Array, targets: Targets) -> Magnitudes:
        # The residuals may all but vanish, so the size of their two terms is the measure.
        size = xp.fmin(
            self._terms(intercept[..., None], targets)[0], xp.finfo(intercept.dtype).max ** 0.5
        )
        return Magnitudes(size, xp.ones_like(size), xp.zeros_like(size))

    def scales(self, null: Magnitudes, prediction: Array, targets: Targets) -> Magnitudes:
        size, mean = self._terms(prediction, targets)
        return Magnitudes(xp.minimum(null.gradient, size), null.residual, mean)

    def rejects(self, y: Array, weight: Array) -> Array:
        return y < 0

    def separates(self, change: Array, targets: Targets) -> Array:
        # Only the rate of a count of 0 can fall for ever.
        return is_one_sided(xp.where(targets.y > 0, -xp.abs(change), -change), change, targets)

    def _predictor(self, prediction: Array, targets: Targets) -> Array:
        return xp.where(targets.weight > 0, targets.shifted(prediction), 0)  # or it may overflow

    def _terms(self, prediction: Array, targets: Targets) -> tuple[Array, Array]:
        mean = self._size(xp.exp(self._predictor(prediction, targets)), targets)
        return xp.maximum(mean, self._size(targets.y, targets)), mean
