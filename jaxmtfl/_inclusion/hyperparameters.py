"""The prior on effects and the covariance of the noise, and how both are learned.

Effects fall on the features as a Poisson process, with a rate for each kind. A kind is a way of
sharing (one task, some, most) and a size (small, medium, large). A weight that is used has, over
its standard error, the density `w² N(w; 0, size) / size` (Johnson and Rossell, 2010). That is 0
at 0: under a normal prior, the data could hardly tell an unused weight from a used one.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import put, xp
from jaxmtfl._backend.loops import branch
from jaxmtfl._numerics import divide, epsilon

SAMPLES_PER_WEIGHT = 3
"""What a weight counts for in the estimate of a scale: its variance is 3 times its size."""

_SIZES = (2.0, 8.0, 50.0)  # as expected in a task of typical length
_SIZE_SAMPLES = (6.0, 6.0, 0.5)  # what that counts for; "large" must be free to be huge
_STRAYS = 0.05  # further users of an effect of "one task", on average
_MOST = 0.9  # at 1, a few shared effects would make all tasks look like sure users of the rest
# Before the data, as if so many effects of each kind had been seen in so many data sets, for one
# task. The number grows with the root of the number of tasks.
_SEEN = np.array([[0.1, 0.4, 0.1], [0.07, 0.07, 0.06], [0.07, 0.07, 0.06]])
_DATA_SETS_SEEN = 0.1
_BY_CHANCE = 3.1  # standard deviations: independent noise looks correlated once in 1,000 times
# Of a contrast between tasks. With less, the prior would have to match the weights so exactly that
# effects which are alike in all tasks would pass for noise. A floor errs on the safe side.
_LEAST_VARIANCE = 0.5


class Usage(NamedTuple):
    """Expected counts under the posterior, which are all that the prior learns from."""

    kinds: Array  # (sharings, sizes) effects of each kind
    uses: Array  # (sharings, sizes, m) of them, those that each task uses
    trials: Array  # (sharings,) the chances that tasks had to use one
    squares: Array  # (sizes, m) sums of squared weights

    @classmethod
    def none(cls, per_task: Array) -> "Usage":
        """No effect at all."""
        kinds, m = _SEEN.shape, len(per_task)
        shapes = kinds, (*kinds, m), kinds[:1], (kinds[1], m)
        return cls(*(xp.zeros(shape, per_task.dtype) for shape in shapes))

    @classmethod
    def of_sure(cls, weights: Array) -> "Usage":
        """Each nonzero feature of `(m, d)` weights as a large effect that some tasks use."""
        none, n_effects = cls.none(weights[:, 0]), weights.any(0).sum(dtype=weights.dtype)
        return cls(
            kinds=put(none.kinds, (1, -1), n_effects),
            uses=put(none.uses, (1, -1), (weights != 0).sum(1, dtype=weights.dtype)),
            trials=put(none.trials, 1, n_effects * len(weights)),
            squares=put(none.squares, -1, (weights**2).sum(1)),
        )


class Prior(NamedTuple):
    """What is expected of an effect."""

    rates: Array  # (sharings, sizes) the expected number of effects of each kind
    sharing: Array  # (sharings,) the chance that a task uses an effect, given that one does
    sizes: Array  # (sizes, m)


def learn_prior(usage: Usage, noise: Array, n_free: Array) -> Prior:
    """The most probable prior, given the effects and each task's noise variance."""
    some = (usage.uses[1].sum() + 1) / (usage.trials[1] + 2)
    samples = np.array(_SIZE_SAMPLES, noise.dtype)[:, None]
    squares = usage.squares / noise[None] + samples * _expected_sizes(n_free)
    return Prior(
        rates=(usage.kinds + _seen(n_free)) / (1 + _DATA_SETS_SEEN),
        sharing=xp.stack([_STRAYS / n_informative(n_free), some, xp.full_like(some, _MOST)]),
        sizes=squares / (SAMPLES_PER_WEIGHT * usage.uses.sum(0) + samples),
    )


def prior_cost(prior: Prior, n_free: Array) -> Array:
    """What the bound pays for the prior: the expected effects, and values far from the usual."""
    seen, rates = _seen(n_free), prior.rates * (1 + _DATA_SETS_SEEN)
    ratio = _expected_sizes(n_free) / prior.sizes
    return (
        (rates - seen * xp.log(rates / seen)).sum()
        + np.array(_SIZE_SAMPLES, ratio.dtype) @ (ratio - 1 - xp.log(ratio)).sum(1) / 2
        - xp.log(4 * prior.sharing[1] * (1 - prior.sharing[1]))
    )


def n_informative(n_free: Array) -> Array:
    """The number of tasks that say anything, or 1."""
    return xp.maximum((n_free > 0).sum(dtype=n_free.dtype), 1)


def _seen(n_free: Array) -> Array:
    return _SEEN.astype(n_free.dtype) * xp.sqrt(n_informative(n_free))


def _expected_sizes(n_free: Array) -> Array:
    """`(sizes, m)`. A longer task sees the same weight as more standard errors."""
    length = xp.log(xp.maximum(n_free, 1))
    relative = xp.exp(length - length.sum() / n_informative(n_free))
    return np.array(_SIZES, n_free.dtype)[:, None] * relative[None]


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
