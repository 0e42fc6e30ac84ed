"""The built-in losses that are a sum over the samples, of a prediction p and a target y each."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import divide, root_mean_square
from jaxmtfl._objective.datafits.base import Datafit, Magnitudes, Targets, is_one_sided


@register_by_class
@dataclass(frozen=True)
class Squared(Datafit):
    """`losses.squared`: `(p - y)²`."""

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


@register_by_class
@dataclass(frozen=True)
class Huber(Datafit):
    """`losses.huber`: `r²` for a residual `|r| ≤ δ`, and `2 δ |r| - δ²` beyond."""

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


@register_by_class
@dataclass(frozen=True)
class Logistic(Datafit):
    """`losses.logistic`: `log(1 + exp p) - y p`."""

    can_separate = classifies = True
    valid_targets = "The logistic loss takes labels 0 and 1."

    def __call__(self, prediction: Array, target: Array) -> Array:
        positive = prediction >= 0
        odds = xp.exp(xp.where(positive, -prediction, prediction))  # of the less likely class
        return xp.where(positive, 1 - target, -target) * prediction + xp.log1p(odds)

    def derivative(self, prediction: Array, target: Array) -> Array:
        positive = prediction >= 0
        odds = xp.exp(xp.where(positive, -prediction, prediction))
        return xp.where(positive, (1 - target) - target * odds, (1 - target) * odds - target) / (
            1 + odds
        )

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        odds = xp.exp(-xp.abs(prediction))
        return (1 - damping) * odds / xp.square(1 + odds) + damping / 4

    def inverse_link(self, prediction: Array) -> Array:
        return xp.exp(-xp.logaddexp(0, -prediction))

    def least(self, target: Array) -> Array:
        return -sum(share * xp.log(xp.where(share > 0, share, 1)) for share in (target, 1 - target))  # type: ignore[return-value]

    def rejects(self, y: Array, weight: Array) -> Array:
        return (y < 0) | (y > 1)

    def separates(self, change: Array, targets: Targets) -> Array:
        # Any lasting change harms a label between 0 and 1.
        label = targets.y
        margin = xp.where(label > 0.999, change, xp.where(label < 0.001, -change, -abs(change)))
        return is_one_sided(margin, change, targets)


@register_by_class
@dataclass(frozen=True)
class Poisson(Datafit):
    """`losses.poisson`: `exp p - y p`."""

    can_separate = is_steep = True
    valid_targets = "The Poisson loss takes counts >= 0."

    def __call__(self, prediction: Array, target: Array) -> Array:
        return xp.exp(prediction) - target * prediction

    def derivative(self, prediction: Array, target: Array) -> Array:
        return xp.exp(prediction) - target

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        mean = xp.exp(prediction)
        return mean + damping * xp.maximum(target - mean, 0)

    def inverse_link(self, prediction: Array) -> Array:
        return xp.exp(prediction)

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
