"""The tasks of a block with columns and targets of length 1, so that tolerances are relative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import divide
from jaxmtfl._programs.batching import each
from jaxmtfl._solvers.design import Block, root_mean_square


class UnitTasks(NamedTuple):
    """Least-squares problems, one a task. Arrays other than the block's begin with the task.

    With Gram matrices the samples are not needed again. `target` and every residual are then
    held by their correlations with the columns.
    """

    block: Block  # shifted; one design or a stack
    max_rank: Array  # (t,)
    y_norm: Array  # (t, 1)
    target: Array
    gram: Array | None  # (t, d, d)

    @classmethod
    def of(cls, block: Block, with_gram: bool) -> "UnitTasks":
        """Scale the tasks of a block."""
        block = block.shifted()
        y, weight = _by_task(block.y), _by_task(block.weight)
        y_norm = jax.vmap(root_mean_square)(y, weight)[:, None]
        target = jnp.sqrt(weight) * divide(y, y_norm)
        if not with_gram:
            return cls(block, block.max_rank.ravel(), y_norm, target, None)

        def reduce(index: Array, target: Array) -> tuple[Array, Array]:
            columns = block.task(index).unit_columns()
            # With the transpose made, XLA takes a faster kernel for the product.
            return target @ columns, jax.lax.optimization_barrier(columns.T) @ columns

        return cls(block, block.max_rank.ravel(), y_norm, *each(reduce, jnp.arange(len(y)), target))

    @property
    def norm(self) -> Array:
        """`(t, d)` the lengths that the columns had."""
        return _by_task(self.block.norm)

    def residual(self, point: Array) -> Array:
        """Every task's residual at `(t, d)` weights."""
        if self.gram is not None:
            return self.target - (self.gram * point[:, None]).sum(axis=2)
        weights = divide(point, self.norm).reshape(self.block.norm.shape)
        return self.target - _by_task(jnp.sqrt(self.block.weight) * self.block.forward(weights))

    def value_and_gradient(self, point: Array, residual: Array) -> tuple[Array, Array]:
        """Half of each task's squared residual, and its gradient."""
        if self.gram is not None:
            return (1 - (point * (self.target + residual)).sum(axis=1)) / 2, -residual
        weighted = jnp.sqrt(self.block.weight) * residual.reshape(self.block.y.shape)
        gradient = -divide(_by_task(self.block.backward(weighted)), self.norm)
        return jnp.square(residual).sum(axis=1) / 2, gradient

    def restricted(self, index: Array, columns: Array | slice) -> tuple[Array, Array]:
        """One task's Gram matrix on some columns, and what each takes off its residual."""
        if self.gram is not None:
            return self.gram[index], self.gram[index]
        chosen = self.block.task(index).unit_columns(columns).T
        return chosen @ chosen.T, chosen


def _by_task(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])
