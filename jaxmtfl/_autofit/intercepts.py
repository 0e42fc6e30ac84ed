"""Letting tasks that share their weights learn their intercepts from each other too."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import divide, highest_precision
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks, predictions


@jax.jit
@highest_precision
def pool_intercepts(tasks: Tasks, fit: Fit) -> Fit:
    """Move each intercept towards the others', by as much as noise explains their spread.

    This is the random-intercept model, with its two variances estimated by moments. The tasks
    must have one origin for their features and one for their targets.
    """
    assert fit.common is not None
    n_samples = tasks.n_samples

    def mean_residual(weights: Array, intercept: Array, power: int) -> Array:
        pairs = zip(tasks._groups, predictions(tasks, weights, intercept), strict=True)
        sums = [(g.labelled_weight * (jnp.nan_to_num(g.y) - p) ** power).sum(-1) for g, p in pairs]
        return tasks._packing.join(sums) / n_samples

    common = jnp.broadcast_to(fit.common[:, None], fit.weights.shape)
    level = mean_residual(common, jnp.zeros_like(fit.intercept), 1)
    noise = jnp.average(mean_residual(fit.weights, fit.intercept, 2), weights=n_samples) / n_samples
    spread = jnp.maximum(jnp.var(level, ddof=min(tasks.n_tasks - 1, 1)) - noise.mean(), 0)
    precision = divide(1, spread + noise)
    centre = divide((precision * level).sum(), precision.sum())
    return replace(fit, intercept=fit.intercept - noise * precision * (level - centre))
