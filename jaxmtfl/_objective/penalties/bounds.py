"""Bounds on the weights."""

from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp


class Bounds(NamedTuple):
    """A box around 0, in shapes that broadcast to that of the weights."""

    lower: Array
    upper: Array

    def clip(self, point: Array) -> Array:
        """The projection. Unlike `jnp.clip`, it does not halve the derivative at a bound."""
        point = xp.where(point > self.upper, self.upper, point)
        return xp.where(point < self.lower, self.lower, point)

    def touches(self, point: Array) -> Array:
        """Which entries are at a bound."""
        return (point <= self.lower) | (point >= self.upper)

    def restore(self, point: Array, touched: Array) -> Array:
        """After a change of units, whose rounding must not move an entry off or past its bound."""
        return self.clip(xp.where(touched, 2 * point, point))

    def blocks(self, point: Array | float, direction: Array) -> Array:
        """Which entries cannot move that way."""
        return xp.where(direction > 0, point >= self.upper, point <= self.lower)

    def projected(self, point: Array | float, gradient: Array) -> Array:
        """The gradient, less the entries that a bound holds against it."""
        return xp.where(self.blocks(point, -gradient), 0, gradient)

    def ends(self, direction: Array) -> Array:
        """Which entries cannot go on that way for ever."""
        return xp.isfinite(xp.where(direction > 0, self.upper, self.lower))
