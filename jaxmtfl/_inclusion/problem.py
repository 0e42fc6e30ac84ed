"""Tasks as the fit sees them: each y and each column of each task has length 1.

Arrays with one row a task, `(m, ...)`, list the tasks block by block.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._programs.arrays import xp
from jaxmtfl._tasks.container import Group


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
        return self.root * (weights @ self.X.mT - (weights * self.mean).sum(-1, keepdims=True))

    def backward(self, residual: Array) -> Array:
        """`(g, k, d)` the products of each task's columns with its `(g, k, n)` residual."""
        residual = residual * self.root
        return self.scale * (residual @ self.X - residual.sum(-1, keepdims=True) * self.mean)


Blocks = tuple[Block, ...]


class Units(NamedTuple):
    """The way back from a block to the user's units."""

    x_mean: Array  # (g, k, d)
    y_mean: Array  # (g, k)
    weight: Array  # (g, k, d) what a weight of 1 stands for
    noise: Array  # (g, k) and a noise level of 1
    valid: Array  # (g, k)


def standardise(group: Group, fit_intercept: bool) -> tuple[Block, Units]:
    """Weight, centre and scale a group. A task with invalid input says nothing."""
    X = group.X if fit_intercept else group.features
    y = group.y if group.offset is None else group.y - group.offset
    weight = xp.where(xp.isnan(group.y), 0, group.weight)
    total = weight.sum(-1)
    valid = ((xp.isfinite(y) | xp.isnan(group.y)) & (group.weight >= 0)).all(-1)
    valid &= xp.isfinite(X).all((1, 2))[:, None] & xp.isfinite(total) & (total > 0)
    total = xp.where(valid, total, 0)
    share = divide(weight, total[..., None])

    # Once for each design, which keeps the squares in range and the means small.
    X, x_shift, x_size = _standardised(X, share.mean(1, keepdims=True), fit_intercept)
    mean, spread = _moments(X, share, fit_intercept)

    y, y_shift, y_size = _standardised(y[..., None], share[:, :, None], fit_intercept)
    y_mean, y_spread = _moments(y, share[:, :, None], fit_intercept)
    y = divide(y - y_mean, y_spread)[..., 0]
    y_mean, y_std = (y_shift + y_size * y_mean)[..., 0, 0], (y_size * y_spread)[..., 0, 0]

    n_free = xp.where(y_std > 0, xp.maximum(total - int(fit_intercept), 0), 0)
    speaks, root = n_free[..., None] > 0, xp.sqrt(share)
    scale = xp.where(speaks, divide(1, spread), 0)
    x_mean = x_shift + x_size * mean
    if fit_intercept and group.origin is not None:
        x_mean = x_mean + group.origin[:, None]
    weight_unit = divide(y_std[..., None], x_size) * scale
    return (
        Block(X, xp.where(speaks, root * y, 0), root, mean, scale, n_free),
        Units(x_mean, y_mean, weight_unit, y_std * xp.sqrt(total), valid),
    )


def joined(parts: Iterable[Array]) -> Array:
    """One `(g, k, ...)` array a block as `(m, ...)`."""
    return xp.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])


def parted(per_task: Array, blocks: Blocks) -> Iterator[Array]:
    """Undo `joined`."""
    ends = np.cumsum([block.n_free.size for block in blocks])
    for block, end in zip(blocks, ends, strict=True):
        part = per_task[end - block.n_free.size : end]
        yield part.reshape(*block.n_free.shape, *per_task.shape[1:])


def degrees_of_freedom(blocks: Blocks) -> Array:
    """`(m,)` each task's samples, less one for an intercept; 0 if it says nothing."""
    return joined(block.n_free for block in blocks)


def _standardised(columns: Array, share: Array, centre: bool) -> tuple[Array, Array, Array]:
    """`(..., n, d)` columns with a mean square of 1, and the shift and size taken out."""
    counted = share.mT > 0
    columns = xp.where(counted, columns, 0)
    shift = share @ columns if centre else xp.zeros_like(columns[..., :1, :])
    columns -= shift
    columns *= counted.astype(columns.dtype)
    largest = xp.maximum(columns.max(-2, keepdims=True), -columns.min(-2, keepdims=True))
    columns /= xp.where(largest > 0, largest, 1)
    size = xp.sqrt(share @ columns**2)
    columns *= divide(1, size)
    return columns, shift, largest * size


def _moments(columns: Array, share: Array, centre: bool) -> tuple[Array, Array]:
    """The columns' mean and spread under each row of `share`; the spread of a constant is 0."""
    square = share @ columns**2
    mean = share @ columns if centre else xp.zeros_like(square)
    varies = square - mean**2 > epsilon(square) ** 0.6 * square  # long sums round much
    return mean, xp.sqrt(xp.where(varies, square - mean**2, 0))
