"""How unlikely a score is if each row's noise is drawn from the residuals themselves.

The score `Σ x_i e_i` then has the cumulant generating function `K(t) = Σ k(t x_i)`, where k is that
of the residuals. Its saddlepoint gives `w² = 2 max_t (t z - K(t))`, the likelihood ratio statistic
against exponentially tilted noise, which is z² if the noise is normal (Dey et al., 2017; Bi et al.,
2020). A column enters by a histogram of its values, and t is on a grid with the same ratio as the
bins. So one product gives K for all columns.
"""

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import bincount, xp
from jaxmtfl._numerics import divide

_RATIO = 2 ** (1 / 3)  # the grid of t then misses the maximum by at most 1.4 %
_N_SIZES = 31  # of a unit column's values, from 1 down, for each sign
_N_TILTS = 37  # from one over the largest residual up
_N_RESIDUALS = 12  # for each sign
# k(s) is taken to be quadratic below so many steps from the first tilt, and above this exponent.
_N_SMALL, _MOST_EXPONENT = 9, 64

_CENTRES = np.linspace(-1, 1, 2 * _N_RESIDUALS)
_GRID = _RATIO ** np.arange(-_N_SMALL, _N_TILTS)
# Where each bin's value times each tilt lies on the grid, and then on the negated grid.
_POSITIVE = np.maximum(_N_SMALL + np.arange(_N_TILTS) - np.arange(_N_SIZES)[:, None], 0)
_PLACES = np.concatenate([_POSITIVE, _POSITIVE[::-1] + len(_GRID)]).astype(np.int32)


def column_histograms(values: Array, shares: Array) -> Array:
    """`(..., bins)` for columns of length 1, of which each row has this share of the square."""
    size = xp.log(xp.maximum(xp.abs(values), _RATIO ** (1 - _N_SIZES))) / float(np.log(_RATIO))
    depth = xp.clip(-size, 0, _N_SIZES - 1)
    return _histogram(xp.where(values > 0, depth, 2 * _N_SIZES - 1 - depth), shares, 2 * _N_SIZES)


def variance_inflation(scores: Array, histograms: Array, noise: Array, shares: Array) -> Array:
    """`(t, d)` z² / w², or 1 if that is more, for scores with variance 1.

    `noise` is `(t, n)` with variance 1, of which each row has its `shares`.
    """
    largest, curvature = _curvature(noise, shares)
    # A negative score is a positive one of the mirrored column.
    histograms = xp.where(scores[..., None] < 0, histograms[..., ::-1], histograms)
    tilts = divide(_GRID[None, _N_SMALL:].astype(noise.dtype), largest)[:, None]
    slopes = (histograms @ curvature) * tilts  # 2 K(t) / t
    w_squared = ((2 * xp.abs(scores)[..., None] - slopes) * tilts).max(-1)
    return xp.maximum(divide(scores**2, xp.maximum(w_squared, 0)), 1)


def _curvature(noise: Array, shares: Array) -> tuple[Array, Array]:
    """`(t, 1)` the largest residual, and `(t, bins, tilts)` `2 k(s) / s²` at s = value · tilt."""
    dtype = noise.dtype
    # Each sign has a scale of its own, as one tail may be far longer than the other.
    ends = xp.maximum(xp.stack([noise.max(-1), -noise.min(-1)], axis=-1), 0.1)
    relative = noise / xp.where(noise > 0, ends[:, :1], ends[:, 1:])
    mass = _histogram((relative + 1) * (_N_RESIDUALS - 0.5), shares, 2 * _N_RESIDUALS)
    centres = _CENTRES.astype(dtype)[None]
    atoms, largest = centres * xp.where(centres > 0, ends[:, :1], ends[:, 1:]), ends.max(-1)

    grid = _GRID.astype(dtype)
    s = xp.minimum(grid[None, None] / largest[:, None, None], _MOST_EXPONENT / ends[..., None])
    s = xp.concatenate([s[:, 0], -s[:, 1]], axis=-1)
    # With mean 0 and variance 1 built in, the bins cannot disturb either.
    excess = _exp_beyond_linear(s[..., None] * atoms[:, None]) @ (mass / atoms**2)[..., None]
    curvature = 2 * xp.log1p(excess[..., 0]) / s**2
    return largest[:, None], curvature.take(_PLACES, axis=1)


def _exp_beyond_linear(x: Array) -> Array:
    """`exp(x) - 1 - x`. NumPy's expm1 is ten times slower than its exp."""
    return xp.where(xp.abs(x) < 0.03, x * x * (3 + x) / 6, xp.exp(x) - 1 - x)


def _histogram(position: Array, mass: Array, n_bins: int) -> Array:
    """Along the last axis, with each mass split between the two bins around its position."""
    lower = xp.clip(xp.floor(position), 0, n_bins - 2)
    upper_mass, batch = mass * (position - lower), position.shape[:-1]
    first = n_bins * np.arange(np.prod(batch), dtype=np.int32).reshape(*batch, 1)
    bins, size = (lower.astype(np.int32) + first).ravel(), n_bins * first.size
    counts = bincount(bins, (mass - upper_mass).ravel(), size)
    return (counts + bincount(bins + 1, upper_mass.ravel(), size)).reshape(*batch, n_bins)
