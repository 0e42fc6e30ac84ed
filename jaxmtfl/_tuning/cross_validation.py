"""Choosing a model's parameters on held-out rows."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxmtfl import losses
from jaxmtfl._arguments import one_of, unbind
from jaxmtfl._backend.arrays import possibly, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import is_traced, to_device, to_host
from jaxmtfl._data.container import Tasks, keep_rows
from jaxmtfl._data.samples import like_y
from jaxmtfl._docstrings import documented
from jaxmtfl._models.adapter import lam_parameter
from jaxmtfl._models.bound_model import BoundModel, ModelFunction, plain, runs_on_host
from jaxmtfl._models.grids import N_LAMS, read_grid
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._numerics import count, divide
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._objective.datafits.from_function import as_datafit
from jaxmtfl._predictions.residuals import held_out_record, with_clusters
from jaxmtfl._results.cross_validation import (
    CrossValidation,
    chosen_cell,
    remark_on_ends,
    warn_of_intercept,
)
from jaxmtfl._results.failures import (
    FIRST_FAILURE,
    Status,
    counting_failures,
    warn,
    warn_of_failures,
)
from jaxmtfl._results.fit import Fit
from jaxmtfl._tuning.fold_paths import (
    FoldScores,
    Scores,
    can_keep_all,
    first_least,
    mean_over_tasks,
    most_promising,
)
from jaxmtfl._tuning.folds import TUNING_HELP, Fold, make_folds
from jaxmtfl._tuning.scorer import Scorer, mean_and_standard_error

Grid = OrderedDict[str, Any]  # JAX would sort a plain dict

_FAR_SMALLER_SPREAD = 1 / 30  # of the largest; only below it are the units worth a warning


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Plan:
    has_default_grid: bool
    within_one_standard_error: bool
    standardizes: bool
    ignores_origin: bool  # whether the predictions stay the same when a feature is shifted
    on_fit: Callable[[], Any] = tuple


@documented(TUNING_HELP)
def cross_validate(
    model: ModelFunction,
    tasks: Tasks,
    grid: Mapping[str, Iterable[float]] | None = None,
    *,
    n_folds: int = 5,
    seed: int = 0,
    groups: Any = None,
    times: Any = None,
    folds: Any = None,
    choose: Literal["minimum", "one_standard_error"] = "minimum",
    standardize: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Choose a model's parameters by cross-validation, and refit it on all rows.

    The error of a choice is the mean over the tasks of their held-out rows' weighted mean loss. The
    model's `loss` is used for that too. It works under `jit`, `vmap`, `scan` and `grad`, but
    `groups`, `times` and `folds` cannot be traced.

    Args:
        grid: Values for each parameter, such as `{"lam": lams}`. All combinations are tried.
            If λ is neither here nor among the options, it gets the grid of `path`, and as the
            only parameter ends early once smaller values cannot win.
        choose: `"minimum"` takes the least error. `"one_standard_error"` takes the largest λ
            whose error is within one standard error of that, which selects fewer features. If λ
            is not in the grid, the grid's first parameter stands for it.
        standardize: The models' option. Each fold learns the scales from its training rows.

    Returns:
        A `CrossValidation`. Its `fit` is the refitted model and `lam` the chosen λ. `grid`, `error`
        and `standard_error` hold the curve. `predict` takes it in place of a fit.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, truth = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> tuned = mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [1.0, 0.001]})
        >>> round(float(tuned.lam), 3), tuned.error.shape
        (0.001, (2,))
    """
    one_of("choose", choose, ("minimum", "one_standard_error"))
    axes = OrderedDict(() if grid is None else read_grid(grid))
    splits, groups, _ = make_folds(tasks, n_folds, seed, groups, times, folds)
    if len(splits) < (2 if folds is None else 1):
        raise ValueError("No task has two different samples, so there is nothing to hold out.")
    if len(splits) < 2 and choose != "minimum":
        raise ValueError('A single fold gives no standard error. Give more, or choose="minimum".')
    options |= {"standardize": True} if standardize else {}
    known, lam = unbind(model)[1] | options, lam_parameter(model)
    loss = as_datafit(known.get("loss", losses.squared), tasks.dtype)
    is_default = lam.name not in {*axes, *options} and (lam.default is lam.empty or not axes)
    if not (is_default or axes):
        raise ValueError(f"{lam.name} is fixed by the options. Give a grid of what is to be tuned.")

    followed = lam.name if is_default or lam.name in axes else next(iter(axes))
    bound = BoundModel.for_tuning(model, options)
    bound = replace(bound, followed=followed, follows_lam=followed == lam.name)
    has_intercept = bool(known.get("fit_intercept")) or not loss.sees_intercept
    ignores_origin = has_intercept and (bound.is_built_in or bound.scales_tasks)
    plan = _Plan(is_default, choose != "minimum", bool(known.get("standardize")), ignores_origin)
    if not (is_hosted := runs_on_host(tasks, axes)):
        least = {name: values.min() for name, values in axes.items()}
        bound.given(**least).check(tasks, least.get(followed, 1.0))
    n_fits = len(splits) * math.prod(map(len, axes.values())) * N_LAMS**is_default
    with progress_bar(n_fits, "cross_validate", "fit", progress if is_hosted else False) as bar:
        plan = replace(plan, on_fit=bar.update) if is_hosted else plan
        result, status = bound.run(_tune, tasks, splits, axes, loss, plan)
    result = replace(result, fit=replace(to_device(result.fit), _names=tasks._names))
    if result._held_out:
        result = replace(result, _held_out=with_clusters(result._held_out, tasks, groups))
    if not is_traced(status):
        advice = "n_failed shows their cells, which are passed over."
        warn_of_failures(status, "in the folds", advice)
        cell = chosen_cell(result)
        warn_of_intercept(
            result.fit, result.error[cell], result.standard_error[cell], result.null_error
        )
    # Only the default grid warns of its end: a user has chosen the ends of their own.
    if is_hosted and is_default and result.parameters[lam.name] == result.grid[lam.name].min():
        warn(remark_on_ends(result))
    return result


def _tune(
    bound: BoundModel, tasks: Tasks, splits: list[Fold], axes: Grid, loss: Datafit, plan: _Plan
) -> tuple[CrossValidation, Array]:
    """The result, and the statuses of the folds' fits."""
    axes, followed = jax.tree.map(xp.asarray, axes), str(bound.followed)
    if plan.has_default_grid:
        largest = {name: plain(values.max()) for name, values in axes.items()}
        axes = OrderedDict({followed: bound.given(**largest).default_lams(tasks)} | axes)
    folds, scorer = Fold(*map(xp.stack, zip(*splits, strict=True))), Scorer.of(loss, tasks)
    weights = each(scorer.weights, folds.held_out)
    on_folds = FoldScores(_near_zero(tasks, plan), folds, scorer, weights, plan.on_fit)
    with counting_failures():
        axes, scores = _score_grid(on_folds, bound.without_start(), axes, plan)

    def null_losses(fold: Fold) -> Array:
        return scorer.losses(scorer.null_predictions(fold.train), fold.held_out, fold.train)

    by_fold, null, shares = (
        on_folds.errors(scores.losses),
        on_folds.errors(each(null_losses, folds)),
        on_folds.shares,
    )
    error, standard_error = mean_and_standard_error(by_fold, shares)
    if loss.takes_events:  # most of the spread is that of the folds' events, whatever the fit
        gains = by_fold - xp.broadcast_to(null, by_fold.shape)
        standard_error = mean_and_standard_error(gains, shares)[1]
    n_failed: Any = (scores.status >= FIRST_FAILURE).sum(axis=-1)
    margin = standard_error if plan.within_one_standard_error else None
    best = _best_cell(axes, followed, error, margin, n_failed, tasks.dtype)
    chosen = {name: axes[name][index] for name, index in zip(axes, best, strict=True)}

    # Only under a trace can a fold turn out to hold nothing.
    is_used, is_predicted = shares > 0, folds.held_out.any(axis=0) & (scorer.samples.weight > 0)
    too_few = count(is_used) < min(len(splits), 2)
    worst = xp.where(too_few, np.int32(Status.INVALID_INPUT), scores.status[best].max())
    fit = _refit(bound, tasks, chosen, worst)
    fold_errors = mean_over_tasks(scores.losses, weights)
    evenly = divide(is_used.astype(error.dtype), is_used.sum(dtype=error.dtype))
    out_of_fold = xp.where(is_predicted, scores.out_of_fold[best], np.nan)
    result = CrossValidation(
        fit=fit,
        parameters={name: plain(value) for name, value in chosen.items()},
        grid=dict(axes),
        fold_errors=xp.moveaxis(
            xp.where(xp.broadcast_to(is_used, by_fold.shape), fold_errors, np.nan), -1, 0
        ),
        error=xp.where(is_used.any(), error, np.nan),
        standard_error=standard_error,
        n_failed=n_failed,
        out_of_fold=like_y(tasks, out_of_fold),
        n_selected=mean_and_standard_error(scores.n_selected.astype(error.dtype), evenly)[0],
        null_error=xp.asarray(null @ shares),
        _held_out=held_out_record(tasks, out_of_fold) if loss.of_residual else None,
    )
    is_whole_grid = plan.has_default_grid and len(axes[followed]) == N_LAMS
    if is_whole_grid and not (plan.standardizes or is_traced(fit)):
        fall = axes[followed][-1] / chosen[followed]
        _warn_of_units(scorer, is_predicted, scores.out_of_fold[best], fit, fall)
    return result, scores.status


def _near_zero(tasks: Tasks, plan: _Plan) -> Tasks:
    """Columns far from 0 stay shifted if they may, as float32 would lose the folds' intercepts."""
    if not plan.ignores_origin:
        return tasks
    return replace(tasks, _buckets=tuple(own._replace(origin=None) for own in tasks._buckets))


def _score_grid(
    on_folds: FoldScores, bound: BoundModel, axes: Grid, plan: _Plan
) -> tuple[Grid, Scores]:
    """The values that were tried, and the scores with an axis for each. Paths run down λ."""
    tasks, followed, n_folds = on_folds.tasks, str(bound.followed), len(on_folds.folds.train)
    others = {name: values for name, values in axes.items() if name != followed}
    order = xp.argsort(axes[followed])[::-1]
    falling, shape = axes[followed][order], tuple(map(len, others.values()))
    if plan.has_default_grid and not others and n_folds > 1 and can_keep_all(tasks, n_folds):
        lams, scores = on_folds.with_early_stop(*bound.along(tasks, falling), not plan.standardizes)
        return OrderedDict({followed: lams}), scores

    def along_path(places: Array) -> Scores:
        cell = {
            name: plain(others[name][place]) for name, place in zip(others, places, strict=True)
        }
        return on_folds.in_turn(*bound.given(**cell).along(tasks, falling))

    def on_grid(array: Array) -> Array:
        array = array.reshape(*shape, *array.shape[bool(others) :])
        array = xp.take(array, xp.argsort(order), axis=len(shape))
        return xp.moveaxis(array, len(shape), list(axes).index(followed))

    if not others:
        return axes, jax.tree.map(on_grid, on_folds.in_turn(*bound.along(tasks, falling)))
    cells = np.array(list(np.ndindex(shape)), np.int32)
    return axes, jax.tree.map(on_grid, each(along_path, cells))


def _best_cell(
    axes: Grid, followed: str, error: Array, margin: Array | None, n_failed: Array, dtype: Any
) -> tuple[Any, ...]:
    """Of the cells within their best one's margin, the best at the largest `followed` value."""
    error = xp.where(((n_failed == 0) | n_failed.all()) & ~xp.isnan(error), error, xp.inf)
    if margin is not None:
        near = error <= error.min() + margin.ravel()[error.argmin()]
        values = axes[followed].reshape([-1 if name == followed else 1 for name in axes])
        largest = xp.where(near, values, values.min()).max()
        error = xp.where(near & (values == largest), error, xp.inf)
    return tuple(xp.unravel_index(first_least(error, dtype), error.shape))


def _refit(bound: BoundModel, tasks: Tasks, chosen: dict[str, Any], worst: Array) -> Fit:
    """On all rows. If the chosen cell's `worst` status is a failure, so is the fit's."""
    if possibly(is_invalid := worst == int(Status.INVALID_INPUT)):  # which gives it the weights 0
        tasks = keep_rows(tasks, [~is_invalid] * len(tasks._buckets))
    cell = bound.given(**{name: plain(value) for name, value in chosen.items()})
    model, values = cell.along(tasks, chosen[str(bound.followed)][None])
    path, state = model.init(tasks)
    fit = path.step(state, values[0])[1]
    return replace(fit, status=xp.maximum(fit.status, xp.where(worst >= FIRST_FAILURE, worst, 0)))


def _warn_of_units(scorer: Scorer, rows: Array, predicted: Array, fit: Fit, fall: Array) -> None:
    """Warn if the grid ends, at `fall` times the best λ, before a promising feature could enter."""
    feature, spread = most_promising(scorer, rows, predicted)
    weights, factor = to_host((fit.weights, fit._origin.penalty_factor))
    if len(weights) != len(spread) or weights[feature].any():  # a wrapper may change the features
        return
    spread = divide(spread, factor)
    if 0 < spread[feature] < min(float(fall), _FAR_SMALLER_SPREAD) * spread.max():
        name = (scorer.tasks.feature_names or range(len(spread)))[feature]
        warn(
            f"The features differ in their units, and the penalty keeps the smaller ones out. "
            f"Feature {name!r} may help to predict, but its spread is "
            f"{spread.max() / spread[feature]:.2g} times below the largest. Give standardize=True."
        )
