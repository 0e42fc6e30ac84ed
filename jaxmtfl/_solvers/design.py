"""Tasks as the solvers see them, and the products and gathers on them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._programs.arrays import on_host, possibly, xp
from jaxmtfl._programs.batching import each, take
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.threads import in_shares

T = TypeVar("T")

_MAX_COPIED_ENTRIES = 2**23  # a larger design is never copied to be padded or transposed
_GATHERED_A_TASK = 1024  # about the columns that the rounds of a fit read for each task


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
        stacked = weights.reshape(len(self.X), -1, weights.shape[-1])
        # NumPy's einsum uses no BLAS, and XLA would carry the transpose out.
        product = stacked @ self.X.mT if on_host() else xp.einsum("gkd,gnd->gkn", stacked, self.X)
        return product.reshape(self.y.shape) - (self.mean * weights).sum(axis=-1, keepdims=True)

    def backward(self, values: Array, tasks: Any = slice(None)) -> Array:
        """The transpose of `forward`, for all tasks or for some."""
        if on_host():
            product = _host_products(self.X, values, tasks)
        else:
            product = values.reshape(len(self.X), -1, values.shape[-1]) @ self.X
        product = product.reshape(len(values), -1)
        return product - self.mean[tasks] * values.sum(axis=-1, keepdims=True)

    def columns(self, tasks: Array, chosen: Array, by_column: Array | None = None) -> Array:
        """`(tasks, n, k)` centred columns, for a row of k `chosen` features for each task.

        They come several times faster from `by_column`, the result of `transposed`.
        """
        designs, mean = tasks // (len(self.y) // len(self.X)), self.mean[tasks[:, None], chosen]
        if by_column is not None:
            gathered = by_column[designs[:, None], chosen].mT
        else:
            pairs = zip(designs, chosen, strict=True)
            gathered = xp.stack(
                [self.X[design].take(row, axis=1, mode="clip") for design, row in pairs]
            )
        if possibly(mean != 0):
            gathered -= mean[:, None]
        return gathered

    def transposed(self) -> Array | None:
        """On the host, a `(g, d, n)` copy of X if the gathers that are likely would repay it."""
        n_designs, n_rows, n_features = self.X.shape
        repays = n_features <= _GATHERED_A_TASK * len(self.y) // n_designs
        if not on_host() or not repays or self.X.size > _MAX_COPIED_ENTRIES:
            return None
        copy: Any = np.empty((n_designs, n_features, n_rows), self.X.dtype)

        def fill(share: slice) -> None:
            for first in range(share.start, share.stop, 64):  # in strips that stay in the cache
                strip = slice(first, min(first + 64, share.stop))
                copy[:, strip] = self.X[..., strip].mT

        in_shares(fill, n_features, 2 * self.X.size)
        return copy

    def task(self, index: Any) -> "Block":
        """One task, without the leading axes."""
        X = self.X[0 if len(self.X) == 1 else index]
        return Block(X, *take(self[1:], index))

    def unit_columns(self, chosen: Any = slice(None)) -> Array:
        """`(n, chosen)` one task's columns: centred, weighted, and of length 1 or 0."""
        centred = self.X[:, chosen] - self.mean[chosen][None]
        return sqrt(self.weight)[:, None] * (centred * divide(1, self.norm[chosen])[None])

    def padded(self, n_rows: int, n_features: int) -> "Block":
        """The block with rows of weight 0 and columns of zeros added."""
        by_feature, by_row = (len(self.y), n_features), (len(self.y), n_rows)
        return self._replace(
            X=padded(self.X, (len(self.X), n_rows, n_features)),
            mean=padded(self.mean, by_feature),
            norm=padded(self.norm, by_feature),
            y=padded(self.y, by_row),
            weight=padded(self.weight, by_row),
            offset=None if self.offset is None else padded(self.offset, by_row),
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
        size = sum(block.X.size for block in self.blocks)
        if not on_host() or size > _MAX_COPIED_ENTRIES:
            return self
        # The larger the design, the more its padding costs beside a compilation.
        rounded = partial(bucket, smallest=32, per_doubling=2 if size < 2**18 else 4)
        blocks = (b.padded(rounded(b.y.shape[1]), rounded(self.shape[1])) for b in self.blocks)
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


def _host_products(X: Any, values: Any, tasks: Any) -> Any:
    """Each row of `values` times its task's design, on all cores if the work is large."""
    product, n_entries = np.empty((len(values), X.shape[2]), X.dtype), len(values) * X[0].size

    def of_features(share: slice) -> None:
        np.matmul(values, X[0, :, share], out=product[:, share])

    def of_tasks(share: slice) -> None:
        if isinstance(tasks, slice):
            np.matmul(values[share, None], X[share], out=product[share, None])
            return
        for row in range(share.start, share.stop):
            np.matmul(values[row], X[tasks[row]], out=product[row])

    if len(X) == 1:
        in_shares(of_features, X.shape[2], n_entries // 4)
    else:
        in_shares(of_tasks, len(values), n_entries)
    return product
