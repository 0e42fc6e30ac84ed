"""A penalty on each task's own weights, as proximal Newton steps see it."""

from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._numerics import count, divide
from jaxmtfl._objective.penalties.base import Bounds
from jaxmtfl._objective.penalties.norms import L1


class WeightedNorm(NamedTuple):
    """The sum over the groups of `‖weight x‖₂`, within bounds. Arrays are `(..., k)`.

    Without groups it is a weighted ℓ1 norm.
    """

    weight: Array
    groups: Any = None  # `FeatureGroups`
    bounds: Bounds | None = None

    def terms(self, x: Array) -> Array:
        """Each entry's share of the penalty."""
        sizes = self.weight * xp.abs(x)
        return sizes if self.groups is None else sizes * divide(sizes, self.groups.norms(sizes))

    def support(self, x: Array) -> Array:
        """The entries of the groups that are not 0."""
        return x != 0 if self.groups is None else self.groups.any(x != 0)

    def n_without_rank(self, x: Array) -> Array | int:
        """How many of the support are settled by a bound, or by the penalty's own curvature."""
        held = None if self.bounds is None else self.bounds.touches(x) & (x != 0)
        if self.groups is None:
            return 0 if held is None else count(held, axis=-1)
        follows = self.support(x) & ~self.groups.is_leader & (self.weight > 0)
        return count(follows if held is None else follows | held, axis=-1)

    def kkt_violation(self, x: Array, gradient: Array) -> Array:
        """Each entry's distance from the subdifferential; at 0, negative by the room to spare."""
        if self.groups is None:
            return L1.kkt_violation(x, gradient, self.weight, self.bounds)
        return self.polar(x, gradient).violation

    def polar(self, x: Array, gradient: Array) -> "Polar":
        """The direction in which each group lies, or in which it would leave 0."""
        groups, weight = self.groups, self.weight
        pull = gradient if self.bounds is None else self.bounds.projected(0, gradient)
        weighted, relative = weight * x, divide(pull, weight)
        length, ratio, strength = groups.norms(xp.array([weighted, relative, pull]))
        is_zero = (length == 0) & (weight > 0)
        unit = divide(xp.where(is_zero, -relative, weighted), xp.where(is_zero, ratio, length))
        residual = gradient + weight * unit
        held = residual if self.bounds is None else self.bounds.projected(x, residual)
        excess = xp.where(ratio > 0, (ratio - 1) * divide(strength, ratio), -weight)
        return Polar(length, unit, residual, xp.where(is_zero, excess, xp.abs(held)))


class Polar(NamedTuple):
    """A point in polar form, group by group, and the objective's gradient there."""

    length: Array  # of `weight x`
    unit: Array
    residual: Array
    violation: Array
