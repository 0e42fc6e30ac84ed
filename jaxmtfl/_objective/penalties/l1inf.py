"""The ℓ1,∞ norm."""

from dataclasses import dataclass

from jax import Array

from jaxmtfl import penalties
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._objective.penalties.base import Jacobian, Penalty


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
