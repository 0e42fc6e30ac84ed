"""Cleaning a fit's support entry by entry."""

from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmtfl._losses import Squared
from jaxmtfl._models.checking import make_limits
from jaxmtfl._models.fitting import report
from jaxmtfl._models.stepwise import Scored, search_support
from jaxmtfl._models.streamed.refining import refine_streamed
from jaxmtfl._numerics import count, divide, harmless_unless, root_mean_square, select, sqrt
from jaxmtfl._programs.arrays import constant, possibly, xp
from jaxmtfl._programs.batching import opaque
from jaxmtfl._programs.buckets import padded
from jaxmtfl._programs.compiling import driven, kernel
from jaxmtfl._programs.control import loop
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Block, Design
from jaxmtfl._solvers.preparing import prepare
from jaxmtfl._solvers.problem import Limits, failure_code, status_code
from jaxmtfl._solvers.support import solve_on_support
from jaxmtfl._tasks.aligning import warn_of_other_order
from jaxmtfl._tasks.container import Tasks, is_streamed, require_tasks
from jaxmtfl._tasks.streamed.gathering import in_memory

_MAX_ROUNDS = 6


def refine(tasks: Tasks, fit: Fit) -> Fit:
    """Clean a fit's support entry by entry, and refit by least squares on what is left.

    Each task adds and drops single features by their evidence against its estimated noise
    level, with a lower price for features that other tasks use. A task that fits worse than
    average, or has a feature of its own, also starts again from the other tasks' features and
    keeps the better result, which mends a wrong support. This repeats until no support changes,
    at most six times.

    The fit's `fit_intercept`, its factors 0 and `inf`, its `common` part and its `history` carry
    over. `status` and `optimality` are those of the least-squares fit.

    Args:
        tasks: The tasks that `fit` was fitted on.
        fit: From any model with the squared loss.
    """
    require_tasks(tasks)
    if not fit._origin.squared_loss:
        raise ValueError("refine works by least squares, so fit must use losses.squared.")
    if fit.weights.shape != (tasks.n_features, tasks.n_tasks):
        raise ValueError(
            f"fit has weights of shape {fit.weights.shape}, but these tasks need "
            f"{(tasks.n_features, tasks.n_tasks)}. Give the tasks that it was fitted on."
        )
    warn_of_other_order(fit, tasks._names, "fit")
    limits = make_limits(tasks, {})
    plain = Fit(**{field.name: getattr(fit, field.name) for field in fields(Fit)})
    if is_streamed(tasks) and fit.common is None:
        refined = refine_streamed(partial(_refine, limits), tasks, plain)
    else:
        refined = _refine(limits, in_memory(tasks, "refine with a common part"), plain, 0)
    return report(refined, "refine", tasks, limits)


@driven
def _refine(limits: Limits, tasks: Tasks, fit: Fit, n_unseen: Array) -> Fit:
    """`n_unseen` counts the features that exist besides those of `tasks`."""
    origin = fit._origin
    prepare_for_fit = partial(
        prepare,
        loss=Squared(),
        fit_intercept=origin.fit_intercept,
        excluded=xp.isinf(origin.penalty_factor),
    )
    prepared = prepare_for_fit(constant(tasks))
    valid = prepared.valid & (fit.status != int(Status.INVALID_INPUT))
    if possibly(~valid):
        prepared = prepare_for_fit(harmless_unless(valid, tasks))
    design = prepared.design
    common = xp.zeros_like(fit.weights.T)
    if fit.common is not None:
        common = common + fit.common[None]
        pairs = zip(design.blocks, design.forward(common), strict=True)
        design = replace(design, blocks=tuple(b._replace(y=b.y - part) for b, part in pairs))

    rounded, n_features = design.rounded(), design.shape[1]
    masks = common != fit.weights.T, (origin.penalty_factor == 0)[None]
    start, required = (padded(mask, (len(mask), rounded.shape[1])) for mask in masks)
    n_free = prepared.n_samples - int(origin.fit_intercept)
    n_absent = xp.asarray(n_unseen + n_features - rounded.shape[1], n_free.dtype)
    support = opaque(_clean, rounded, n_free, start, required[0], n_absent)[:, :n_features]
    weights = solve_on_support(design, support, xp.zeros_like(common), unique=True)
    optimality = _largest_correlation(*constant((design, weights)))
    return replace(
        fit,
        weights=xp.where(valid, (weights + common).T, 0),
        intercept=xp.where(valid, prepared.intercept(weights + common), 0),
        optimality=xp.where(valid, optimality, xp.inf),
        status=xp.maximum(
            failure_code(optimality, xp.int32(0), limits),
            status_code(Status.INVALID_INPUT, ~valid),
        ),
    )


def _largest_correlation(design: Design, weights: Array) -> Array:
    """How far the residuals are from being orthogonal to the supports, relative to y."""
    pairs = list(zip(design.blocks, design.forward(weights), strict=True))
    gradient = design.backward([block.weight * (values - block.y) for block, values in pairs])
    sizes = design.join([root_mean_square(block.y, block.weight) for block in design.blocks])
    return xp.abs(divide(xp.where(weights != 0, gradient, 0), design.norm * sizes[:, None])).max()


class _Rounds(NamedTuple):
    support: Array
    mean_misfit: Array
    changed: Array
    n_rounds: Array


@kernel
def _clean(design: Design, n_free: Array, start: Array, required: Array, n_absent: Array) -> Array:
    """`(m, d)` the supports at which the rounds settle.

    `n_absent` is the number of features less the design's columns, of which some are padding.
    """

    def next_round(rounds: _Rounds) -> _Rounds:
        used = rounds.support.astype(n_free.dtype)
        n_others = used.sum(axis=0, keepdims=True) - used
        support, misfit = design.map_tasks(
            partial(_improve, required, rounds.mean_misfit),
            n_free,
            rounds.support,
            n_others > 0,
            _prices(used, n_others, n_absent),
        )
        changed = (support != rounds.support).any() | (rounds.n_rounds == 0)
        return _Rounds(support, misfit.mean(), changed, rounds.n_rounds + 1)

    unknown = jnp.asarray(jnp.inf, n_free.dtype)
    first = _Rounds(start, unknown, jnp.array(True), jnp.int32(0))
    return loop(
        lambda rounds: rounds.changed & (rounds.n_rounds < _MAX_ROUNDS), next_round, first
    ).support


def _improve(
    required: Array,
    mean_misfit: Array,
    task: Block,
    n_free: Array,
    own: Array,
    others: Array,
    price: Array,
) -> tuple[Array, Array]:
    """One task's next support, and its misfit: about the log of the share of y left unexplained."""
    X = task.unit_columns()
    y = sqrt(task.weight) * divide(task.y, root_mean_square(task.y, task.weight))
    # Weights above 1 repeat rows, but no row counts for less than one.
    n_free = jnp.maximum(n_free, task.max_rank.astype(n_free.dtype))
    max_size = jnp.maximum(task.max_rank - 1, jnp.minimum(count(required), task.max_rank))

    def misfit(found: Scored) -> Array:
        return found.score / jnp.maximum(n_free, 1) + jnp.log(jnp.maximum(n_free, 1))

    def attempt(state: tuple[Array, Scored]) -> tuple[Array, Scored]:
        number, best = state
        start = jnp.where(number == 0, own, others)
        found = search_support(X, y, start, price, required, n_free, max_size)
        return number + 1, select(found.score < best.score, found, best)

    def in_doubt(state: tuple[Array, Scored]) -> Array:
        number, best = state
        stands_out = (misfit(best) >= mean_misfit) | (best.support & ~others).any()
        return (number == 0) | ((number == 1) & stands_out)

    nothing = Scored(jnp.zeros_like(own), jnp.asarray(jnp.inf, y.dtype))
    _, best = loop(in_doubt, attempt, (jnp.int32(0), nothing))
    return best.support, misfit(best)


def _prices(used: Array, n_others: Array, n_absent: Array) -> Array:
    """`(m, d)` minus twice the prior log-odds that a task uses a feature, given who else does."""
    n_tasks = len(used)
    unused = n_others == 0
    # As in Good and Turing's estimate, the features that one task alone uses tell how often
    # a new one turns up.
    n_unused = unused.sum(dtype=used.dtype) + n_tasks * n_absent
    novelty = (jnp.where(unused, used, 0).sum() + 1) / (n_unused + 2)
    chance = jnp.minimum(jnp.where(unused, novelty, (n_others + 1) / (n_tasks + 1)), 0.5)
    return 2 * jnp.log((1 - chance) / chance)
