"""A second start, from the multi-stage fit, for tasks too short to show one effect at a time."""

import numpy as np
from jax import Array

from jaxmtfl._inclusion.problem import Blocks, joined
from jaxmtfl._models.multistage import msmtfl_at
from jaxmtfl._programs.host import namespace, to_device, to_host
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._tasks.container import Group, Tasks
from jaxmtfl._tasks.packing import Packing

_SHORT = 20  # samples for each nat that it takes to name a feature
_LEAST_CORRELATION = 0.01  # of a feature with the residual, relative to y, for it to enter


def is_short(blocks: Blocks) -> Array:
    """Whether the typical task has fewer samples than features, and few for their number."""
    xp = namespace(blocks)
    n_free, n_features = joined([block.n_free for block in blocks]), blocks[0].X.shape[-1]
    limit = min(n_features, _SHORT * float(np.log(n_features)))
    return xp.sum((n_free > 0) & (n_free < limit)) * 2 > xp.sum(n_free > 0)


def multistage_start(blocks: Blocks, packing: Packing, fit_intercept: bool) -> tuple[Array, ...]:
    """`(g, k, d)` weights a block: the released rows of `msmtfl_at` on the standardised tasks."""
    xp = namespace(blocks)
    groups = []
    for block in blocks:
        y = block.y / xp.where(block.root > 0, block.root, 1)
        weight = block.root**2 * (block.n_free[..., None] + 1)
        groups.append(Group(block.X, y, weight))
    with counting_failures():  # a poor start only loses to the other
        fit = msmtfl_at(
            Tasks(to_device(tuple(groups)), packing),
            2 * _LEAST_CORRELATION / len(packing.sizes),
            fit_intercept=fit_intercept,
        )
    weights, released = to_host((fit.weights, fit.history.released))
    parts = packing.split(xp.where(released[-1][None], weights.T, 0))
    return tuple(
        xp.where(block.scale > 0, part / xp.where(block.scale > 0, block.scale, 1), 0)
        for block, part in zip(blocks, parts, strict=True)
    )
