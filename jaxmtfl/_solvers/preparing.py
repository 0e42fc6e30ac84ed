"""From the user's tasks to a `Design`: weights that sum to 1, and measured, centred columns."""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._losses import Loss
from jaxmtfl._numerics import count, divide, epsilon, root_mean_square, sqrt
from jaxmtfl._programs.arrays import constant, on_host, possibly, xp
from jaxmtfl._programs.batching import update_where
from jaxmtfl._programs.threads import in_shares
from jaxmtfl._solvers.design import Block, Design
from jaxmtfl._tasks.container import Group, Tasks

_CACHED_ENTRIES = 2**16  # the host squares this many at a time


class Prepared(NamedTuple):
    """A design, and what takes its answers back to the user's coordinates."""

    design: Design
    x_mean: Array  # (m, d)
    y_mean: Array  # (m,), what came off y
    n_samples: Array  # (m,)
    valid: Array

    def intercept(self, weights: Array, level: Array | float = 0) -> Array:
        """The intercepts of models that predict `y_mean + level` at each task's mean features."""
        return self.y_mean + level - (self.x_mean * weights).sum(axis=-1)


def prepare(tasks: Tasks, loss: Loss, fit_intercept: bool, excluded: Array) -> Prepared:
    """Measure and centre the tasks. `excluded` columns get norm 0, so are never selected."""
    blocks, summaries = zip(
        *(_prepare_block(group, loss, fit_intercept, excluded) for group in tasks._groups),
        strict=True,
    )
    design = Design(blocks, tasks._packing.members)
    x_mean, y_mean, n_samples, valid = design.join(summaries)
    return Prepared(design, x_mean, y_mean, n_samples, valid.all())


def _prepare_block(
    group: Group, loss: Loss, centre: bool, excluded: Array
) -> tuple[Block, tuple[Array, ...]]:
    def by_task(array: Array) -> Array:
        return array.reshape(-1, array.shape[-1])

    y, weight = by_task(group.y), by_task(group.weight)
    valid = (weight >= 0).all(axis=1)
    weight = xp.where(xp.isnan(y), 0, weight)
    y, total = xp.where(xp.isnan(y), 0, y), weight.sum(axis=1)
    if loss.classifies:
        valid &= ((y >= 0) & (y <= 1)).all(axis=1)
    weight = divide(weight, total[:, None])

    offset = None if group.offset is None else xp.where(weight > 0, by_task(group.offset), 0)
    y_mean = xp.zeros_like(total)
    if offset is not None:
        valid &= xp.isfinite(offset).all(axis=1)
        if loss.of_residual:
            y, offset = y - offset, None
    if centre and loss.of_residual:
        y_mean = _mean(y, weight)
        y = y - y_mean[:, None]
        y = y - (weight * y).sum(axis=1, keepdims=True)  # what rounding left of a large mean

    X, origin = (group.X, group.origin) if centre else (group.features, None)
    X, shift, mean, norm = _measure(X, weight, centre)
    x_mean = mean + (shift if origin is None else shift + origin)
    valid &= xp.isfinite(norm).all(axis=1) & xp.isfinite(y).all(axis=1) & xp.isfinite(total)
    max_rank = count(weight > 0, axis=1) - int(centre)
    block = Block(X, mean, xp.where(excluded[None], 0, norm), y, weight, offset, max_rank)
    return block, (x_mean, y_mean, total, valid & (total > 0))


def _measure(X: Array, weight: Array, centre: bool) -> tuple[Array, Array, Array, Array]:
    """X, less a `(g, d)` shift if columns are far from 0; the shift; the means and the norms."""
    shift = xp.zeros_like(X[:, 0])
    mean, norm, doubtful = _moments(X, weight, centre)
    if centre and possibly(doubtful):
        heaviest = weight.reshape(len(X), -1, X.shape[1]).sum(axis=1).argmax(axis=1)
        anchor = X[xp.arange(len(X)), heaviest]
        middle = mean.reshape(len(X), -1, X.shape[2]).mean(axis=1)
        # Measured from a real value, a constant column is 0 to the last bit.
        near = xp.abs(anchor - middle) <= epsilon(X) ** 0.5 * xp.abs(middle)
        shift = constant(xp.where(near, anchor, middle))
        X = X - shift[:, None]
        mean, norm, doubtful = _moments(X, weight, centre)

    fixed_X, fixed_weight = constant((X, weight))

    def exactly(task: Array) -> Array:
        columns, shares = fixed_X[0 if len(X) == 1 else task].T, fixed_weight[task][None]
        if centre:
            columns = columns - _mean(columns, shares)[:, None]
        return root_mean_square(columns, shares)

    exact = update_where(doubtful.any(axis=1), exactly, constant(norm))
    return X, shift, mean, xp.where(doubtful, exact, norm)


def _moments(X: Array, weight: Array, centre: bool) -> tuple[Array, Array, Array]:
    """Means and norms from plain sums, and where those lose too many digits or leave the range."""
    shares, shape = weight.reshape(len(X), -1, X.shape[1]), (len(weight), X.shape[2])
    if shares.shape[1] > 1 and not possibly(
        shares != shares[:, :1]
    ):  # the tasks on a design weigh its rows alike
        shares = shares[:, :1]
    mean, square = (sums.reshape(-1, shape[1]) for sums in _sums(X, shares, centre))
    variance = square - xp.square(mean)
    sound = (variance >= epsilon(X) ** 0.25 * square) & xp.isfinite(square)
    if X.dtype != np.float64:  # whose range has room for the squares
        sound &= square > 1e-25
    norm = sqrt(xp.where(sound, variance, 0))
    found = mean, norm, ~sound
    return found if len(mean) == len(weight) else tuple(xp.broadcast_to(a, shape) for a in found)


def _sums(X: Array, shares: Array, centre: bool) -> tuple[Array, Array]:
    if not on_host() or X.size <= _CACHED_ENTRIES:
        square = shares @ xp.square(X)
        return shares @ X if centre else xp.zeros_like(square), square
    n_designs = max(_CACHED_ENTRIES // X[0].size, 1)
    n_rows = max(_CACHED_ENTRIES // X.shape[2], 8, shares.shape[1])
    starts = list(itertools.product(range(0, len(X), n_designs), range(0, X.shape[1], n_rows)))

    def of_share(some: slice) -> np.ndarray:
        sums = np.zeros((2, *shares.shape[:2], X.shape[2]), X.dtype)
        for design, row in starts[some]:
            designs, rows = slice(design, design + n_designs), slice(row, row + n_rows)
            piece, share = X[designs, rows], shares[designs, :, rows]
            sums[1, designs] += share @ np.square(piece)
            if centre:
                sums[0, designs] += share @ piece
        return sums

    total = xp.add.reduce(in_shares(of_share, len(starts), X.size // 2))
    return total[0], total[1]


def _mean(values: Array, weight: Array) -> Array:
    """Along the last axis, from a real value, so that a constant's is that constant."""
    place = xp.broadcast_to(weight.argmax(axis=1)[:, None], (len(values), 1))
    anchor = xp.take_along_axis(values, place, axis=1)
    return anchor[:, 0] + (weight * (values - anchor)).sum(axis=1)
