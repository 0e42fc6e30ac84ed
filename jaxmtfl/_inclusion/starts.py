"""Weights to start from, for problems on which an ascent from 0 may end at a poor optimum."""

import math

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import branch, settle
from jaxmtfl._data.container import Bucket, Tasks
from jaxmtfl._inclusion.ascent import Ascent
from jaxmtfl._inclusion.calibration import Calibration
from jaxmtfl._inclusion.normalized_tasks import UnitProblem
from jaxmtfl._models.multistage import msmtfl_at
from jaxmtfl._models.refine import refine
from jaxmtfl._numerics import count, divide
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._solvers.preprocess import Prepared

_SHORT = 20  # samples for each nat that it takes to name a feature
_LEAST_CORRELATION = 0.01  # of a feature with the residual, relative to y, for it to enter
_LEAST_GAIN = 0.1  # nats, for the pursuit to move a weight that it has
_MAX_MOVES = 100


def multistage_start(
    problem: UnitProblem, whole: Prepared, tasks: Tasks, fit_intercept: bool
) -> Array:
    """`(m, d)` the multi-stage fit if most tasks are short and wide, else 0.

    In such a task the other effects drown each single one, though together they fit it well.
    """
    n_free, n_features = problem.n_free, problem.scale.shape[1]
    short = (n_free > 0) & (n_free < min(n_features, _SHORT * math.log(n_features)))
    return branch(
        2 * count(short) > count(n_free > 0),
        lambda: _multistage_weights(problem, whole, tasks, fit_intercept),
        lambda: xp.zeros((len(n_free), n_features), n_free.dtype),
    )


def _multistage_weights(
    problem: UnitProblem, prepared: Prepared, tasks: Tasks, fit_intercept: bool
) -> Array:
    """`msmtfl_at`, refined, on the standardised tasks, which still have their covariates."""
    norm, features = prepared.norm, slice(problem.scale.shape[1])
    # Tasks on one design get one scale, so that it is not copied for each.
    size = norm.max(0, keepdims=True) if problem.shares_rows else norm
    buckets, by_task = [], prepared.split((size, problem.n_free))
    for bucket, block, y, root, (sizes, n_free) in zip(
        tasks._buckets, prepared.blocks, problem.y, problem.root, by_task, strict=True
    ):
        shape = len(block.design.X), -1, y.shape[1]
        X, weight = (
            divide(block.design.X, sizes[:, None]),
            block.targets.weight * (n_free[:, None] + 1),
        )
        buckets.append(
            Bucket(X, divide(y, root).reshape(shape), weight.reshape(shape), summary=bucket.summary)
        )
    tasks, lam = Tasks(tuple(buckets), tasks._packing), 2 * _LEAST_CORRELATION / len(norm)
    with counting_failures():  # a poor start only loses to the others
        fit = refine(tasks, msmtfl_at(tasks, lam, fit_intercept=fit_intercept))
    unit = divide(problem.prepared.norm, size[:, features])
    return xp.where(problem.scale > 0, xp.asarray(fit.weights).T * unit, 0)


def pursuit_start(calibration: Calibration, best: Ascent) -> Array:
    """`(m, d)` each task's own matching pursuit, or 0 if it finds no feature that `best` lacks.

    An ascent from 0 may give two tasks one effect where each has its own, on correlated features,
    and no single step then parts them. Here only the features of `best` come free, so the tasks
    keep to them unless they have a reason not to.
    """
    problem, strength = calibration.problem, calibration.strength(best.slots.residual)
    n_free, features = problem.n_free, xp.arange(problem.scale.shape[1])[None]
    leads = (features == best.slots.picks.argmax(1)[:, None]) & (best.slots.picks > 0)
    known = (leads & ~best.slots.is_spare[:, None]).any(0)[None]
    penalty = 2 + math.log(features.size) * (~known).astype(n_free.dtype)  # in nats

    def step(_: Array, weights: Array) -> tuple[Array, Array]:
        residual = list(map(xp.subtract, problem.y, problem.forward(weights)))
        noise = xp.maximum(divide(problem.sums_of_squares(residual), n_free), best.noise)
        slopes, error = problem.backward(residual), xp.sqrt(noise)[:, None]
        z = slopes / error
        z /= calibration.inflation(z, error, residual, strength, None)
        gain = z**2 / 2 - xp.where(weights == 0, penalty, _LEAST_GAIN)
        moves = (features == gain.argmax(1)[:, None]) & (gain > 0)
        return weights + xp.where(moves, slopes, 0), moves.any()

    weights = settle(step, xp.zeros_like(best.totals.mean), _MAX_MOVES)
    return xp.where(((weights != 0) & ~known).any(), weights, 0)
