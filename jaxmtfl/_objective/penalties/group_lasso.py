"""Sums of ℓ2 norms over groups of features, within any bounds.

The penalty is `λ Σ_g √(size of g) ‖w_g‖₂`. Its prox keeps the share `max(1 - τ / ‖x_g‖, 0)` of a
group. Within bounds that share has no closed form, and is the root of one equation.
"""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.loops import settle
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._numerics import divide, epsilon, sqrt
from jaxmtfl._objective.penalties.base import Jacobian, Penalty
from jaxmtfl.penalties import row_norms

_MAX_ROOT_STEPS = 60


@register_by_class
@dataclass(frozen=True)
class GroupL1(Penalty):
    """A block is one group's weights in one task."""

    groups: Any = None  # never `None`
    spans_tasks = False

    def prox(self, part: Array, threshold: Array) -> Array:
        shrunk = part * self._kept_share(part, threshold)
        return (shrunk if self.bounds is None else self.bounds.clip(shrunk)) + 0  # no -0.0

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        share = self._kept_share(part, threshold)
        point = part * share
        moves = xp.ones(part.shape, bool)
        if self.bounds is not None:
            point, moves = self.bounds.clip(point), ~self.bounds.touches(point)
        unit = xp.where(moves, divide(point, self._norms(point)), 0)
        lost = 1 - share
        radial = unit * sqrt(divide(lost * share, 1 - lost * xp.square(self._norms(unit))))
        direction = {"by_feature" if self.spans_tasks else "by_task": radial}
        return Jacobian(xp.where(moves, share, 0), **direction)

    def dual_norms(self, gradient: Array) -> Array:
        return self._norms(self.feasible(gradient)).max(axis=0)

    def row_norms(self, part: Array) -> Array:
        return self._norms(part).sum(axis=0) / xp.sqrt(self.groups.sizes.astype(part.dtype))

    def _norms(self, values: Array) -> Array:
        """Each entry's block's, in a shape that broadcasts."""
        values = row_norms(values.T, "l2")[None] if self.spans_tasks else values
        return self.groups.norms(values)

    def _kept_share(self, part: Array, threshold: Array) -> Array:
        """The t for which the prox is `clip(t part)`. It solves `(1 - t) ‖prox‖ = t threshold`."""
        part = -self.feasible(-part)
        length = self._norms(part)
        share = xp.where(length > threshold, 1 - divide(threshold, length), 0)
        if self.bounds is not None:
            share = self._within_bounds(part, threshold, constant(share))
        return xp.where(threshold == 0, 1, share)

    def _within_bounds(self, part: Array, threshold: Array, most: Array) -> Array:
        """By Newton's method in 1 / t, within a bracket. Only its last step is differentiated."""

        def newton(own: "GroupL1", part: Array, threshold: Array, share: Array) -> tuple[Any, Any]:
            point = own.bounds.clip(share * part)  # type: ignore[union-attr]
            length = own._norms(point)
            moving = own._norms(xp.where(point == share * part, point, 0))
            excess = (1 - share) * length - share * threshold
            slope = constant(length - (1 - share) * moving * divide(moving, length))
            return share / (1 - divide(excess, slope)), divide(excess, length)

        fixed = constant((self, part, threshold))

        def narrow(_: Array, bracket: Any) -> tuple[Any, Array]:
            low, share, high = bracket
            guess, excess = newton(*fixed, share)
            low, high = xp.where(excess > 0, share, low), xp.where(excess > 0, high, share)
            is_settled = ~(xp.abs(excess) > 32 * epsilon(share))
            guess = xp.where((low < guess) & (guess <= high), guess, (low + high) / 2)
            return (low, xp.where(is_settled, share, guess), high), ~is_settled.all()

        _, share, _ = settle(narrow, (xp.zeros_like(most), most, most), _MAX_ROOT_STEPS)
        return newton(self, part, threshold, share)[0]


@register_by_class
@dataclass(frozen=True)
class GroupL21(GroupL1):
    """A block is one group's weights in all tasks."""

    spans_tasks = True
    row_norm = "l2"
