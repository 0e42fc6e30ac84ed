"""Whether smaller values of λ can still win a cross-validation."""

from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._data.samples import unflat
from jaxmtfl._models.standardization import column_stats
from jaxmtfl._numerics import divide
from jaxmtfl._tuning.scorer import Scorer, mean_and_standard_error

_PATIENCE = 5  # values of λ, which is a factor of 3 or more on the default grid


def first_least(errors: Array, dtype: Any) -> Array:
    """The flat index of the least error. Rounding does not decide between equal fits."""
    least = errors.min()
    return (errors <= least + _rounding(least, dtype)).argmax()


def is_past_the_best(errors: Array, shares: Array, last: Array, dtype: Any) -> tuple[Array, Array]:
    """Whether a few of `(lams, folds)` errors, up to the `last`, are all clearly above the least.

    Also gives the place of that. The error can rise before the first true features enter, so the
    start gets twice the patience.
    """
    age, means = last - xp.arange(len(errors), dtype="int32"), errors @ shares
    best = first_least(xp.where(age >= 0, means, xp.inf), dtype)
    patience = xp.where(best >= _PATIENCE, _PATIENCE, 2 * _PATIENCE)
    gap, standard_error = mean_and_standard_error(errors - errors[best][None], shares)
    is_above = gap > standard_error + _rounding(means[best], dtype)
    return (age[best] >= patience) & (is_above | (age < 0) | (age >= patience)).all(), best


def most_promising(scorer: Scorer, rows: Array, predicted: Array) -> tuple[Array, Array]:
    """The feature with the largest score statistic on these rows, and all spreads in its task.

    For the loss's slopes r, that is `|Σ r (x - x̄)| / √(Σ r² (x - x̄)²)`. A feature whose spread is
    k times smaller than another's needs a λ that is k times smaller.
    """
    tasks, slope = constant((scorer.tasks, scorer.gradient(constant(predicted), rows)))
    slope = slope.astype(tasks.dtype)

    def weighted(weight: Array) -> tuple[Array, Array, Array]:
        weights = unflat(tasks, weight)
        total = tasks._packing.join([own.sum(axis=-1) for own in weights])
        mean, spread = column_stats(tasks, weights, centred=True)
        return total[:, None], mean[:, : tasks.n_features], spread[:, : tasks.n_features]

    slope = divide(slope, xp.abs(slope).max())
    variance, centre, spread = weighted(slope * slope)
    score = xp.zeros_like(centre)
    for sign in (1, -1):
        total, mean, _ = weighted(xp.maximum(sign * slope, 0))
        score += sign * total * (mean - centre)
    statistic = xp.nan_to_num(divide(xp.abs(score), spread * xp.sqrt(variance)))
    task, feature = xp.unravel_index(statistic.argmax(), statistic.shape)
    return feature, spread[task]


def _rounding(error: Array, dtype: Any) -> Array:
    return (1e-10 if dtype == np.float64 else 1e-5) * xp.abs(error)
