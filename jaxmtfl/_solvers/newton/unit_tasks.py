"""The tasks of a block with columns and targets of length 1, so that tolerances are relative.

Each kind of loss says here how it is measured, and how it takes a step on a working set. Arrays
begin with the task, and `tasks` indexes some of them.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxmtfl._numerics import divide, root_mean_square, times
from jaxmtfl._programs.arrays import inner_products, possibly, xp
from jaxmtfl._programs.batching import in_pieces
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.newton.faces import Columns, Gram, curvature_of
from jaxmtfl._solvers.newton.unit_columns import UnitColumns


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
    good_enough: Array  # the violation at which a step may end


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeastSquares:
    """Half the squared residual. One step on a working set is exact."""

    block: Block
    columns: UnitColumns
    size: Array  # (t, 1), the length of the targets
    target: Array

    is_exact: ClassVar[bool] = True

    @classmethod
    def of(cls, block: Block, gathers: bool = True) -> "LeastSquares":
        """Scale the tasks of a block."""
        size = root_mean_square(block.y, block.weight)[:, None]
        columns = UnitColumns.weighted(block)
        target = xp.sqrt(block.weight) * divide(block.y, size)
        return cls(block, columns.for_gathers() if gathers else columns, size, target)

    @property
    def scale(self) -> Array:
        """`(t, d)` one over each column's length, or 0."""
        return self.columns.scale

    @property
    def max_rank(self) -> Array:
        """A bound on the rank of each task's columns."""
        return self.block.max_rank

    def fitted(self, point: Array) -> Array:
        """The linear image of a point from which `measure` works."""
        return xp.sqrt(self.block.weight) * self.block.forward(point * self.scale)

    def value(self, fitted: Array, tasks: Any) -> Array:
        """The loss."""
        return xp.square(self.slope(fitted, tasks)).sum(axis=-1) / 2

    def slope(self, fitted: Array, tasks: Any) -> Array:
        """Its gradient in the fitted values."""
        return fitted - self.target[tasks]

    def measure(self, point: Array, fitted: Array, tasks: Any) -> tuple[Array, Array]:
        """The loss and its gradient."""
        slope = xp.sqrt(self.block.weight[tasks]) * self.slope(fitted[tasks], tasks)
        gradient = self.block.backward(slope, tasks) * self.scale[tasks]
        return self.value(fitted[tasks], tasks), gradient

    def model(self, step: Step) -> tuple[Gram | Columns, Array]:
        """The curvature on a working set, and the matrices that give its fitted values."""
        columns = self.columns.take(step.tasks, step.chosen)
        return curvature_of(columns), columns

    def land(self, step: Step, columns: Array, aim: Array) -> tuple[Array, Array]:
        """Where a step to the model's minimum ends, and whether the classes separate."""
        return aim, xp.zeros(len(aim), bool)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NarrowSquares(LeastSquares):
    """Least squares on so few features that all are in the working set.

    The samples are not needed again: `target` and the fitted values are held by their
    correlations with the columns.
    """

    gram: Array

    @classmethod
    def of(cls, block: Block, gathers: bool = False) -> "NarrowSquares":
        """Scale the tasks of a block, and reduce them to their Gram matrices."""
        wide, root = LeastSquares.of(block, gathers), xp.sqrt(block.weight)
        is_centred = possibly(block.mean != 0)

        def reduce(tasks: Any) -> tuple[Array, Array]:
            X = block.X if len(block.X) == 1 else block.X[tasks]
            columns = (X - block.mean[tasks, None] if is_centred else X) * root[tasks, :, None]
            scale = wide.scale[tasks]
            if X.dtype != "float64":  # whose range has room for the products
                columns, scale = columns * scale[:, None], xp.ones_like(scale)
            gram = inner_products(columns) * scale[:, None] * scale[..., None]
            return times(columns.mT, wide.target[tasks]) * scale, gram

        target, gram = in_pieces(reduce, len(block.y), block.X[0].size)
        return cls(block, wide.columns, wide.size, target, gram)

    def fitted(self, point: Array) -> Array:
        return times(self.gram, point)

    def measure(self, point: Array, fitted: Array, tasks: Any) -> tuple[Array, Array]:
        gradient = fitted[tasks] - self.target[tasks]
        return (1 + (point[tasks] * (gradient - self.target[tasks])).sum(axis=1)) / 2, gradient

    def model(self, step: Step) -> tuple[Gram | Columns, Array]:
        gram = self.gram[step.tasks]
        return Gram(gram), gram
