"""The built-in penalties on entries, rows or columns.

norm      prox of a block x at the threshold τ       dual norm
ℓ1        sign(x) max(|x| - τ, 0)                    ℓ∞
ℓ2        x max(1 - τ / ‖x‖₂, 0)                     ℓ2
ℓ∞        x less its projection on the ℓ1 ball τ     ℓ1
"""

from dataclasses import dataclass

from jax import Array

from jaxmtfl import penalties
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._objective.penalties.base import Bounds, Jacobian, Penalty


@register_by_class
@dataclass(frozen=True)
class L1(Penalty):
    """The sum of the absolute values. It leaves the tasks independent."""

    spans_tasks = False

    def prox(self, part: Array, threshold: Array) -> Array:
        shrunk = penalties.prox_l1(part.T, threshold[0]).T
        return shrunk if self.bounds is None else self.bounds.clip(shrunk)

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        moves = (xp.abs(part) > threshold) | (threshold == 0)
        if self.bounds is not None:
            moves &= ~self.bounds.touches(self.prox(part, threshold))
        return Jacobian(moves.astype(part.dtype))

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(self.feasible(gradient).T, "max")

    @staticmethod
    def kkt_violation(
        point: Array, gradient: Array, penalty_weight: Array, bounds: Bounds | None = None
    ) -> Array:
        """Each entry's distance from the subdifferential; at 0, negative by the room to spare."""
        residual = gradient + penalty_weight * xp.sign(point)
        distance = xp.abs(residual if bounds is None else bounds.projected(point, residual))
        return xp.where(point == 0, distance - penalty_weight, distance)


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


@register_by_class
@dataclass(frozen=True)
class L1Inf(Penalty):
    """The sum over the features of their largest absolute weight."""

    row_norm = "max"

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l1inf(part.T, threshold[0]).T

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        moved = self.prox(part, threshold)
        alive = (moved != 0).any(axis=0, keepdims=True) | (threshold == 0)
        signs = xp.where(alive & (moved != part), xp.sign(part), 0)  # the clipped move as one
        together = divide(signs, sqrt(xp.abs(signs).sum(axis=0, keepdims=True)))
        return Jacobian((alive & (moved == part)).astype(part.dtype), by_feature=together)

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient.T, "l1")


@register_by_class
@dataclass(frozen=True)
class CommonRidge(Penalty):
    """`(1, d)` weights that all tasks share."""

    scope = "common"

    def prox(self, part: Array, threshold: Array) -> Array:
        return part

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        return Jacobian(xp.zeros_like(part), by_feature=xp.ones_like(part))
