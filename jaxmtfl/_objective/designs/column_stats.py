"""The means and norms of columns, to full precision whatever their units.

The variance `Σ a x² - (Σ a x)²` takes one pass, but cancels if a column is far from 0. Such columns
are shifted first, or measured in two passes.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, possibly, xp
from jaxmtfl._backend.batch import update_where
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.loops import branch
from jaxmtfl._backend.threads import in_shares
from jaxmtfl._numerics import centred, count, epsilon, root_mean_square, sqrt
from jaxmtfl._objective.designs.base import Dense

_CACHED_ENTRIES = 2**16  # the host squares this many at a time


def measure(X: Array, weight: Array, centre: bool) -> tuple[Dense, Array]:
    """The design of `(g, n, d)` matrices under `(t, n)` weights, and the means that come off."""
    root, max_rank = sqrt(weight), count(weight > 0, axis=1) - int(centre)
    if len(X) == len(weight) and not on_host():  # XLA fuses the two passes, and compiles less
        columns, mean = centred(X.mT, weight[:, None]) if centre else (X.mT, xp.zeros_like(X[:, 0]))
        return Dense(
            columns.mT, None, root_mean_square(columns, weight[:, None]), root, max_rank
        ), mean

    mean, norm, inexact = _moments(X, weight, centre)
    plain = X, xp.zeros_like(X[:, 0]), mean, norm
    careful = partial(_without_cancellation, X, weight, centre, mean, norm, inexact)
    X, shift, mean, norm = branch(inexact.any(), careful, lambda: plain)
    return Dense(X, mean if centre else None, norm, root, max_rank), mean + shift


def _without_cancellation(
    X: Array, weight: Array, centre: bool, mean: Array, norm: Array, inexact: Array
) -> tuple[Array, Array, Array, Array]:
    """X less a shift, that shift, and the means and norms that are left."""
    shift = xp.zeros_like(X[:, 0])
    if centre:
        heaviest = weight.reshape(len(X), -1, X.shape[1]).sum(axis=1).argmax(axis=1)
        anchor = X[xp.arange(len(X)), heaviest]
        middle = mean.reshape(len(X), -1, X.shape[2]).mean(axis=1)
        # Measured from a real value, a constant column is 0 to the last bit.
        near = xp.abs(anchor - middle) <= epsilon(X) ** 0.5 * xp.abs(middle)
        shift = constant(xp.where(near, anchor, middle))
        X = X - shift[:, None]
        mean, norm, inexact = _moments(X, weight, centre)
    fixed_X, fixed_weight = constant((X, weight))

    def in_two_passes(tasks: Any) -> Array:
        columns = fixed_X[tasks if len(X) > 1 else 0 * tasks].mT
        shares = fixed_weight[tasks][..., None, :]
        return root_mean_square(centred(columns, shares)[0] if centre else columns, shares)

    exact = update_where(inexact.any(axis=1), in_two_passes, constant(norm), X[0].size)
    return X, shift, mean, xp.where(inexact, exact, norm)


def _moments(X: Array, weight: Array, centre: bool) -> tuple[Array, Array, Array]:
    """Means and norms from plain sums, and where those lose too many digits or leave the range."""
    shares, shape = weight.reshape(len(X), -1, X.shape[1]), (len(weight), X.shape[2])
    if shares.shape[1] > 1 and not possibly(shares != shares[:, :1]):
        shares = shares[:, :1]
    mean, square = (sums.reshape(-1, shape[1]) for sums in _sums(X, shares, centre))
    variance = square - xp.square(mean)
    sound = (variance >= epsilon(X) ** 0.25 * square) & xp.isfinite(square)
    if X.dtype != np.float64:  # whose range has room for the squares
        sound &= square > 1e-25
    found = mean, sqrt(xp.where(sound, variance, 0)), ~sound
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
