"""Proximal Newton steps for a loss that is not quadratic. The level is one more, last, column."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jaxmtfl._losses import Loss, escapes
from jaxmtfl._numerics import divide, epsilon, root_mean_square, times
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.control import loop
from jaxmtfl._programs.remembering import remembered
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.newton.faces import Columns, Gram, curvature_of
from jaxmtfl._solvers.newton.unit_tasks import Step

_SUFFICIENT = 0.01  # the share of the promised descent that a step must deliver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smooth:
    """Half the mean loss, in units where its slope at a prediction of 0 has length 1.

    It has the methods of `LeastSquares`.
    """

    block: Block
    loss: Loss
    scale: Array  # (t, d + 1)
    size: Array  # (t, 1)
    by_column: Array | None

    is_exact = False

    @classmethod
    def of(cls, block: Block, loss: Loss, has_level: bool) -> "Smooth":
        """Scale the tasks of a block."""
        null = xp.zeros_like(block.y) if block.offset is None else block.offset
        size = root_mean_square(loss.slope(null, block.y), block.weight)[:, None] / 2
        scale = xp.concatenate([divide(1, block.norm), xp.full_like(size, has_level)], axis=1)
        by_column = remembered(block.transposed, block.X, tuple)
        return cls(block._replace(offset=null), loss, scale, size, by_column)

    @property
    def max_rank(self) -> Array:
        """A bound on the rank of each task's columns."""
        return self.block.max_rank + 1

    def fitted(self, point: Array) -> Array:
        """The predictions over `size`, less the offset."""
        weights = point * self.scale
        return self.block.forward(weights[:, :-1]) + weights[:, -1:]

    def measure(self, point: Array, fitted: Array, tasks: Any) -> tuple[Array, Array]:
        """The loss and its gradient."""
        slope = self.loss.slope(*self._pairs(fitted[tasks], tasks))
        slope = self.block.weight[tasks] * divide(slope, 2 * self.size[tasks])
        gradient = [self.block.backward(slope, tasks), slope.sum(axis=1, keepdims=True)]
        return self._value(fitted[tasks], tasks), xp.concatenate(gradient, 1) * self.scale[tasks]

    def model(self, step: Step) -> tuple[Gram | Columns, Array]:
        """The curvature on a working set, and its unweighted columns."""
        tasks, n_features = step.tasks, self.block.norm.shape[1]
        columns = self.block.columns(tasks, xp.minimum(step.chosen, n_features - 1), self.by_column)
        columns = xp.where((step.chosen == n_features)[:, None], 1, columns)
        columns *= self.scale[tasks[:, None], step.chosen][:, None]
        fitted, weight = times(columns, step.start), self.block.weight[tasks]
        # Caution that fades with the violation keeps the convergence quadratic.
        caution = xp.minimum(step.violation, 1)[:, None]
        bend = weight * self.loss.curvature(*self._pairs(fitted, tasks), caution) / 2
        return curvature_of(columns * xp.sqrt(bend)[..., None]), columns

    def land(self, step: Step, columns: Array, aim: Array) -> tuple[Array, Array]:
        """Go towards the model's minimum as far as the loss agrees, and look for separation."""
        fitted, change = times(columns, step.start), times(columns, aim - step.start)
        length = self._line_search(step, aim, fitted, change)[:, None]
        point = xp.where(length == 1, aim, step.start + length * (aim - step.start))
        separated = xp.zeros(len(aim), bool)
        if self.loss.classifies:
            # The point shows complete separation early. Its latest movement also shows the case
            # in which only some samples separate, once the other weights have settled.
            for direction in (point, point - step.start):
                change = times(columns, xp.where(step.free, direction, 0))
                separated |= escapes(
                    change, self.block.y[step.tasks], self.block.weight[step.tasks]
                )
        return point, separated

    def _line_search(self, step: Step, aim: Array, fitted: Array, change: Array) -> Array:
        move = aim - step.start
        promise = step.gradient * move + step.cost * (xp.abs(aim) - xp.abs(step.start))
        promise = _SUFFICIENT * xp.minimum(promise.sum(axis=1), 0)

        def value(length: Array) -> Array:
            point = step.start + length[:, None] * move
            price = (step.cost * xp.abs(point) + step.ridge * xp.square(point) / 2).sum(axis=1)
            return price + self._value(fitted + length[:, None] * change, step.tasks)

        before = value(xp.zeros_like(promise))
        rounding = 16 * epsilon(move) * (before + xp.abs(fitted).max(axis=1))

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            length = xp.where(state[1], state[0] / 2, state[0])
            length = xp.where(length > epsilon(move), length, 0)
            return length, ~(value(length) <= before + length * promise + rounding) & (length > 0)

        untried = xp.full_like(promise, 2), xp.ones_like(promise, bool)
        return loop(lambda state: state[1].any(), halve, untried)[0]

    def _pairs(self, fitted: Array, tasks: Any) -> tuple[Array, Array]:
        assert self.block.offset is not None
        return self.size[tasks] * fitted + self.block.offset[tasks], self.block.y[tasks]

    def _value(self, fitted: Array, tasks: Any) -> Array:
        total = (self.block.weight[tasks] * self.loss(*self._pairs(fitted, tasks))).sum(axis=1)
        return divide(divide(total, self.size[tasks, 0]), 2 * self.size[tasks, 0])
