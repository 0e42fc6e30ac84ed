"""Each task's noise variance, and the correlation of the noise between tasks on the same rows."""

from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import branch
from jaxmtfl._inclusion.prior import SAMPLES_PER_WEIGHT, Prior, Usage
from jaxmtfl._numerics import divide, epsilon

_BY_CHANCE = 3.1  # standard deviations: independent noise looks correlated once in 1,000 times
# Of a contrast between tasks. With less, the prior would have to match the weights so exactly that
# effects which are alike in all tasks would pass for noise. A floor errs on the safe side.
_LEAST_VARIANCE = 0.5


class Coupling(NamedTuple):
    """How the z-scores of a feature without an effect depend on each other."""

    present: Array
    correlation: Array  # (m, m)
    precision: Array  # its inverse
    log_det: Array  # of the correlation matrix
    damping: Array  # a step that is safe when all tasks move at once


def least_noise(n_free: Array) -> Array:
    """The noise variance below which a residual may be rounding."""
    return max((200 * epsilon(n_free)) ** 2, 1e-16) / xp.where(n_free > 0, n_free, 1)


def learn_noise(misfit: Array, usage: Usage, prior: Prior, n_free: Array) -> Array:
    """`(m,)` the best variances, from the expected residual sums of squares."""
    # Sizes are relative to the noise, so the weights speak of it too.
    squares = misfit + (usage.squares / prior.sizes).sum(0)
    noise = divide(squares, n_free + SAMPLES_PER_WEIGHT * usage.uses.sum((0, 1)))
    return xp.where(n_free > 0, xp.maximum(noise, least_noise(n_free)), 1)


def learn_coupling(residual: Array, root: Array, noise: Array, n_free: Array) -> Coupling:
    """The correlation of `(m, n)` residuals, less the part that chance would explain.

    Rows that only one of two tasks has add nothing, as they add nothing to the covariance of
    their z-scores. Noise that could well be independent is taken to be so, exactly.
    """
    identity = xp.eye(len(noise), dtype=noise.dtype)
    length = xp.sqrt(xp.maximum((residual**2).sum(1), n_free * noise))
    unit = divide(residual, length[:, None])
    between = (unit @ unit.T) * (1 - identity)

    # The squared correlations of independent noise sum to about a multiple of a chi-square.
    overlap = divide(root, xp.sqrt(n_free)[:, None])
    variances = (overlap @ overlap.T) * (1 - identity)
    # Its quantile is by the cube-root rule of Wilson and Hilferty.
    width = divide(4 * (variances**2).sum(), 9 * variances.sum() ** 2)
    by_chance = variances.sum() * (1 - width + _BY_CHANCE * xp.sqrt(width)) ** 3
    kept = xp.clip(divide((between**2).sum() - by_chance, (between**2).sum()), 0, 0.99)

    def coupled() -> Coupling:
        values, vectors = xp.linalg.eigh(identity + kept * between)
        values = xp.maximum(values, _LEAST_VARIANCE)
        precision = (vectors / values[None]) @ vectors.T
        own = xp.sqrt(xp.diag(precision))
        largest = xp.linalg.eigvalsh(precision / own[:, None] / own[None])[-1]
        correlation = (vectors * values[None]) @ vectors.T
        return Coupling(kept > 0, correlation, precision, xp.log(values).sum(), 1 / largest)

    return branch(kept > 0, coupled, lambda: Coupling(kept > 0, identity, identity, kept, kept))
