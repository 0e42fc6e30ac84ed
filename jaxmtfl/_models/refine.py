"""Cleaning a fit's support entry by entry.

Each task searches for the support of greatest evidence (see `stepwise`). A feature that k of the
other tasks use has the prior chance `min((k + 1) / (m + 1), 1/2)`, so the tasks inform each other.
The weights are then those of least squares.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmtfl._arguments import require_result
from jaxmtfl._backend.arrays import constant, possibly, xp
from jaxmtfl._backend.batch import nondifferentiable, take, update_where
from jaxmtfl._backend.dispatch import dispatched, for_caller, hosting
from jaxmtfl._backend.loops import scan, settle
from jaxmtfl._data.container import Tasks, is_streamed, require_tasks
from jaxmtfl._data.name_order import warn_of_other_order
from jaxmtfl._data.streamed.dense_subset import gather, in_memory
from jaxmtfl._docstrings import documented
from jaxmtfl._models.fit import report
from jaxmtfl._models.options import Options
from jaxmtfl._models.problem import read_limits
from jaxmtfl._models.screening import Screen, gradients, largest, residuals_at
from jaxmtfl._models.stepwise import Scored, search_support
from jaxmtfl._models.streamed_fit import scatter
from jaxmtfl._numerics import count, divide, harmless_unless, root_mean_square
from jaxmtfl._objective.datafits.base import check_targets
from jaxmtfl._objective.datafits.entrywise import Squared
from jaxmtfl._results.covariates import join_covariates, require_same_covariates, split_covariates
from jaxmtfl._results.cross_validation import CrossValidation, held_fit
from jaxmtfl._results.failures import Status
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.contract import Limits, failure_code, status_code
from jaxmtfl._solvers.implicit_diff import solve_normal_equations
from jaxmtfl._solvers.preprocess import Block, Prepared, prepare

_MAX_ROUNDS = 6
_N_ADDED, _N_REQUIRED = 256, 32  # of the columns that are most correlated with the residuals


@documented()
def refine(tasks: Tasks, fit: Fit | CrossValidation) -> Fit:
    """Clean a fit's support entry by entry, and refit by least squares on what is left.

    Each task adds and drops single features by their evidence against its estimated noise
    level, with a lower penalty for features that other tasks use. A task that fits worse than
    average, or has a feature of its own, also starts again from the other tasks' features and
    keeps the better result, which mends a wrong support. This repeats until no support changes,
    at most six times.

    The covariates, the fit's `fit_intercept`, its factors 0 and `inf`, its `common` part and its
    `history` carry over. `status` and `optimality` are those of the least-squares fit.

    Args:
        tasks: The tasks that `fit` was fitted on.
        fit: From any model with the squared loss.

    Returns:
        A `Fit` whose nonzero weights are not shrunk.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, truth = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40)
        >>> fit = mtfl.refine(tasks, mtfl.msmtfl_at(tasks, 1e-4))
        >>> float(mtfl.metrics.support_precision(truth, fit.weights, by="entries"))
        1.0
    """
    require_tasks(tasks)
    fit = held_fit(fit)
    require_result("fit", fit, "history", "a model such as msmtfl_at")
    if fit.weights.ndim != 2:
        raise ValueError("fit is a batch of fits. Map refine over it with jax.vmap.")
    if not fit._origin.squared_loss:
        raise ValueError("refine works by least squares, so fit must use losses.squared.")
    if fit._origin.has_groups_or_bounds:
        raise ValueError(
            "refine moves single weights freely, so it would break feature_groups and bounds. For "
            "weights without shrinkage, call msmtfl_at with those options."
        )
    check_targets(tasks, Squared())
    require_same_covariates(fit.covariate_weights, tasks._packing.n_covariates, "tasks")
    if fit.weights.shape != (tasks.n_features, tasks.n_tasks):
        raise ValueError(
            f"fit has weights of shape {fit.weights.shape}, but these tasks need "
            f"{(tasks.n_features, tasks.n_tasks)}. Give the tasks that it was fitted on."
        )
    warn_of_other_order(fit, tasks._names, "fit")
    limits = read_limits(tasks, Options())
    plain = Fit(**{field.name: getattr(fit, field.name) for field in fields(Fit)})
    plain = join_covariates(replace(plain, history=None))  # type: ignore[arg-type]
    if is_streamed(tasks) and fit.common is None:
        refined = refine_streamed(partial(_refine, limits), tasks, plain)
    else:
        refined = _refine(limits, in_memory(tasks, "refine with a common part"), plain, 0)
    refined = replace(split_covariates(refined, tasks._packing.n_covariates), history=fit.history)
    return report(for_caller(refined), "refine", tasks, limits)


@dispatched
def _refine(limits: Limits, tasks: Tasks, fit: Fit, n_unseen: Array) -> Fit:
    """`n_unseen` counts the features that exist besides those of `tasks`."""
    factor, fit_intercept = fit._origin.penalty_factor, fit._origin.fit_intercept
    prepared = prepare(constant(tasks), Squared(), fit_intercept)
    valid = prepared.valid & (fit.status != int(Status.INVALID_INPUT))
    if possibly(~valid):
        prepared = prepare(harmless_unless(valid, tasks), Squared(), fit_intercept)
    prepared, common = prepared.excluding(xp.isinf(factor)), xp.zeros_like(fit.weights.T)
    if fit.common is not None:
        common = common + fit.common[None]
        pairs = zip(prepared.blocks, prepared.matvec(common), strict=True)
        blocks = (Block(b.design, b.targets._replace(y=b.targets.y - part)) for b, part in pairs)
        prepared = replace(prepared, blocks=tuple(blocks))

    n_free = prepared.n_samples - int(fit_intercept)
    n_unseen = xp.asarray(n_unseen, n_free.dtype)
    support = nondifferentiable(_clean)(
        prepared, n_free, common != fit.weights.T, factor == 0, n_unseen
    )
    right = prepared.rmatvec([block.targets.weight * block.targets.y for block in prepared.blocks])
    weights = solve_normal_equations(prepared, support, xp.where(support, right, 0), unique=True)
    optimality = _largest_correlation(*constant((prepared, weights)))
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


def _largest_correlation(prepared: Prepared, weights: Array) -> Array:
    """How far the residuals are from being orthogonal to the supports, relative to y."""
    targets = [block.targets for block in prepared.blocks]
    pairs = zip(targets, prepared.matvec(weights), strict=True)
    gradient = prepared.rmatvec([own.weight * (values - own.y) for own, values in pairs])
    sizes = prepared.join([root_mean_square(own.y, own.weight) for own in targets])
    return xp.abs(divide(xp.where(weights != 0, gradient, 0), prepared.norm * sizes[:, None])).max()


def _clean(
    prepared: Prepared, n_free: Array, start: Array, required: Array, n_unseen: Array
) -> Array:
    """`(m, d)` the supports at which the rounds settle."""

    def next_round(number: Array, last: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        before, mean_misfit = last
        used = before.astype(n_free.dtype)
        n_others = used.sum(axis=0, keepdims=True) - used
        by_task = n_free, before, n_others > 0, _penalties(used, n_others, n_unseen)
        pairs = zip(prepared.blocks, prepared.split(by_task), strict=True)
        found = [_improve(block, required, mean_misfit, *own) for block, own in pairs]
        support, misfit = prepared.join(found)
        return (support, misfit.mean()), (support != before).any() | (number == 0)

    support, _ = settle(next_round, (start, xp.asarray(xp.inf, n_free.dtype)), _MAX_ROUNDS)
    return support


def _improve(
    block: Block,
    required: Array,
    mean_misfit: Array,
    n_free: Array,
    own: Array,
    others: Array,
    penalty: Array,
) -> tuple[Array, Array]:
    """Each task's next support, and its misfit: about the log of the unexplained share of y."""
    (y, weight, *_), max_rank = block.targets, block.design.max_rank
    y = xp.sqrt(weight) * divide(y, root_mean_square(y, weight)[:, None])
    # Weights above 1 repeat rows, but no row counts for less than one.
    n_free = xp.maximum(n_free, max_rank.astype(n_free.dtype))
    max_size = xp.maximum(max_rank - 1, xp.minimum(count(required), max_rank))

    def misfit(found: Scored) -> Array:
        return found.score / xp.maximum(n_free, 1) + xp.log(xp.maximum(n_free, 1))

    def attempt(best: Scored, starts: Array) -> tuple[Scored, None]:

        def search(tasks: Any) -> Scored:
            inputs = *take((y, starts, penalty), tasks), required, n_free[tasks], max_size[tasks]
            return take(best, tasks).or_better(search_support(block.design.columns(tasks), *inputs))

        stands_out = (misfit(best) >= mean_misfit) | (best.support & ~others).any(axis=1)
        return update_where(stands_out, search, best, own.shape[1] * y.shape[1]), None

    nothing = Scored(xp.zeros_like(own), xp.full_like(n_free, xp.inf))
    best, _ = scan(attempt, nothing, xp.stack([own, others]))
    return best.support, misfit(best)


def _penalties(used: Array, n_others: Array, n_unseen: Array) -> Array:
    """`(m, d)` minus twice the prior log-odds that a task uses a feature, given who else does."""
    n_tasks = len(used)
    unused = n_others == 0
    # As in Good and Turing's estimate, the features that one task alone uses tell how often
    # a new one turns up.
    n_unused = unused.sum(dtype=used.dtype) + n_tasks * n_unseen
    novelty = (xp.where(unused, used, 0).sum() + 1) / (n_unused + 2)
    chance = xp.minimum(xp.where(unused, novelty, (n_others + 1) / (n_tasks + 1)), 0.5)
    return 2 * xp.log((1 - chance) / chance)


def refine_streamed(solve: Callable[[Tasks, Fit, int], Fit], tasks: Tasks, fit: Fit) -> Fit:
    """Search among ever more columns, until the best candidates were all among them.

    `solve(tasks, fit, n_unseen)` is the search on dense tasks that lack `n_unseen` features.
    """
    screen, start = Screen(tasks), jax.device_get(fit)
    factor, centred = start._origin.penalty_factor, start._origin.fit_intercept
    spreads = np.sqrt(
        np.vstack([b.design.spreads(b.rows.weight, centred)[1] for b in screen.blocks])
    )
    spreads[:, np.isinf(factor)] = 0
    screen.include(
        np.flatnonzero(start.weights.any(axis=1) | (factor == 0) | (np.arange(len(factor)) == 0))
    )
    result = start
    while True:
        scores = _correlations(screen, result, spreads)
        if result is not start and np.isin(largest(scores, _N_REQUIRED), screen.columns).all():
            return result
        screen.include(largest(scores, _N_ADDED))
        columns = screen.columns
        origin = replace(start._origin, penalty_factor=factor[columns])
        narrow = replace(start, weights=start.weights[columns], _origin=origin)
        result = jax.device_get(solve(gather(tasks, columns), narrow, len(factor) - len(columns)))
        weights = scatter(result.weights, columns, len(factor))
        result = replace(result, weights=weights, _origin=start._origin)


def _correlations(screen: Screen, fit: Any, spreads: np.ndarray) -> Any:
    """`(d,)` each column's largest t statistic against a task's residuals, up to a factor."""
    residuals = residuals_at(
        screen.blocks, Squared(), fit._origin.fit_intercept, fit.weights, fit.intercept
    )
    noise = np.concatenate([np.linalg.norm(own, axis=1) for own in residuals])
    (gradient,) = gradients(screen.blocks, [residuals])
    with hosting():
        return divide(np.abs(gradient), spreads * noise[:, None]).max(axis=0)
