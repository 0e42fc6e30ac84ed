"""Sums of ℓ2 norms."""

from dataclasses import dataclass

from jax import Array

from jaxmtfl import penalties
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._objective.penalties.base import Jacobian, Penalty


@register_by_class
@dataclass(frozen=True)
class L21(Penalty):
    """The sum over the features of the ℓ2 norm of their weights."""

    row_norm = "l2"

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l21(part.T, threshold[0]).T

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        diagonal, radial = _shrinking(part.T, threshold.T)
        return Jacobian(diagonal.T, by_feature=radial.T)

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient.T, "l2")


@register_by_class
@dataclass(frozen=True)
class TaskL21(Penalty):
    """The sum over the tasks of the ℓ2 norm of their weights."""

    scope = "matrix"

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l21(part, threshold[0, 0])

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        diagonal, radial = _shrinking(part, threshold[:, :1])
        return Jacobian(diagonal, by_task=radial)

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient, "l2")


def _shrinking(rows: Array, threshold: Array) -> tuple[Array, Array]:
    """The Jacobian of `prox_l21`: a row is scaled down, but not along its own direction."""
    length = penalties.row_norms(rows, "l2")[:, None]
    alive, lost = (length > threshold) | (threshold == 0), divide(threshold, length)
    return xp.where(alive, 1 - lost, 0), xp.where(alive, sqrt(lost) * divide(rows, length), 0)
