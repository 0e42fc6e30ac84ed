"""The prior on effects, and how it is learned.

Effects fall on the features as a Poisson process, with a rate for each kind. A kind is a way of
sharing (one task, some, most) and a size (small, medium, large). A weight that is used has, over
its standard error, the density `w² N(w; 0, size) / size` (Johnson and Rossell, 2010). That is 0
at 0: under a normal prior, the data could hardly tell an unused weight from a used one.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import put, xp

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
