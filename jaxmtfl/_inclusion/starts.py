"""Weights to start from, for problems on which an ascent from 0 may end at a poor optimum."""

import math

from jax import Array

from jaxmtfl._inclusion.ascent import Ascent
from jaxmtfl._inclusion.problem import Block, Blocks, degrees_of_freedom, joined, parted
from jaxmtfl._inclusion.slots import sums_of_squares
from jaxmtfl._models.multistage import msmtfl_at
from jaxmtfl._numerics import count, divide
from jaxmtfl._programs.arrays import driving, xp
from jaxmtfl._programs.control import branch, loop
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._tasks.container import Group, Tasks
from jaxmtfl._tasks.packing import Packing

_SHORT = 20  # samples for each nat that it takes to name a feature
_LEAST_CORRELATION = 0.01  # of a feature with the residual, relative to y, for it to enter
_LEAST_GAIN = 0.1  # nats, for the pursuit to move a weight that it has
_MAX_MOVES = 100


def multistage_start(blocks: Blocks, packing: Packing, fit_intercept: bool) -> Array:
    """`(m, d)` the multi-stage fit if most tasks are short and wide, else 0.

    In such a task the other effects drown each single one, though together they fit it well.
    """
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


def pursuit_start(blocks: Blocks, best: Ascent) -> Array:
    """`(m, d)` each task's own matching pursuit, or 0 if it finds no feature that `best` lacks.

    An ascent from 0 may give two tasks one effect where each has its own, on correlated features,
    and no single step then parts them. Here only the features of `best` come free, so the tasks
    keep to them unless they have a reason not to.
    """
    n_free, features = degrees_of_freedom(blocks), xp.arange(blocks[0].X.shape[-1])[None]
    leads = (features == best.slots.picks.argmax(1)[:, None]) & (best.slots.picks > 0)
    known = (leads & ~best.slots.is_spare[:, None]).any(0)[None]
    price = 2 + math.log(features.size) * (~known).astype(n_free.dtype)  # in nats

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, weights, _ = state
        residual = [
            b.y - b.forward(w) for b, w in zip(blocks, parted(weights, blocks), strict=True)
        ]
        noise = xp.maximum(divide(sums_of_squares(residual), n_free), best.noise)
        slopes = joined(map(Block.backward, blocks, residual))
        gain = slopes**2 / (2 * noise[:, None]) - xp.where(weights == 0, price, _LEAST_GAIN)
        moves = (features == gain.argmax(1)[:, None]) & (gain > 0)
        return number + 1, weights + xp.where(moves, slopes, 0), moves.any()

    first = xp.int32(0), xp.zeros_like(best.totals.mean), xp.asarray(True)
    _, weights, _ = loop(lambda state: state[2] & (state[0] < _MAX_MOVES), step, first)
    return xp.where(((weights != 0) & ~known).any(), weights, 0)
