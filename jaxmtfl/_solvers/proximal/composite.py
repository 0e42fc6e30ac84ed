"""An objective as a smooth loss of linear predictions, plus costs that have a proximal map."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmtfl._losses import Loss
from jaxmtfl._numerics import divide, minus, root_mean_square
from jaxmtfl._programs.arrays import constant, xp
from jaxmtfl._solvers.design import Design
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Objective, Point, separation_ridge
from jaxmtfl._solvers.terms import Term


class Rows(NamedTuple):
    """One part's settings, each `(1, d)` or `(m, d)`."""

    strength: Array
    ridge: Array
    usable: Array
    step: Array  # at curvature 1; it fits the feature's scale, which makes units harmless
    unit: Array  # the size of the gradient at a correlation of 1 with the targets


class Costs(NamedTuple):
    """All penalties, with a step size and a unit for each unknown."""

    terms: tuple[Term, ...]
    rows: tuple[Rows, ...]
    level_ridge: Array  # (m,)
    level_step: Array  # (1,), 0 if the level is no unknown
    level_unit: Array  # (1,)
    target_size: Array  # the change in the predictions that moves a gradient by its unit

    @property
    def metric(self) -> Point:
        """The step size of each unknown at curvature 1."""
        return Point(tuple(rows.step for rows in self.rows), self.level_step)

    def prox(self, point: Point, steps: Point) -> Point:
        """The proximal map."""
        # Norms are homogeneous, so a ridge just rescales their proximal map.
        parts = [
            term.prox(xp.where(rows.usable, part, 0), step * rows.strength)
            / (1 + 2 * step * rows.ridge)
            for term, rows, part, step in zip(
                self.terms, self.rows, point.parts, steps.parts, strict=True
            )
        ]
        return Point(tuple(parts), point.level / (1 + 2 * steps.level * self.level_ridge))

    def descend(self, point: Point, gradient: Point, steps: Point) -> Point:
        """One proximal gradient step."""
        return self.prox(jax.tree.map(lambda x, g, s: x - s * g, point, gradient, steps), steps)

    def size(self, gradient: Point) -> Array:
        """The largest entry of a gradient, relative to its column and to the targets."""
        units = Point(tuple(rows.unit for rows in self.rows), self.level_unit)
        sizes = jax.tree.map(lambda g, u: xp.abs(divide(g, u)).max(initial=0), gradient, units)
        return xp.stack(jax.tree.leaves(sizes)).max()

    def violation(self, point: Point, gradient: Point) -> Array:
        """The size of the gradient mapping, which is 0 at an optimum and only there."""
        metric = self.metric
        ahead = jax.tree.map(lambda x, g, s: x - s * g, point, gradient, metric)
        # In this form a step that is lost in rounding leaves the gradient, and not 0.
        held = jax.tree.map(
            lambda z, x, s: divide(z - x, s), ahead, self.prox(ahead, metric), metric
        )
        return self.size(jax.tree.map(xp.add, gradient, held))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Composite:
    """`loss(forward(x)) + costs(x)`. Predictions are lists, with an array for each block."""

    design: Design
    loss: Loss
    costs: Costs

    @classmethod
    def of(
        cls, prepared: Prepared, objective: Objective, separated: Array, near: Point
    ) -> "Composite":
        """Set the problem up for work `near` a point. Its scales are constants to derivatives."""
        design, n_tasks = prepared.design, len(separated)
        smooth = cls(design, objective.loss, None)  # type: ignore[arg-type]
        slope, bend = constant(smooth._scales(objective.has_level, near))
        norm = design.norm
        typical = constant(root_mean_square(norm.T, xp.full_like(norm.T[:1], 1 / n_tasks)))[None]
        guard = xp.where(separated, separation_ridge(prepared.n_samples), 0)
        rows = []
        for index, term in enumerate(objective.terms):
            share, varies, ridge = 1 / n_tasks, norm > 0, objective.ridge(index)[None]
            if term.scope == "common":
                share, varies = 1, varies.any(axis=0, keepdims=True)
            elif objective.loss.classifies:
                free = objective.unpenalised(index)[None]
                ridge = ridge + xp.where(free, guard[:, None] * xp.square(norm), 0)
            reach = xp.full_like(typical, typical.max()) if term.scope == "matrix" else typical
            step = divide(1, share * bend * xp.square(reach))
            usable = objective.rows(index)[None] & varies
            strength = objective.strength(index)[None]
            rows.append(Rows(strength, ridge, usable, step, share * slope * typical))
        level = xp.full(1, objective.has_level, norm.dtype)
        of_level = guard, level * n_tasks / bend, level * slope / n_tasks
        costs = Costs(objective.terms, tuple(rows), *of_level, target_size=slope / bend)
        return replace(smooth, costs=costs)

    def forward(self, point: Point) -> list[Array]:
        """The predictions, less the offset."""
        products = self.design.forward(point.weights)
        if self.loss.is_quadratic:
            return products
        return list(map(xp.add, products, self.design.split(point.level[:, None])))

    def backward(self, slope: list[Array]) -> Point:
        """The transpose of `forward`."""
        gradient = self.design.backward(slope)
        parts = [
            gradient.sum(axis=0, keepdims=True) if term.scope == "common" else gradient
            for term in self.costs.terms
        ]
        return Point(tuple(parts), self.design.join([values.sum(axis=1) for values in slope]))

    def task_losses(self, predictions: list[Array]) -> Array:
        """`(m,)` each task's share of the mean loss."""
        return self.design.join([v.sum(axis=1) for v in self._weighted(self.loss, predictions)])

    def slope(self, predictions: list[Array]) -> list[Array]:
        """The gradient of the mean loss in the predictions."""
        return self._weighted(self.loss.slope, predictions)

    def curvature(self, predictions: list[Array], caution: Any = 0) -> list[Array]:
        """The diagonal of its Hessian."""
        return self._weighted(lambda p, y: self.loss.curvature(p, y, caution), predictions)

    def null_level(self, has_level: bool) -> Array:
        """`(m,)` a first guess at the level: predict the mean of y or 0, whichever is better."""
        blocks = self.design.blocks
        mean = self.design.join([(block.weight * block.y).sum(axis=1) for block in blocks])
        if not has_level or self.loss.is_declared:
            return xp.zeros_like(mean)
        at_mean, at_zero = (self.task_losses(self.constant(c)) for c in (mean, 0 * mean))
        return xp.where((at_mean <= at_zero) | xp.isnan(at_zero), mean, 0)

    def _scales(self, has_level: bool, near: Point) -> tuple[Array, Array]:
        """The loss's typical slope and curvature: `2 ‖y‖` and 2 if it is the squared one."""
        blocks, null = self.design.blocks, self.constant(self.null_level(has_level))

        def sizes(values: list[Array]) -> Array:
            pairs = zip(values, blocks, strict=True)
            found = [root_mean_square(xp.where(b.weight > 0, v, 0), b.weight) for v, b in pairs]
            return self.design.join(found)

        def pooled(by_task: Array) -> Array:
            return root_mean_square(by_task, xp.full_like(by_task, 1 / len(by_task)))

        slopes, local = sizes(self._pointwise(self.loss.slope, null)), xp.zeros((), null[0].dtype)
        if not self.loss.is_declared:
            # A loss can be far steeper without features than near its optimum. Measured there,
            # a tolerance would pass anything.
            now = self.forward(near)
            curvatures = sizes(self._pointwise(self.loss.curvature, now))
            reach = sizes(self._pointwise(self.loss.slope, now)) + curvatures * sizes(now)
            slopes, local = xp.minimum(slopes, reach), pooled(curvatures)
        slope, gap = pooled(slopes), pooled(sizes(minus([block.y for block in blocks], null)))
        bend = xp.maximum(divide(slope, gap), local)
        # An overflow must show as NaN, where an infinite unit would make every gradient small.
        slope = xp.where(slope == 0, 1, xp.where(xp.isfinite(slope + bend), slope, xp.nan))
        return slope, xp.where(bend == 0, 2, bend)

    def _pointwise(self, function: Any, predictions: list[Array]) -> list[Array]:
        return [
            function(values if block.offset is None else values + block.offset, block.y)
            for block, values in zip(self.design.blocks, predictions, strict=True)
        ]

    def _weighted(self, function: Any, predictions: list[Array]) -> list[Array]:
        pairs = zip(self.design.blocks, self._pointwise(function, predictions), strict=True)
        share = 1 / self.design.shape[0]
        return [xp.where(block.weight > 0, share * block.weight * v, 0) for block, v in pairs]

    def constant(self, level: Array) -> list[Array]:
        """The predictions without any feature."""
        pairs = zip(self.design.split(level[:, None]), self.design.blocks, strict=True)
        return [xp.broadcast_to(values, block.y.shape) for values, block in pairs]


def on_rows(values: Any, rows: Any) -> Any:
    """A point or costs on some of the features."""
    cut = partial(jax.tree.map, lambda array: array[:, rows])
    if isinstance(values, Point):
        return values._replace(parts=cut(values.parts))
    return values._replace(rows=cut(values.rows))
