"""A second start, from the multi-stage fit, for tasks too short to show one effect at a time."""

import math

from jax import Array

from jaxmtfl._inclusion.problem import Blocks, degrees_of_freedom, joined
from jaxmtfl._models.multistage import msmtfl_at
from jaxmtfl._numerics import count, divide
from jaxmtfl._programs.arrays import driving, xp
from jaxmtfl._programs.control import branch
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._tasks.container import Group, Tasks
from jaxmtfl._tasks.packing import Packing

_SHORT = 20  # samples for each nat that it takes to name a feature
_LEAST_CORRELATION = 0.01  # of a feature with the residual, relative to y, for it to enter


def second_start(blocks: Blocks, packing: Packing, fit_intercept: bool) -> Array:
    """`(m, d)` weights to start from, or 0 unless most tasks are short and wide."""
    n_free, n_features = degrees_of_freedom(blocks), blocks[0].X.shape[-1]
    short = (n_free > 0) & (n_free < min(n_features, _SHORT * math.log(n_features)))
    return branch(
        2 * count(short) > count(n_free > 0),
        lambda: _multistage_weights(blocks, packing, fit_intercept),
        lambda: xp.zeros((len(n_free), n_features), n_free.dtype),
    )


def _multistage_weights(blocks: Blocks, packing: Packing, fit_intercept: bool) -> Array:
    """The released rows of `msmtfl_at` on the standardised tasks."""
    groups = tuple(
        Group(block.X, divide(block.y, block.root), block.root**2 * (block.n_free[..., None] + 1))
        for block in blocks
    )
    lam = 2 * _LEAST_CORRELATION / len(packing.sizes)
    with counting_failures(), driving(False):  # a poor start only loses to the other
        fit = msmtfl_at(Tasks(groups, packing), lam, fit_intercept=fit_intercept)
    released = xp.asarray(fit.history.released)[-1:]
    weights = joined(packing.split(xp.where(released, xp.asarray(fit.weights).T, 0)))
    return divide(weights, joined(block.scale for block in blocks))
