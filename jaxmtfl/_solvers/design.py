"""Tasks as the solvers see them, and the products and gathers on them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._programs.arrays import on_host, xp
from jaxmtfl._programs.batching import each, take
from jaxmtfl._programs.buckets import bucket, padded

T = TypeVar("T")

_MAX_PADDED_ENTRIES = 2**23  # a larger design is compiled for its own shape, and not copied


class Block(NamedTuple):
    """t tasks of one length on g designs: all on one, or each on its own.

    Each task's `mean` comes off the products, so that a shared X is never copied for each task.
    """

    X: Array  # (g, n, d)
    mean: Array  # (t, d), 0 without an intercept
    norm: Array  # (t, d), root mean square of a centred column; 0 if it cannot be selected
    y: Array  # (t, n)
    weight: Array  # (t, n), each row sums to 1
    offset: Array | None  # (t, n), unless the loss let it come off y
    max_rank: Array  # (t,), a bound on the rank of the centred design

    def forward(self, weights: Array) -> Array:
        """`(t, n)` centred X times `(t, d)` weights."""
        product = xp.matmul(weights.reshape(len(self.X), -1, weights.shape[-1]), self.X.mT)
        return product.reshape(self.y.shape) - (self.mean * weights).sum(axis=-1, keepdims=True)

    def backward(self, values: Array, tasks: Any = slice(None)) -> Array:
        """The transpose of `forward`, for all tasks or for some."""
        if len(self.X) > 1 and not isinstance(tasks, slice):
            product = xp.stack(
                [row @ self.X[task] for task, row in zip(tasks, values, strict=True)]
            )
        else:
            product = values.reshape(len(self.X), -1, values.shape[-1]) @ self.X
        return product.reshape(len(values), -1) - self.mean[tasks] * values.sum(-1, keepdims=True)

    def columns(self, tasks: Array, chosen: Array) -> Array:
        """`(tasks, n, k)` centred columns, for a row of k `chosen` features for each task."""
        pairs = zip(tasks // (len(self.y) // len(self.X)), chosen, strict=True)
        gathered = xp.stack(
            [self.X[design].take(row, axis=1, mode="clip") for design, row in pairs]
        )
        return gathered - self.mean[tasks[:, None], chosen][:, None]

    def task(self, index: Any) -> "Block":
        """One task, without the leading axes."""
        X = self.X[0 if len(self.X) == 1 else index]
        return Block(X, *take(self[1:], index))

    def unit_columns(self, chosen: Any = slice(None)) -> Array:
        """`(n, chosen)` one task's columns: centred, weighted, and of length 1 or 0."""
        centred = self.X[:, chosen] - self.mean[chosen][None]
        return sqrt(self.weight)[:, None] * (centred * divide(1, self.norm[chosen])[None])

    def padded(self, n_tasks: int, n_rows: int, n_features: int) -> "Block":
        """The block with empty tasks, rows of weight 0 and columns of zeros added."""
        by_feature, by_row = (n_tasks, n_features), (n_tasks, n_rows)
        return Block(
            padded(self.X, (1 if len(self.X) == 1 else n_tasks, n_rows, n_features)),
            padded(self.mean, by_feature),
            padded(self.norm, by_feature),
            padded(self.y, by_row),
            padded(self.weight, by_row),
            None if self.offset is None else padded(self.offset, by_row),
            padded(self.max_rank, (n_tasks,)),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """All tasks, prepared. Per-task arrays have the tasks first: weights are `(m, d)` here."""

    blocks: tuple[Block, ...]
    members: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # of each block

    @property
    def norm(self) -> Array:
        """`(m, d)` the root mean square of each centred column."""
        return self.join([block.norm for block in self.blocks])

    @property
    def shape(self) -> tuple[int, int]:
        """That of the weights."""
        return sum(map(len, self.members)), self.blocks[0].X.shape[-1]

    def split(self, per_task: T) -> list[T]:
        """Each block's share of arrays that begin with the task."""
        if len(self.members) == 1:
            return [per_task]
        return [take(per_task, np.array(tasks)) for tasks in self.members]

    def join(self, per_block: Sequence[T]) -> T:
        """Undo `split`."""
        if len(per_block) == 1:
            return per_block[0]
        order = np.argsort(list(itertools.chain(*self.members)))
        return jax.tree.map(lambda *parts: xp.concatenate(parts)[order], *per_block)

    def forward(self, weights: Array) -> list[Array]:
        """Each block's centred X times `(m, d)` weights."""
        return list(map(Block.forward, self.blocks, self.split(weights)))

    def backward(self, values: list[Array]) -> Array:
        """The transpose of `forward`."""
        return self.join(list(map(Block.backward, self.blocks, values)))

    def restricted(self, chosen: Array) -> "Design":
        """The design on some of its features."""

        def cut(block: Block) -> Block:
            X, mean, norm = (array.take(chosen, axis=-1, mode="clip") for array in block[:3])
            return block._replace(X=X, mean=mean, norm=norm)

        return replace(self, blocks=tuple(map(cut, self.blocks)))

    def rounded(self) -> "Design":
        """On the host, the design padded to a round shape, unless that would be a large copy."""
        if not on_host() or sum(block.X.size for block in self.blocks) > _MAX_PADDED_ENTRIES:
            return self
        n_features = bucket(self.shape[1], smallest=32)
        blocks = (b.padded(len(b.y), bucket(b.y.shape[1], 32), n_features) for b in self.blocks)
        return replace(self, blocks=tuple(blocks))

    def map_tasks(self, function: Callable[..., T], *per_task: Array) -> T:
        """Apply `function(task, *its slices of per_task)` to each task."""

        def on_task(X: Array, own: tuple, *slices: Array) -> T:
            return function(Block(X, *own), *slices)

        # Recomputing in a backward pass spares it a copy of the design for each task.
        run = on_task if on_host() else jax.checkpoint(on_task)

        def on_block(block: Block, arrays: tuple[Array, ...]) -> T:
            if len(block.X) == 1:
                return each(lambda *rest: run(block.X[0], *rest), block[1:], *arrays)
            return each(run, block.X, block[1:], *arrays)

        return self.join(list(map(on_block, self.blocks, self.split(per_task))))
