"""Standard errors that hold for skewed or heavy-tailed noise, and for a panel's correlations.

A feature with a few nonzero rows inherits their tails, so its z-score is far from normal. Its
standard error is raised until the score is as unlikely as it would be if each row's noise were
drawn from the residuals themselves.

The score `Σ x_i e_i` then has the cumulant generating function `K(t) = Σ k(t x_i)`, where k is that
of the residuals. Its saddlepoint gives `w² = 2 max_t (t z - K(t))`, the likelihood ratio statistic
against exponentially tilted noise, which is z² if the noise is normal (Dey et al., 2017; Bi et al.,
2020). A column enters by a histogram of its values, and t is on a grid with the same ratio as the
bins. So one product gives K for all columns.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import bincount, put, top_k, where_true, xp
from jaxmtfl._backend.batch import as_members
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.loops import branch, scan
from jaxmtfl._data.container import Summary
from jaxmtfl._inclusion.hyperparameters import Coupling
from jaxmtfl._inclusion.normalized_tasks import ByRow, UnitProblem
from jaxmtfl._numerics import divide, sqrt

_BY_CHANCE, _BEYOND_CHANCE = 3.1, 4.5  # standard errors of the skewness or the kurtosis
_ORDINARY = 2  # no score is brought below this, so most need no work
_N_JOINT = 6  # the features whose scores in all tasks are also judged together
# Of a correlation, times the size of its panel. Normal data would have 1 and 0; real genotypes,
# with their rare variants, need these.
_PANEL_VARIANCE, _LINKED_VARIANCE = 2.5, 20
_ENTRIES_AT_ONCE = 2**16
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


class Calibration(NamedTuple):
    """What it takes to correct a problem's scores."""

    problem: UnitProblem
    histograms: Callable[[], Array]  # (m, d, bins), which normal noise never asks the host for

    @classmethod
    def of(cls, problem: UnitProblem) -> "Calibration":
        """A trace makes the histograms here, outside its loops."""
        histograms = cache(partial(_histograms, problem))
        if not on_host() and problem.summary is None:
            histograms()
        return cls(problem, histograms)

    def strength(self, residual: ByRow) -> Array:
        """`(m,)` 0 for noise that could well be normal, up to 1 for noise that plainly is not."""
        problem, moments = self.problem, []
        if problem.summary is not None:  # sums do not show it
            return xp.zeros_like(problem.n_free)
        for noise, shares in map(_standardised, residual, problem.root):
            moments.append(((shares * noise).sum(-1), (shares * noise**2).sum(-1)))
        skewness, kurtosis = problem.prepared.join(moments)
        score = xp.maximum(xp.abs(skewness), (kurtosis - 3) / 2) * xp.sqrt(problem.n_free / 6)
        return xp.clip((score - _BY_CHANCE) / (_BEYOND_CHANCE - _BY_CHANCE), 0, 1)

    def inflation(
        self, z: Array, error: Array, residual: ByRow, strength: Array, coupling: Coupling | None
    ) -> Array:
        """`(m, d)` factors for the standard errors of z-scores, which are `(m, 1)` in `error`.

        The residual still holds the effect that is being judged. Otherwise an effect could absorb
        an outlier, and then find that the noise has none.
        """
        if self.problem.summary is not None:
            return self._of_panel(z, error, residual)

        def corrected() -> Array:
            factor = self._marginal(z, error, residual, strength)
            if coupling is None:
                return factor
            joint = self._joint(z / factor, factor, error, residual[0], coupling)
            return factor * xp.sqrt(1 + strength.max() * (joint - 1))[None]

        return branch(strength.any(), corrected, lambda: xp.ones_like(z))

    def _of_panel(self, z: Array, error: Array, residual: ByRow) -> Array:
        """For the other effects, which were taken off through the wrong correlations.

        Each error in those leaves a share of what the effects explain in every score. Errors among
        linked features have heavy tails, so a share of what they imply for the feature itself is
        left too, and more if the scores contradict the panel.
        """
        problem, (_, per_size, mismatch) = self.problem, self.problem.summary or Summary()
        if per_size is None:
            return xp.ones_like(z)
        others = list(map(xp.subtract, problem.y, residual))
        everywhere = _PANEL_VARIANCE * per_size * problem.sums_of_squares(others)
        nearby = (_LINKED_VARIANCE * per_size + mismatch)[:, None] * problem.backward(others) ** 2
        return xp.sqrt(1 + (everywhere[:, None] + nearby) / error**2)

    def _marginal(self, z: Array, error: Array, residual: ByRow, strength: Array) -> Array:
        problem, prepared = self.problem, self.problem.prepared
        some = where_true(((xp.abs(z) > _ORDINARY) & (strength > 0)[:, None]).any(0))
        z, spread = z[:, some], sqrt(divide(problem.sums_of_squares(residual), prepared.n_samples))
        by_block = prepared.split((divide(z * error, spread[:, None]), self.histograms()[:, some]))
        variance = prepared.join(
            [
                variance_inflation(*own, *_standardised(rows, root))
                for own, rows, root in zip(by_block, residual, problem.root, strict=True)
            ]
        )
        variance = xp.clip((z / _ORDINARY) ** 2, 1, variance)
        factor = xp.sqrt(1 + strength[:, None] * (variance - 1))
        return put(xp.ones_like(problem.scale), (slice(None), some), factor)

    def _joint(
        self, z: Array, factor: Array, error: Array, residual: Array, coupling: Coupling
    ) -> Array:
        """`(d,)` a further factor for the variances, as one row may be an outlier in many tasks.

        The strongest features are judged. The rest get their mean factor, which the weakest of
        those judged also go over to, so that no change of rank makes the ascent jump.
        """
        whitened = coupling.precision @ z
        chi_square = (z * whitened).sum(0)
        most = xp.maximum(chi_square / (len(z) ** 0.5 + _ORDINARY - 1) ** 2, 1)

        def judged() -> Array:
            top = top_k(chi_square, min(_N_JOINT, len(chi_square)))
            mix = (whitened[:, top] / factor[:, top]).T
            total = (mix * (z * factor)[:, top].T).sum(1)
            variance = ((mix @ coupling.correlation) * mix).sum(1)
            variance *= self._of_mixtures(top, total, (mix / error.T) @ residual)
            own = xp.maximum(divide(chi_square[top] * variance, total**2), 1)
            lead = xp.maximum(chi_square[top] - put(chi_square, top, 0).max(), 1e-6)
            mean = lead @ own / lead.sum()
            own = mean + xp.minimum(lead, 1) * (own - mean)
            return xp.minimum(put(mean + xp.zeros_like(most), top, own), most)

        return branch(most.max() > 1, judged, lambda: most)

    def _of_mixtures(self, features: Array, scores: Array, rows: Array) -> Array:
        """The variance inflation of each feature's score on its own mixture of the residuals."""
        # Tasks differ only in the rows that they lack, so the longest stands for all.
        n_samples = self.problem.prepared.n_samples
        spread = sqrt((rows**2).sum(1) / n_samples.max())
        return variance_inflation(
            divide(scores, spread)[:, None],
            self.histograms()[n_samples.argmax(), features][:, None],
            *_standardised(rows, self.problem.root[0].max(0, keepdims=True)),
        )[:, 0]


def _standardised(residual: Array, root: Array) -> tuple[Array, Array]:
    """Each row's noise over the standard deviation, and its share of the variance."""
    unit = divide(residual, sqrt((residual**2).sum(-1, keepdims=True)))
    return divide(unit, root), unit**2


def _histograms(problem: UnitProblem) -> Array:
    """`(m, d, bins)` of each task's unit columns. A row of weight 2 counts as two."""
    prepared, (_, n_features), found = problem.prepared, problem.scale.shape, []
    counts = prepared.split(xp.sqrt(prepared.n_samples)[:, None])
    for block, root, count in zip(prepared.blocks, problem.root, counts, strict=True):
        n_tasks, n_rows = root.shape
        n_chunks = min(-(-n_features * n_rows // _ENTRIES_AT_ONCE), n_features)
        width = -(-n_features // n_chunks)
        chunks = np.arange(n_chunks * width, dtype=np.int32).clip(max=n_features - 1)
        jobs = np.arange(n_tasks, dtype=np.int32).repeat(n_chunks), np.tile(chunks, n_tasks)
        step = partial(_chunk_histograms, block.design, divide(1, root * count))
        parts = scan(step, None, (jobs[0], jobs[1].reshape(-1, width)))[1]
        found.append(parts.reshape(n_tasks, len(chunks), -1)[:, :n_features])
    return prepared.join(found)


def _chunk_histograms(design: Any, per_sample: Array, _: None, job: Any) -> tuple[None, Array]:
    task, features = job
    columns = design.columns(*as_members((task, features))).reshape(len(features), -1)
    return None, column_histograms(columns * per_sample[task][None], columns**2)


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
