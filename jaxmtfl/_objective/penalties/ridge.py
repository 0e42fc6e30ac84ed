"""Unknowns with a ridge and no norm."""

from dataclasses import dataclass

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._objective.penalties.base import Jacobian, Penalty


@register_by_class
@dataclass(frozen=True)
class CommonRidge(Penalty):
    """`(1, d)` weights that all tasks share."""

    scope = "common"

    def prox(self, part: Array, threshold: Array) -> Array:
        return part

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        return Jacobian(xp.zeros_like(part), by_feature=xp.ones_like(part))
