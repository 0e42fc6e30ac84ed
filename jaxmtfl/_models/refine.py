"""Cleaning a fit's support entry by entry."""

from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._models.fitting import make_limits, warn_on_failure
from jaxmtfl._numerics import count, divide, harmless_unless, highest_precision, select, sqrt
from jaxmtfl._programs.batching import opaque
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Block, Design, prepare, root_mean_square
from jaxmtfl._solvers.problem import Limits, failure_code, status_code
from jaxmtfl._solvers.stepwise import Scored, search_support
from jaxmtfl._solvers.support import solve_on_support
from jaxmtfl._tasks.container import Tasks, predictions, require_tasks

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
    limits = make_limits(tasks, {})
    plain = Fit(**{field.name: getattr(fit, field.name) for field in fields(Fit)})
    refined = _refine(tasks, plain, limits)
    warn_on_failure(refined, limits)
    return refined


class _Rounds(NamedTuple):
    support: Array
    mean_misfit: Array
    changed: Array
    n_rounds: Array


@jax.jit
@highest_precision
def _refine(tasks: Tasks, fit: Fit, limits: Limits) -> Fit:
    origin = fit._origin
    valid = opaque(lambda: prepare(tasks, False).valid) & (fit.status != int(Status.INVALID_INPUT))
    tasks = harmless_unless(valid, tasks)
    common = jnp.zeros_like(fit.weights) if fit.common is None else fit.common[:, None]
    if fit.common is not None:
        tasks = _less_predictions(tasks, jnp.broadcast_to(common, fit.weights.shape))
    design = prepare(tasks, origin.fit_intercept, jnp.isinf(origin.penalty_factor))

    start = (fit.weights != common).T
    support = opaque(lambda: _clean(design, start, origin.penalty_factor == 0))
    weights = solve_on_support(design, support, jnp.zeros(support.shape, tasks.dtype), unique=True)
    optimality = opaque(lambda: design.map_tasks(_largest_correlation, weights).max())
    return replace(
        fit,
        weights=jnp.where(valid, weights.T + common, 0),
        intercept=jnp.where(valid, design.intercept(weights, design.y_mean), 0),
        optimality=jnp.where(valid, optimality, jnp.inf),
        status=jnp.maximum(
            failure_code(optimality, jnp.int32(0), limits),
            status_code(Status.INVALID_INPUT, ~valid),
        ),
    )


def _less_predictions(tasks: Tasks, weights: Array) -> Tasks:
    predicted = predictions(tasks, weights, jnp.zeros_like(weights[0]))
    groups = [g._replace(y=g.y - p) for g, p in zip(tasks._groups, predicted, strict=True)]
    return replace(tasks, _groups=tuple(groups))


def _clean(design: Design, start: Array, required: Array) -> Array:
    """`(m, d)` the supports at which the rounds settle."""

    def next_round(rounds: _Rounds) -> _Rounds:
        used = rounds.support.astype(design.n_samples.dtype)
        n_others = used.sum(axis=0, keepdims=True) - used
        support, misfit = design.map_tasks(
            partial(_improve, required, rounds.mean_misfit),
            design.n_samples,
            rounds.support,
            n_others > 0,
            _prices(used, n_others),
        )
        changed = (support != rounds.support).any() | (rounds.n_rounds == 0)
        return _Rounds(support, misfit.mean(), changed, rounds.n_rounds + 1)

    unknown = jnp.asarray(jnp.inf, design.n_samples.dtype)
    first = _Rounds(start, unknown, jnp.array(True), jnp.int32(0))
    return jax.lax.while_loop(
        lambda rounds: rounds.changed & (rounds.n_rounds < _MAX_ROUNDS), next_round, first
    ).support


def _improve(
    required: Array,
    mean_misfit: Array,
    task: Block,
    n_samples: Array,
    own: Array,
    others: Array,
    price: Array,
) -> tuple[Array, Array]:
    """One task's next support, and its misfit: about the log of the share of y left unexplained."""
    X = task.unit_columns()
    y = sqrt(task.weight) * divide(task.y, root_mean_square(task.y, task.weight))
    n_free = task.degrees_of_freedom(n_samples)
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
    _, best = jax.lax.while_loop(in_doubt, attempt, (jnp.int32(0), nothing))
    return best.support, misfit(best)


def _prices(used: Array, n_others: Array) -> Array:
    """`(m, d)` minus twice the prior log-odds that a task uses a feature, given who else does."""
    n_tasks = len(used)
    unused = n_others == 0
    # As in Good and Turing's estimate, the features that one task alone uses tell how often
    # a new one turns up.
    novelty = (jnp.where(unused, used, 0).sum() + 1) / (unused.sum(dtype=used.dtype) + 2)
    chance = jnp.minimum(jnp.where(unused, novelty, (n_others + 1) / (n_tasks + 1)), 0.5)
    return 2 * jnp.log((1 - chance) / chance)


def _largest_correlation(task: Block, weights: Array) -> Array:
    """How far the residual is from being orthogonal to the support, relative to y."""
    X = task.unit_columns()
    residual = sqrt(task.weight) * task.y - X @ (weights * task.norm)
    largest = jnp.abs(jnp.where(weights != 0, residual @ X, 0)).max()
    return divide(largest, root_mean_square(task.y, task.weight))
