"""The prior on effects, and how it is learned.

Effects fall on the features as a Poisson process, with a rate for each kind. A kind is a way of
sharing (one task, some, all) and a size (small, medium, large). Sizes are variances of z-scores:
of a weight over its standard error.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._numerics import divide

N_SHARINGS = 3
SIZES = (6.0, 24.0, 150.0)  # what the sizes are expected to be, in a task of typical length

_STRAYS = 0.05  # tasks that break the rule of "one task" or of "all tasks", on average
_SIZE_WEIGHT = 2.0  # the expected sizes count as much as this many effects
# Before the data, as if this many effects had been seen in this many data sets.
_EFFECTS_SEEN, _DATA_SETS_SEEN = 1.5, 0.25


class Usage(NamedTuple):
    """Expected counts under the posterior, which are all that the prior learns from."""

    kinds: Array  # (sharings, sizes) effects of each kind
    uses: Array  # (sharings, sizes, m) of them, those that each task uses
    trials: Array  # (sharings,) the chances that tasks had to use one
    squares: Array  # (sizes, m) sums of squared weights

    @classmethod
    def none(cls, n_free: Array) -> "Usage":
        """No effect at all."""
        kinds = N_SHARINGS, len(SIZES)
        shapes = kinds, (*kinds, len(n_free)), kinds[:1], (len(SIZES), len(n_free))
        return cls(*(jnp.zeros_like(n_free, shape=shape) for shape in shapes))


class Prior(NamedTuple):
    """What is expected of an effect."""

    rates: Array  # (sharings, sizes) the expected number of effects of each kind
    sharing: Array  # (sharings,) the chance that a task uses an effect, given that one does
    sizes: Array  # (sizes, m)


def expected_sizes(n_free: Array) -> Array:
    """`(sizes, m)`. A longer task sees the same weight as a larger z-score."""
    length = jnp.log(jnp.maximum(n_free, 1))
    typical = divide(length.sum(), (n_free > 0).sum(dtype=n_free.dtype))
    return np.array(SIZES, n_free.dtype)[:, None] * jnp.exp(length - typical)[None]


def learn_prior(usage: Usage, noise: Array, n_free: Array) -> Prior:
    """The most probable prior, given the effects and each task's noise variance."""
    stray = _STRAYS / jnp.maximum((n_free > 0).sum(dtype=noise.dtype), 1)
    some = (usage.uses[1].sum() + 1) / (usage.trials[1] + 2)
    squares = usage.squares / noise[None] + _SIZE_WEIGHT * expected_sizes(n_free)
    return Prior(
        rates=(usage.kinds + _EFFECTS_SEEN / usage.kinds.size) / (1 + _DATA_SETS_SEEN),
        sharing=jnp.stack([stray, some, 1 - stray]),
        sizes=squares / (usage.uses.sum(0) + _SIZE_WEIGHT),
    )


def prior_cost(prior: Prior, n_free: Array) -> Array:
    """What the bound pays for the prior: the expected effects, and values far from the usual."""
    seen = _EFFECTS_SEEN / prior.rates.size
    usual_rate = seen / (1 + _DATA_SETS_SEEN)
    ratio = expected_sizes(n_free) / prior.sizes
    return (
        seen * _departure(prior.rates / usual_rate)
        + _SIZE_WEIGHT / 2 * _departure(ratio)
        - jnp.log(4 * prior.sharing[1] * (1 - prior.sharing[1]))
        + _EFFECTS_SEEN
    )


def _departure(ratio: Array) -> Array:
    return (ratio - 1 - jnp.log(ratio)).sum()
