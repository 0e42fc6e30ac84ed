"""What a solver may ask of a penalty, which acts on one additive part of the `(m, d)` weights."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import along, constant, put_along, segment_totals, xp
from jaxmtfl._numerics import divide, sqrt
from jaxmtfl.penalties import row_norms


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


class FeatureGroups(NamedTuple):
    """A partition of the last axis. A number for each group comes back on each of its entries."""

    leaders: Array  # (..., k), for each entry the place of one that stands for its group

    @property
    def sizes(self) -> Array:
        """The number of entries in each one's group, as floats."""
        return self.sums(xp.ones(self.leaders.shape, np.float32))

    @property
    def is_leader(self) -> Array:
        """True for one entry of each group."""
        places = xp.arange(self.leaders.shape[-1], dtype="int32")
        return self.leaders == xp.broadcast_to(places, self.leaders.shape)

    def sums(self, values: Array) -> Array:
        """Over each group."""
        return segment_totals(values, self.leaders)

    def any(self, mask: Array) -> Array:
        """Whether it holds anywhere in each group."""
        return self.sums(mask.astype(np.float32)) > 0

    def norms(self, values: Array) -> Array:
        """Each group's ℓ2 norm."""
        if values.dtype == np.float64:  # its range has room for the squares
            return sqrt(self.sums(xp.square(values)))
        size = constant(self.sums(xp.abs(values)))
        return size * sqrt(self.sums(xp.square(divide(values, size))))

    def restricted(self, chosen: Array) -> "FeatureGroups":
        """The groups among some of the entries."""
        leaders = along(self.leaders, chosen)
        places = xp.broadcast_to(xp.arange(chosen.shape[-1], dtype="int32"), leaders.shape)
        return FeatureGroups(
            along(put_along(xp.zeros_like(self.leaders), leaders, places), leaders)
        )


class Jacobian(NamedTuple):
    """That of a prox: a diagonal, plus the outer square of a vector for each feature or task.

    With groups, there is one for each group, or for each group in each task.
    """

    diagonal: Array  # (m, d)
    by_feature: Array | None = None  # (m, d), whose column j is the vector of feature j
    by_task: Array | None = None  # (m, d), whose row t is the vector of task t


@dataclass(frozen=True)
class Penalty:
    """`Σ_b λ_b ‖block b‖ + ridge ‖part‖²`, for one `(m, d)` part of the weights.

    A part has the tasks first, so a row of the user's W is a column here. Each λ_b is `lam` times
    the block's penalty factor, and less for a released row. The solvers apply those and the ridge
    themselves, so the methods describe the bare norm.

    A new penalty is a frozen dataclass with `register_by_class` that gives `prox`, `jacobian` and
    `dual_norms`. FISTA, semismooth Newton, working sets, paths and derivatives then work with it.
    Methods use `xp`, so that they run in NumPy and under a trace. They do not branch on values.
    """

    lam: Array
    """The strength, one number that is not negative."""
    ridge: Array | None = None
    """The coefficient of the squared entries, or `None` for no ridge."""
    bounds: Bounds | None = None
    """A box, each side `(1, d)` or `(m, d)`. Only the ℓ1 and group norms are given one."""
    groups: FeatureGroups | None = None
    """The features that share a block. Only the group norms are given them."""

    scope: ClassVar[Literal["rows", "matrix", "common"]] = "rows"
    """`"rows"` if each block lies within one feature or group, so that working sets may leave
    features out. `"matrix"` if not: all features then have one threshold and one step size.
    `"common"` if the part is a single `(1, d)` vector that all tasks share."""
    is_built_in: ClassVar[bool] = True
    """Whether `xp` can run it and it has a `jacobian`. Only a user's prox sets this to false."""
    row_norm: ClassVar[str] = "l1"
    """The norm of `penalties.row_norms` that measures a row, for thresholds and a fit's history."""
    spans_tasks: ClassVar[bool] = True
    """Whether a block holds several tasks. Only the ℓ1 and group norms may say no, which hands
    each task to the active-set solvers."""

    def prox(self, part: Array, threshold: Array) -> Array:
        """The x that minimises `‖x - part‖² / 2 + Σ_b threshold_b ‖x_b‖`, with exact zeros.

        `threshold` is `(1, d)` and may be 0. JAX differentiates this for the derivatives of a fit,
        so its derivative has to be finite at a block of zeros.
        """
        raise NotImplementedError

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        """The derivative of `prox` in `part`, for semismooth Newton. At a kink, either side's."""
        raise NotImplementedError

    def dual_norms(self, gradient: Array) -> Array:
        """For each block of an `(m, d)` gradient, the least λ_b that holds the block at 0.

        That is `(d,)` for the scope `"rows"`. It ranks features for a working set, and gives λ_max.
        """
        raise NotImplementedError

    def row_norms(self, part: Array) -> Array:
        """`(d,)` what the threshold of a stage is compared with."""
        return row_norms(part.T, self.row_norm)

    def feasible(self, gradient: Array) -> Array:
        """The gradient at 0, less the entries that a bound holds against it."""
        return gradient if self.bounds is None else self.bounds.projected(0, gradient)

    def restricted(self, rows: Any) -> "Penalty":
        """On the features of a working set. Override it if a new field has an entry for each."""
        if self.bounds is None and self.groups is None:
            return self
        bounds = jax.tree.map(lambda bound: bound[:, rows], self.bounds)
        return replace(self, bounds=bounds, groups=self.groups and self.groups.restricted(rows))
