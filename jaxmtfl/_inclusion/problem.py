"""Tasks as the fit sees them: each y and each column of each task has length 1."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.host import namespace
from jaxmtfl._tasks.container import Group

_ROUNDING = 64  # a difference of sums of squares is noise below this many rounding units
_SMALL_DESIGN = 2**17  # entries; below it, compiling costs far more than coarse padding does


class Block(NamedTuple):
    """g designs with k tasks on each. A task's column is `root * (X - mean) * scale`."""

    X: Array  # (g, n, d), standardised over all its tasks' rows
    y: Array  # (g, k, n)
    root: Array  # (g, k, n) roots of the sample weights, which sum to 1
    mean: Array  # (g, k, d)
    scale: Array  # (g, k, d), 0 where the column says nothing about the task
    n_free: Array  # (g, k) degrees of freedom, 0 for a task that says nothing

    def forward(self, weights: Array) -> Array:
        """`(g, k, n)` predictions from `(g, k, d)` weights."""
        weights = weights * self.scale
        shift = (weights * self.mean).sum(-1, keepdims=True)
        return self.root * (jnp.einsum("gkd,gnd->gkn", weights, self.X) - shift)

    def backward(self, residual: Array) -> Array:
        """`(g, k, d)` the products of each task's columns with its `(g, k, n)` residual."""
        residual = residual * self.root
        shift = residual.sum(-1, keepdims=True) * self.mean
        return self.scale * (jnp.einsum("gkn,gnd->gkd", residual, self.X) - shift)


Blocks = tuple[Block, ...]


class Units(NamedTuple):
    """The way back from a block to the user's units."""

    x_mean: Array  # (g, k, d)
    y_mean: Array  # (g, k)
    weight: Array  # (g, k, d) what a weight of 1 stands for
    noise: Array  # (g, k) and a noise level of 1
    valid: Array  # (g, k)


def standardise(group: Group, fit_intercept: bool) -> tuple[Block, Units]:
    """Weight, centre and scale a group, in NumPy if it can be. Invalid input leaves no signal."""
    xp = namespace(group)
    X = group.X if fit_intercept else group.features
    y = group.y if group.offset is None else group.y - group.offset
    weight = xp.where(xp.isnan(group.y), 0, group.weight)
    y = xp.where(weight == 0, 0, y)
    total = weight.sum(-1)
    valid = (xp.isfinite(y) & (weight >= 0)).all(-1) & xp.isfinite(total) & (total > 0)
    valid &= xp.isfinite(X).all((1, 2))[:, None]
    y, total = xp.where(valid[..., None], y, 0), xp.where(valid, total, 1)
    share = xp.where(valid[..., None], weight, 0) / total[..., None]

    # Once for each design, which keeps the squares in range and the means small.
    pooled = share.mean(1, keepdims=True)
    X = xp.where(pooled.swapaxes(1, 2) > 0, X, 0)
    X, x_shift, x_size = _standardised(X, pooled, fit_intercept)
    mean, spread = _moments(X, share, fit_intercept)

    task_share = share[:, :, None]
    y, y_shift, y_size = _standardised(y[..., None], task_share, fit_intercept)
    y_mean, y_spread = _moments(y, task_share, fit_intercept)
    y = (y - y_mean) * _inverse(y_spread)
    y_mean, y_std = (y_shift + y_size * y_mean)[..., 0, 0], (y_size * y_spread)[..., 0, 0]

    n_free = xp.where(y_std > 0, xp.maximum(total - int(fit_intercept), 0), 0)
    scale = xp.where(n_free[..., None] > 0, _inverse(spread), 0)
    root = xp.sqrt(share)
    x_mean = x_shift + x_size * mean
    if fit_intercept and group.origin is not None:
        x_mean = x_mean + group.origin[:, None]
    weight_unit = y_std[..., None] * _inverse(x_size) * scale
    return (
        Block(X, xp.where(n_free[..., None] > 0, root * y[..., 0], 0), root, mean, scale, n_free),
        Units(x_mean, y_mean, weight_unit, y_std * xp.sqrt(total), valid),
    )


def pad(blocks: Blocks) -> Blocks:
    """Round the sizes up to buckets, with tasks, rows and columns that say nothing."""
    per_doubling = 2 if sum(block.X.size for block in blocks) <= _SMALL_DESIGN else 8

    def pad_block(block: Block) -> Block:
        g, k = (bucket(size, 1, per_doubling) for size in block.n_free.shape)
        n, d = (bucket(size, 16, per_doubling) for size in block.X.shape[1:])
        shapes = (g, n, d), (g, k, n), (g, k, n), (g, k, d), (g, k, d), (g, k)
        return Block(*map(padded, block, shapes))

    return tuple(map(pad_block, blocks))


def joined(parts: Sequence[Array]) -> Array:
    """One `(g, k, ...)` array a block as `(m, ...)`, in the blocks' order of tasks."""
    return namespace(parts).concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])


def parted(per_task: Array, blocks: Blocks) -> Iterator[Array]:
    """Undo `joined`."""
    ends = np.cumsum([block.n_free.size for block in blocks])
    for block, end in zip(blocks, ends, strict=True):
        part = per_task[end - block.n_free.size : end]
        yield part.reshape(*block.n_free.shape, *per_task.shape[1:])


def excess(larger: Any, smaller: Any) -> Any:
    """The difference of two sums of squares, less what rounding may have added; at least 0."""
    xp = namespace(larger, smaller)
    return xp.maximum(larger * (1 - _ROUNDING * float(np.finfo(larger.dtype).eps)) - smaller, 0)


def _standardised(columns: Any, share: Any, centre: bool) -> tuple[Any, Any, Any]:
    """`(..., n, d)` columns with a mean square of 1, and the shift and size taken out."""
    xp = namespace(columns, share)
    shift = share @ columns / _or_one(share.sum(-1, keepdims=True))
    shift = shift if centre else xp.zeros_like(shift)
    columns = xp.where(share.swapaxes(-1, -2) > 0, columns - shift, 0)
    largest = _or_one(xp.abs(columns).max(-2, keepdims=True))
    columns /= largest
    size = _or_one(xp.sqrt(share @ columns**2))
    columns /= size
    return columns, shift, largest * size


def _moments(columns: Any, share: Any, centre: bool) -> tuple[Any, Any]:
    """The columns' mean and spread under each row of `share`; the spread of a constant is 0."""
    xp = namespace(columns, share)
    square = share @ columns**2
    mean = share @ columns if centre else xp.zeros_like(square)
    # Long sums round more than `excess` allows for.
    varies = square - mean**2 > float(np.finfo(square.dtype).eps) ** 0.6 * square
    return mean, xp.sqrt(xp.where(varies, square - mean**2, 0))


def _or_one(value: Any) -> Any:
    return namespace(value).where(value == 0, 1, value)


def _inverse(value: Any) -> Any:
    return namespace(value).where(value == 0, 0, 1 / _or_one(value))
