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
from jaxmtfl._solvers.newton.unit_columns import UnitColumns
from jaxmtfl._solvers.newton.unit_tasks import Step

SUFFICIENT = 0.01  # the share of the promised descent that a step must deliver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Smooth:
    """Half the mean loss, in units where its slope at a prediction of 0 has length 1.

    It has the methods of `LeastSquares`.
    """

    block: Block
    loss: Loss
    columns: UnitColumns
    size: Array  # (t, 1)
    per_size: Array  # its inverse, or 0

    is_exact = False

    @classmethod
    def of(cls, block: Block, loss: Loss, has_level: bool) -> "Smooth":
        """Scale the tasks of a block."""
        null = xp.zeros_like(block.y) if block.offset is None else block.offset
        size = root_mean_square(loss.slope(null, block.y), block.weight)[:, None] / 2
        columns = remembered(
            lambda: UnitColumns.with_level(block, has_level).for_gathers(), block, lambda: has_level
        )
        return cls(block._replace(offset=null), loss, columns, size, divide(1, size))

    @property
    def scale(self) -> Array:
        """`(t, d + 1)` one over each column's length, or 0."""
        return self.columns.scale

    @property
    def max_rank(self) -> Array:
        """A bound on the rank of each task's columns."""
        return self.block.max_rank + 1

    def fitted(self, point: Array) -> Array:
        """The predictions over `size`, less the offset."""
        weights = point * self.scale
        return self.block.forward(weights[:, :-1]) + weights[:, -1:]

    def value(self, fitted: Array, tasks: Any) -> Array:
        """The loss."""
        total = (self.block.weight[tasks] * self.loss(*self._pairs(fitted, tasks))).sum(axis=-1)
        return total * self.per_size[tasks, 0] * self.per_size[tasks, 0] / 2

    def slope(self, fitted: Array, tasks: Any) -> Array:
        """Its gradient in the fitted values."""
        slope = self.loss.slope(*self._pairs(fitted, tasks))
        return self.block.weight[tasks] * (slope * (self.per_size[tasks] / 2))

    def bend(self, fitted: Array, tasks: Any, caution: Any) -> Array:
        """Its curvature. Caution that fades with the violation keeps the convergence quadratic."""
        curvature = self.loss.curvature(*self._pairs(fitted, tasks), caution)
        return self.block.weight[tasks] * curvature / 2

    def escapes(self, change: Array, tasks: Any) -> Array:
        """Whether a change of the fitted values shows that the classes separate."""
        return escapes(change, self.block.y[tasks], self.block.weight[tasks])

    def measure(self, point: Array, fitted: Array, tasks: Any) -> tuple[Array, Array]:
        """The loss and its gradient."""
        slope = self.slope(fitted[tasks], tasks)
        gradient = [self.block.backward(slope, tasks), slope.sum(axis=1, keepdims=True)]
        return self.value(fitted[tasks], tasks), xp.concatenate(gradient, 1) * self.scale[tasks]

    def model(self, step: Step) -> tuple[Gram | Columns, Array]:
        """The curvature on a working set, and the matrices that give its fitted values."""
        columns = self.columns.take(step.tasks, step.chosen)
        caution = xp.minimum(step.violation, 1)[:, None]
        bend = self.bend(times(columns, step.start), step.tasks, caution)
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
                separated |= self.escapes(change, step.tasks)
        return point, separated

    def _line_search(self, step: Step, aim: Array, fitted: Array, change: Array) -> Array:
        move = aim - step.start
        promise = step.gradient * move + step.cost * (xp.abs(aim) - xp.abs(step.start))
        promise = SUFFICIENT * xp.minimum(promise.sum(axis=1), 0)

        def value(length: Array) -> Array:
            point = step.start + length[:, None] * move
            price = (step.cost * xp.abs(point) + step.ridge * xp.square(point) / 2).sum(axis=1)
            return price + self.value(fitted + length[:, None] * change, step.tasks)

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
