"""The ℓ1 norm."""

from dataclasses import dataclass

from jax import Array

from jaxmtfl import penalties
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._penalties.base import Jacobian, Penalty


@register_by_class
@dataclass(frozen=True)
class L1(Penalty):
    """The sum of the absolute values. It leaves the tasks independent."""

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l1(part.T, threshold[0]).T

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        return Jacobian(((xp.abs(part) > threshold) | (threshold == 0)).astype(part.dtype))

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient.T, "max")

    @staticmethod
    def kkt_violation(point: Array, gradient: Array, penalty_weight: Array) -> Array:
        """Each entry's distance from the subdifferential; at 0, negative by the room to spare."""
        distance = xp.abs(gradient + penalty_weight * xp.sign(point))
        return xp.where(point == 0, distance - penalty_weight, distance)
