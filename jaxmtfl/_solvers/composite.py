"""An `Objective` on a `Design`, in the form that proximal gradient needs."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._solvers.design import Design
from jaxmtfl._solvers.problem import Objective, Point

# A separated task's unpenalised weights get a normal prior this wide, on standardised columns.
SEPARATION_PRIOR_WIDTH = 2.5


@dataclass(frozen=True)
class PenalisedLoss:
    """Implements `Composite`. Each feature's step fits its scale, which makes units harmless."""

    design: Design  # shifted
    objective: Objective
    metric: Point
    unit: Point  # the size of each unknown's gradient at a correlation of 1 with the targets
    separated: Array  # (m,)

    @classmethod
    def of(cls, design: Design, objective: Objective, separated: Array) -> "PenalisedLoss":
        """Set the problem up. Its scales are constants to differentiation."""
        design = design.shifted()
        n_tasks = len(design.y_mean)
        norm = sqrt(jnp.square(design.norm).mean(axis=0, keepdims=True))
        one = jnp.ones((1,), norm.dtype)
        steps, units = [], []
        for term in objective.terms:
            share = 1 if term.scope == "common" else 1 / n_tasks
            reach = norm.max(keepdims=True) if term.scope == "matrix" else norm
            steps.append(divide(1, 2 * share * jnp.square(reach)))
            units.append(share * norm)
        metric = Point(tuple(steps), one * n_tasks / 2)
        unscaled = cls(design, objective, metric, Point(tuple(units), one / n_tasks), separated)
        scale = unscaled.slope_scale()
        unit = jax.tree.map(lambda size: size * jnp.where(scale > 0, scale, 1), unscaled.unit)
        metric, unit = jax.lax.stop_gradient((metric, unit))
        return replace(unscaled, metric=metric, unit=unit)

    @property
    def has_level(self) -> bool:
        """Whether the intercept is an unknown. For the squared loss, centring settles it."""
        return self.objective.fit_intercept and not self.objective.is_squared

    def restricted(self, rows: Array) -> "PenalisedLoss":
        """The problem over some of the features."""
        objective = replace(
            self.objective,
            penalty_factor=self.objective.penalty_factor[rows],
            released=self.objective.released[rows],
        )
        metric, unit = take_rows(self.metric, rows), take_rows(self.unit, rows)
        return PenalisedLoss(self.design.restricted(rows), objective, metric, unit, self.separated)

    def forward(self, point: Point) -> list[Array]:
        """Each block's predictions, less the mean of y."""
        products = self.design.forward(point.weights)
        if not self.has_level:
            return products
        levels = self.design.packing.split(point.level[:, None])
        return list(map(jnp.add, products, levels))

    def backward(self, slope: list[Array]) -> Point:
        """The transpose of `forward`."""
        gradient = self.design.backward(slope)
        parts = [
            gradient.sum(axis=0, keepdims=True) if term.scope == "common" else gradient
            for term in self.objective.terms
        ]
        level = self.design.packing.join([values.sum(-1) for values in slope])
        return Point(tuple(parts), level if self.has_level else jnp.zeros_like(level))

    def task_losses(self, predictions: list[Array]) -> Array:
        """`(m,)` each task's mean loss."""
        means = []
        y_means = self.design.packing.split(self.design.y_mean[:, None])
        for block, values, y_mean in zip(self.design.blocks, predictions, y_means, strict=True):
            y = block.y
            if self.has_level:
                values, y = values + y_mean, y + y_mean
            means.append((block.weight * self.objective.loss(values, y)).sum(-1))
        return self.design.packing.join(means)

    def slope(self, predictions: list[Array]) -> list[Array]:
        """The gradient of the mean loss in the predictions."""
        return jax.grad(lambda values: self.task_losses(values).mean())(predictions)

    def prox(self, point: Point, steps: Point) -> Point:
        """The proximal map of all penalties."""
        parts = []
        for index, term in enumerate(self.objective.terms):
            step = steps.parts[index]
            threshold = step[0, 0] if term.scope == "matrix" else step[0]
            part = jnp.where(self.usable[index], point.parts[index], 0)
            part = term.prox(part.T, threshold * self.objective.strength(index)).T
            ridge = self.objective.ridge(index)[None]
            if self.objective.is_logistic and term.scope != "common":
                free = self.objective.unpenalised(index)[None]
                ridge += jnp.where(free, self._guard[:, None] * jnp.square(self.design.norm), 0)
            # Norms are homogeneous, so a ridge just rescales their proximal map.
            parts.append(part / (1 + 2 * step * ridge))
        level = point.level
        if not self.has_level:
            level = jnp.zeros_like(level)
        elif self.objective.is_logistic:
            y_mean = self.design.y_mean
            level = (level + y_mean) / (1 + 2 * steps.level * self._guard) - y_mean
        return Point(tuple(parts), level)

    def size(self, gradient: Point) -> Array:
        """The largest entry of a gradient, relative to its column and to the targets."""
        relative = jax.tree.map(lambda g, unit: jnp.abs(divide(g, unit)).max(), gradient, self.unit)
        return jnp.stack(jax.tree.leaves(relative)).max()

    def null_level(self) -> Array:
        """`(m,)` a first guess at the level: predict the mean of y or 0, whichever is better."""
        if not self.has_level:
            return jnp.zeros_like(self.design.y_mean)
        at_mean, at_zero = jnp.zeros_like(self.design.y_mean), -self.design.y_mean
        mean_loss, zero_loss = (self.task_losses(self._constant(c)) for c in (at_mean, at_zero))
        return jnp.where(mean_loss <= zero_loss, at_mean, at_zero)

    def slope_scale(self) -> Array:
        """The root mean square of the loss's slope without any feature: `2 ‖y‖` if squared."""
        slopes = self.slope(self._constant(self.null_level()))
        squares = [
            divide(jnp.square(slope), block.weight).sum()
            for slope, block in zip(slopes, self.design.blocks, strict=True)
        ]
        return sqrt(jnp.stack(squares).sum() * len(self.design.y_mean))

    @property
    def usable(self) -> list[Array]:
        """For each part, the entries that may be nonzero."""
        varies = self.design.norm > 0
        return [
            self.objective.rows(index)[None]
            & (varies.any(axis=0, keepdims=True) if term.scope == "common" else varies)
            for index, term in enumerate(self.objective.terms)
        ]

    @property
    def _guard(self) -> Array:
        n_samples = self.design.n_samples
        ridge = divide(1, 2 * SEPARATION_PRIOR_WIDTH**2 * len(n_samples) * n_samples)
        return jnp.where(self.separated, ridge, 0)

    def _constant(self, level: Array) -> list[Array]:
        levels = self.design.packing.split(level[:, None])
        shapes = [block.y.shape for block in self.design.blocks]
        return list(map(jnp.broadcast_to, levels, shapes))


def take_rows(point: Point, rows: Array) -> Point:
    """The point's entries for some of the features."""
    return point._replace(parts=tuple(part[:, rows] for part in point.parts))
