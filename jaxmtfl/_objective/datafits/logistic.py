"""The logistic loss."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._objective.datafits.base import Datafit, Targets, is_one_sided


@register_by_class
@dataclass(frozen=True)
class Logistic(Datafit):
    """`losses.logistic`."""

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

    def least(self, target: Array) -> Array:
        return -sum(share * xp.log(xp.where(share > 0, share, 1)) for share in (target, 1 - target))  # type: ignore[return-value]

    def rejects(self, y: Array, weight: Array) -> Array:
        return (y < 0) | (y > 1)

    def separates(self, change: Array, targets: Targets) -> Array:
        # Any lasting change harms a label between 0 and 1.
        label = targets.y
        margin = xp.where(label > 0.999, change, xp.where(label < 0.001, -change, -abs(change)))
        return is_one_sided(margin, change, targets)
