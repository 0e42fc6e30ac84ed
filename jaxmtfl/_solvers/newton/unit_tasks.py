"""The tasks of a block with columns and targets of length 1, so that tolerances are relative.

Each kind of loss says here how it is measured, and how it takes a step on a working set. Arrays
begin with the task, and `tasks` indexes some of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxmtfl._numerics import divide, root_mean_square
from jaxmtfl._programs.arrays import inner_products, xp
from jaxmtfl._programs.batching import in_pieces
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.newton.faces import Columns, Gram, curvature_of

Solve = Callable[[Gram | Columns], tuple[Array, Array, Array]]


class Step(NamedTuple):
    """Some tasks' working sets, and what is known on them."""

    tasks: Array
    chosen: Array  # (tasks, k), the features
    start: Array
    gradient: Array  # with the ridge's
    cost: Array
    ridge: Array
    free: Array
    violation: Array  # (tasks,)


class Landing(NamedTuple):
    """Where a step ends."""

    point: Array  # (tasks, k)
    fitted: Array
    n_steps: Array
    singular: Array
    separated: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeastSquares:
    """Half the squared residual. One step on a working set is exact."""

    block: Block
    scale: Array  # (t, d), one over a column's length, or 0
    size: Array  # (t, 1), the length of the targets
    target: Array

    is_exact: ClassVar[bool] = True

    @classmethod
    def of(cls, block: Block) -> "LeastSquares":
        """Scale the tasks of a block."""
        size = root_mean_square(block.y, block.weight)[:, None]
        target = xp.sqrt(block.weight) * divide(block.y, size)
        return cls(block, divide(1, block.norm), size, target)

    @property
    def max_rank(self) -> Array:
        """A bound on the rank of each task's columns."""
        return self.block.max_rank

    def fitted(self, point: Array) -> Array:
        """The linear image of a point from which `measure` works."""
        return xp.sqrt(self.block.weight) * self.block.forward(point * self.scale)

    def measure(self, point: Array, fitted: Array, tasks: Any) -> tuple[Array, Array]:
        """The loss and its gradient."""
        residual = fitted[tasks] - self.target[tasks]
        gradient = self.block.backward(xp.sqrt(self.block.weight[tasks]) * residual, tasks)
        return xp.square(residual).sum(axis=1) / 2, gradient * self.scale[tasks]

    def advance(self, step: Step, solve: Solve) -> Landing:
        """Take a step, where `solve` minimises the penalised model with a given curvature."""
        columns = self.columns(step) * xp.sqrt(self.block.weight[step.tasks])[..., None]
        point, n_steps, singular = solve(curvature_of(columns))
        return Landing(point, times(columns, point), n_steps, singular, xp.zeros_like(singular))

    def columns(self, step: Step) -> Array:
        """`(tasks, n, k)` the working set's centred and scaled columns."""
        scale = self.scale[step.tasks[:, None], step.chosen]
        return self.block.columns(step.tasks, step.chosen) * scale[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NarrowSquares(LeastSquares):
    """Least squares on so few features that all are in the working set.

    The samples are not needed again: `target` and the fitted values are held by their
    correlations with the columns.
    """

    gram: Array

    @classmethod
    def of(cls, block: Block) -> "NarrowSquares":
        """Scale the tasks of a block, and reduce them to their Gram matrices."""
        wide = LeastSquares.of(block)

        def reduce(tasks: Any) -> tuple[Array, Array]:
            X = block.X if len(block.X) == 1 else block.X[tasks]
            columns = (X - block.mean[tasks, None]) * wide.scale[tasks, None]
            columns *= xp.sqrt(block.weight[tasks])[..., None]
            return times(columns.mT, wide.target[tasks]), inner_products(columns)

        return cls(block, wide.scale, wide.size, *in_pieces(reduce, len(block.y), block.X[0].size))

    def fitted(self, point: Array) -> Array:
        return times(self.gram, point)

    def measure(self, point: Array, fitted: Array, tasks: Any) -> tuple[Array, Array]:
        gradient = fitted[tasks] - self.target[tasks]
        return (1 + (point[tasks] * (gradient - self.target[tasks])).sum(axis=1)) / 2, gradient

    def advance(self, step: Step, solve: Solve) -> Landing:
        gram = self.gram[step.tasks]
        point, n_steps, singular = solve(Gram(gram))
        return Landing(point, times(gram, point), n_steps, singular, xp.zeros_like(singular))


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]
