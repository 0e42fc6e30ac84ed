"""The half-width of each task's prediction interval, from the held-out absolute residuals r.

It is `q s_t`. The scale s_t is task t's mean r, drawn towards the other tasks' by empirical Bayes
(Smyth, 2004). q is the conformal quantile of `r / s_t` over all tasks (Lei and others, 2018), where
each s_t is taken without that row's own group, as it will be without a new row.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import bincount, xp
from jaxmtfl._backend.dispatch import dispatched
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._predictions.residuals import Residuals

_PRIOR_ROWS = np.geomspace(0.1, 100, 16)  # what the other tasks may be worth to one
_OWN_UNIT = np.log(1e-3)  # the log density of log s_t for a task that is unlike the others


class Calibration(NamedTuple):
    """All that the half-widths depend on."""

    scale: Any  # (m,)
    scores: Any  # r / s, ascending
    shares: Any  # of the weight up to and including each score
    n_rows: Any  # how many independent rows the scores are worth

    def half_widths(self, coverage: Any) -> Array:
        """`(m,)`, at the share `coverage (n + 1) / n` of the scores."""
        level = coverage * (self.n_rows + 1) / self.n_rows
        n_below = (self.shares < level - 8 * epsilon(self.shares)).sum()
        quantile = self.scores[xp.minimum(n_below, len(self.scores) - 1)]
        # Too few rows would give an infinite quantile. An exponential tail goes on from the last.
        return self.scale * quantile * xp.maximum(-xp.log1p(-coverage) / xp.log1p(self.n_rows), 1)


@dispatched
def calibrate(residuals: Residuals) -> Calibration:
    """The scales and the scores of these residuals."""
    size, weight, target, task, cluster, mean = residuals

    def by_task(values: Array) -> Array:
        return bincount(task, values, len(mean))

    def by_cluster(values: Array) -> Array:
        return bincount(cluster, values, len(cluster))

    weight = divide(weight, weight.max())
    total = by_task(weight)
    # Equal targets leave residuals of 0, which say nothing of how large others are.
    varies = mean * total > 2 * epsilon(size) * by_task(weight * xp.abs(target))
    # Rows of one group are alike, so they are worth fewer by the design effect (Kish, 1965).
    excess = xp.where(varies[task], weight * (divide(size, mean[task]) - 1), 0)
    effect = xp.maximum(divide(xp.square(by_cluster(excess)).sum(), xp.square(excess).sum()), 1)
    n_rows = divide(xp.square(total), by_task(xp.square(weight))) / effect
    n_free = xp.maximum(n_rows - 1, n_rows / 2)

    typical, n_prior = _prior(mean, xp.where(varies, n_free, 0))
    n_prior = xp.where(varies | (total == 0), n_prior, 1)
    # For the error of the scale, as in Student's quantile, and for that of the task's intercept.
    doubt = (1 + divide(1, n_free + n_prior)) * xp.sqrt(1 + 1 / xp.maximum(n_rows, 1))
    scale = doubt * divide(n_free * mean + n_prior * typical, n_free + n_prior)

    worth = divide(n_free, total)[task]  # of a unit of weight
    n_others = xp.maximum(n_free[task] - worth * by_cluster(weight)[cluster], 0) + n_prior[task]
    of_others = xp.maximum((n_free * mean)[task] - worth * by_cluster(weight * size)[cluster], 0)
    scores = divide(size * n_others, doubt[task] * (of_others + n_prior[task] * typical))

    weight = xp.where(varies[task] | ~varies.any(), weight, 0)
    order = xp.argsort(scores := xp.where(weight > 0, scores, 0))
    n_scores = divide(xp.square(weight.sum()), xp.square(weight).sum()) / effect
    running = xp.cumsum(weight[order])
    return Calibration(scale, scores[order], running / running[-1], n_scores)


def _prior(mean: Array, n_free: Array) -> tuple[Array, Array]:
    """The tasks' median scale a, and how many rows k it is worth to each.

    The mean of ν residuals is gamma distributed with the shape ν. With an inverse gamma prior, its
    logarithm has about the log density `-ν D(mean / s) - k D(a / s) + ½ log(ν k / (2π (ν + k)))`,
    where `s = (ν mean + k a) / (ν + k)` and `D(x) = x - 1 - log x`. The likeliest k is taken. Each
    task gets it times the chance that it is like the others, and not in a unit of its own.
    """
    order = xp.argsort(mean)
    typical = mean[order][(2 * xp.cumsum(n_free[order]) >= n_free.sum()).argmax()]
    is_known, choices = n_free > 0, _PRIOR_ROWS.astype(mean.dtype)
    ratio, nu = (xp.where(is_known, own, 1)[None] for own in (divide(mean, typical), n_free))
    k = choices[:, None]
    s = (nu * ratio + k) / (nu + k)

    def deviance(x: Array) -> Array:
        return x - 1 - xp.log(x)

    density = xp.log(nu * k / (2 * np.pi * (nu + k))) / 2
    density = density - nu * deviance(ratio / s) - k * deviance(1 / s)
    mixture = xp.logaddexp(density, float(_OWN_UNIT))
    best = xp.where(is_known[None], mixture, 0).sum(axis=1).argmax()
    is_alike = xp.where(is_known, xp.exp(density - mixture)[best], 1)
    return typical, xp.asarray(choices)[best] * is_alike
