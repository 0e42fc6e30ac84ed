"""The multinomial loss, in which each class is a task on one design.

A row's loss is `log Σ_t exp p_t - Σ_t y_t p_t`. With `q = softmax(p)`, its gradient is `q - y` and
its Hessian `diag(q) - q q'`.
"""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import divide
from jaxmtfl._objective.datafits.base import Curvature, Datafit, Magnitudes, Targets, is_one_sided


@register_by_class
@dataclass(frozen=True)
class Multinomial(Datafit):
    """`losses.multinomial`. Arrays are `(..., classes, n)`."""

    can_separate = couples_tasks = True
    is_entrywise = False
    valid_targets = (
        "The multinomial loss takes rows with a single 1 among zeros, and one sample_weight a row."
    )

    def __call__(self, prediction: Array, target: Array) -> Array:
        return -target * _log_probabilities(prediction)

    def derivative(self, prediction: Array, target: Array) -> Array:
        return xp.exp(_log_probabilities(prediction)) - target

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        # Twice the diagonal bounds the whole Hessian, and so does its first term.
        chance = xp.exp(_log_probabilities(prediction))
        return (1 - damping) * chance * xp.minimum(2 * (1 - chance), 1) + damping / 4

    def inverse_link(self, prediction: Array) -> Array:
        return xp.exp(_log_probabilities(prediction))

    def joint_curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        # `diag(p) - p p'` is a diagonal on both sides of the projection that takes √p out.
        chance = xp.exp(_log_probabilities(targets.shifted(prediction)))
        diagonal = (1 - damping) * chance + damping / (4 * prediction.shape[-2])
        normal = xp.sqrt(1 - damping) * divide(chance, xp.sqrt(diagonal))
        left = xp.sqrt(xp.maximum(1 - xp.square(normal).sum(axis=-2, keepdims=True), 0))
        total = (targets.weight * (diagonal - (1 - damping) * xp.square(chance))).sum(axis=(-2, -1))
        normal, turn = normal[..., None, :, :], (normal / (1 + left))[..., None, :, :]
        return Curvature(
            total,
            xp.sqrt(targets.weight * diagonal),
            lambda vectors: vectors - turn * (vectors * normal).sum(axis=-2, keepdims=True),
        )

    def null_intercept(self, targets: Targets) -> Array:
        share = xp.vecdot(targets.weight, targets.y)
        return xp.log(xp.where(share > 0, share, 1 / targets.y.shape[-1]))

    def null_scales(self, intercept: Array, targets: Targets) -> Magnitudes:
        size = xp.full_like(intercept, intercept.shape[-1] ** -0.5)
        return Magnitudes(size, xp.ones_like(size), xp.zeros_like(size))

    def rejects(self, y: Array, weight: Array) -> Array:
        weight = xp.where(xp.isnan(y), 0, weight)
        is_odd = ((y != 0) & (y != 1)) | (weight != weight.max(axis=-2, keepdims=True))
        is_odd |= ~is_odd.any(axis=-2, keepdims=True) & (y.sum(axis=-2, keepdims=True) != 1)
        return is_odd & (weight > 0).any(axis=-2, keepdims=True)

    def separates(self, change: Array, targets: Targets) -> Array:
        # Each sample's own class must gain as much as any other, and more than some.
        margin = (targets.y * change).sum(axis=-2, keepdims=True) - change
        separated = is_one_sided(margin, change, targets, axis=(-2, -1))
        return xp.broadcast_to(separated[..., None], change.shape[:-1])


def _log_probabilities(prediction: Array) -> Array:
    prediction = prediction - constant(prediction.max(axis=-2, keepdims=True))
    return prediction - xp.log(xp.exp(prediction).sum(axis=-2, keepdims=True))


@dataclass(frozen=True)
class JoinedDatafit(Datafit):
    """The mean over the tasks, whose rows follow each other."""

    inner: Datafit
    n_tasks: int
    is_entrywise = False

    def joined(self, targets: Targets) -> Targets:
        """The targets of the one task."""
        targets = targets._replace(weight=targets.weight / self.n_tasks)
        return jax.tree.map(lambda values: values.reshape(1, -1), targets)

    def value(self, prediction: Array, targets: Targets) -> Array:
        return self.inner.value(*self._apart((prediction, targets))).sum(axis=-1)

    def gradient(self, prediction: Array, targets: Targets) -> Array:
        return self.inner.gradient(*self._apart((prediction, targets))).reshape(prediction.shape)

    def curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        apart, targets = self._apart((prediction, targets))
        total, diagonal, mixing = self.inner.joint_curvature(apart, targets, damping[..., None])
        return Curvature(
            total,
            diagonal.reshape(prediction.shape),
            lambda vectors: mixing(self._apart(vectors)).reshape(vectors.shape),
        )

    def separates(self, change: Array, targets: Targets) -> Array:
        return self.inner.separates(*self._apart((change, targets)))[..., 0]

    def _apart(self, values: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], self.n_tasks, -1), values)
