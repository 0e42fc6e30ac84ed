"""The ℓ1 norm."""

from dataclasses import dataclass

from jax import Array

from jaxmtfl import penalties
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._objective.penalties.base import Jacobian, Penalty
from jaxmtfl._objective.penalties.bounds import Bounds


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
