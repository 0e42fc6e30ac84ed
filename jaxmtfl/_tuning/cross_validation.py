"""Choosing a model's parameters on held-out rows."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxmtfl import losses
from jaxmtfl._arguments import one_of, unbind
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import is_traced, on_host, to_host
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._datafits.registry import as_datafit
from jaxmtfl._docstrings import documented
from jaxmtfl._models.bound_model import (
    BoundModel,
    Model,
    check_options,
    plain,
    run_with,
    runs_on_host,
)
from jaxmtfl._models.grids import N_LAMS, default_lams, lam_parameter
from jaxmtfl._models.parameter_grid import read_grid
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._results.cross_validation import CrossValidation, remark_on_ends
from jaxmtfl._results.failures import counting_failures, warn, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tuning.early_stopping import first_least, most_promising
from jaxmtfl._tuning.fold_paths import FoldPaths, Scores
from jaxmtfl._tuning.folds import Fold, make_folds
from jaxmtfl._tuning.held_out_loss import HeldOut, least_losses
from jaxmtfl._tuning.samples import Samples, like_y, unflat
from jaxmtfl._tuning.shared_help import TUNING_HELP
from jaxmtfl._tuning.standardizer import Standardizer

Grid = OrderedDict[str, Any]  # JAX would sort a plain dict

_FAR_SMALLER_SPREAD = 1 / 30  # of the largest; only below it are the units worth a warning


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Plan:
    lam: str  # the name of the model's λ
    has_default_grid: bool
    within_one_standard_error: bool
    on_fit: Callable[[], Any] = tuple


@documented(TUNING_HELP)
def cross_validate(
    model: Model,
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

    The error of a choice is the mean over the folds and the tasks of the held-out loss. The model's
    `loss` is used for that too. It works under `jit`, `vmap`, `scan` and `grad`, but `groups`,
    `times` and `folds` cannot be traced.

    Args:
        grid: Values for each parameter, such as `{"lam": lams}`. All combinations are tried.
            If λ is neither here nor among the options, it gets the grid of `path`, and as the
            only parameter ends early once smaller values cannot win.
        choose: `"minimum"` takes the least error. `"one_standard_error"` takes the largest first
            parameter whose error is within one standard error of that, which selects fewer
            features.
        standardize: Scale the features to unit spread, as learned on each fold's training rows.
            The grid then applies to the scaled features, but `bounds` keep your units.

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
    splits = make_folds(tasks, n_folds, seed, groups, times, folds)
    if len(splits) < (2 if folds is None else 1):
        raise ValueError("No task has two different samples, so there is nothing to hold out.")
    if len(splits) < 2 and choose != "minimum":
        raise ValueError('A single fold gives no standard error. Give more, or choose="minimum".')
    known, lam = unbind(model)[1] | options, lam_parameter(model)
    loss = as_datafit(known.get("loss", losses.squared), tasks.dtype)
    units = Standardizer.of(bool(standardize), tasks, loss, known)
    is_default = lam.name not in {*axes, *options} and (lam.default is lam.empty or not axes)
    if not (is_default or axes):
        raise ValueError(f"{lam.name} is fixed by the options. Give a grid of what is to be tuned.")

    plan, is_hosted = _Plan(lam.name, is_default, choose != "minimum"), runs_on_host(tasks, axes)
    if not is_hosted:
        least = {name: values.min() for name, values in axes.items()}
        check_options(model, tasks, **{lam.name: 1.0} if is_default else {}, **least, **options)
    n_fits = len(splits) * math.prod(map(len, axes.values())) * N_LAMS**is_default
    with progress_bar(n_fits, "cross_validate", "fit", progress if is_hosted else False) as bar:
        plan = replace(plan, on_fit=bar.update) if is_hosted else plan
        result, status = run_with(_tune, model, options, tasks, splits, axes, loss, units, plan)
    result = replace(result, fit=replace(result.fit, _names=tasks._names))
    if not is_traced(status):
        advice = "n_failed shows their cells, which are passed over."
        warn_of_failures(status, "in the folds", advice)
    # A user knows their own grid.
    if is_hosted and is_default and result.parameters[lam.name] == result.grid[lam.name].min():
        warn(remark_on_ends(result))
    return result


def _tune(
    model: BoundModel,
    tasks: Tasks,
    splits: list[Fold],
    axes: Grid,
    loss: Datafit,
    units: Standardizer,
    plan: _Plan,
) -> tuple[CrossValidation, Array]:
    """The result, and the statuses of the folds' fits."""
    whole, samples = units.scaled(tasks), Samples.of(tasks)
    axes = jax.tree.map(xp.asarray, axes)
    if plan.has_default_grid:
        largest = {name: plain(values.max()) for name, values in axes.items()}
        top = replace(model.given(**largest | whole.options), followed=plan.lam)
        axes = OrderedDict({plan.lam: default_lams(top, whole.tasks)} | axes)

    folds = Fold(*map(xp.stack, zip(*splits, strict=True)))
    held_out = each(partial(HeldOut.of, loss, tasks, least_losses(loss, samples, tasks)), folds)
    paths = FoldPaths(tasks, folds, held_out, loss, units, plan.on_fit)
    with counting_failures():
        axes, scores = _score_grid(paths, model, axes, plan)

    by_fold, is_used = scores.error, (folds.held_out & (samples.weight > 0)[None]).any(axis=1)
    error, standard_error = _mean_and_standard_error(by_fold, is_used)
    if loss.takes_events:  # most of the spread is that of the folds' events, whatever the fit
        without_features = unflat(tasks, samples.offset)
        null = each(lambda rows: rows.error(loss, without_features), held_out)
        gains = by_fold - xp.broadcast_to(null, by_fold.shape)
        standard_error = _mean_and_standard_error(gains, is_used)[1]
    n_failed: Any = (scores.status >= FIRST_FAILURE).sum(axis=-1)
    margin = standard_error if plan.within_one_standard_error else None
    best = _best_cell(axes, error, margin, n_failed, tasks.dtype)
    chosen = {name: plain(axes[name][index]) for name, index in zip(axes, best, strict=True)}
    is_predicted = folds.held_out.any(axis=0) & (samples.weight > 0)
    result = CrossValidation(
        fit=units.restored(model(whole.tasks, **chosen | whole.options), whole, loss),
        parameters=chosen,
        grid=dict(axes),
        fold_errors=xp.moveaxis(
            xp.where(xp.broadcast_to(is_used, by_fold.shape), by_fold, np.nan), -1, 0
        ),
        error=error,
        standard_error=standard_error,
        n_failed=n_failed,
        out_of_fold=like_y(tasks, xp.where(is_predicted, scores.out_of_fold[best], np.nan)),
        n_selected=_mean_and_standard_error(scores.n_selected.astype(error.dtype), is_used)[0],
    )
    if on_host() and plan.has_default_grid and not units.is_on and len(axes[plan.lam]) == N_LAMS:
        fall = axes[plan.lam][-1] / chosen[plan.lam]
        _warn_of_units(paths, is_predicted, scores.out_of_fold[best], result.fit, fall)
    return result, scores.status


def _score_grid(
    paths: FoldPaths, model: BoundModel, axes: Grid, plan: _Plan
) -> tuple[Grid, Scores]:
    """The values that were tried, and the scores with an axis for each. Paths run down λ."""
    followed = plan.lam if plan.lam in axes else next(iter(axes))
    model = replace(model, followed=followed, follows_lam=followed == plan.lam)
    others = {name: values for name, values in axes.items() if name != followed}
    order = xp.argsort(axes[followed])[::-1]
    falling, shape = axes[followed][order], tuple(map(len, others.values()))
    if not others and plan.has_default_grid:
        scores = paths.scores(model, falling, ends_early=True)
        return OrderedDict({followed: scores.values}), scores

    def along_path(places: Array) -> Scores:
        cell = {
            name: plain(others[name][place]) for name, place in zip(others, places, strict=True)
        }
        return paths.scores(model.given(**cell), falling, ends_early=False)

    def on_grid(array: Array) -> Array:
        array = array[:, xp.argsort(order)].reshape(*shape, *array.shape[1:])
        return xp.moveaxis(array, len(shape), list(axes).index(followed))

    cells = np.array(list(np.ndindex(shape)), np.int32)
    return axes, jax.tree.map(on_grid, each(along_path, cells))


def _mean_and_standard_error(by_fold: Array, is_used: Array) -> tuple[Any, Any]:
    """Over the last axis. Only under a trace can a fold turn out to hold nothing."""
    is_used, n_folds = xp.broadcast_to(is_used, by_fold.shape), is_used.sum(dtype=by_fold.dtype)
    mean = xp.where(is_used, by_fold, 0).sum(axis=-1) / n_folds
    squares = xp.square(xp.where(is_used, by_fold - mean[..., None], 0)).sum(axis=-1)
    return mean, xp.where(n_folds > 1, sqrt(divide(squares, n_folds * (n_folds - 1))), np.nan)


def _best_cell(
    axes: Grid, error: Array, margin: Array | None, n_failed: Array, dtype: Any
) -> tuple[Any, ...]:
    """Of the cells within their best one's margin, the best with the largest first parameter."""
    error = xp.where(((n_failed == 0) | n_failed.all()) & ~xp.isnan(error), error, xp.inf)
    if margin is not None:
        near = error <= error.min() + margin.ravel()[error.argmin()]
        first = next(iter(axes.values())).reshape(-1, *[1] * (error.ndim - 1))
        error = xp.where(near & (first == xp.where(near, first, first.min()).max()), error, xp.inf)
    return tuple(xp.unravel_index(first_least(error, dtype), error.shape))


def _warn_of_units(paths: FoldPaths, rows: Array, predicted: Array, fit: Fit, fall: Array) -> None:
    """If λ did not `fall` far enough, after its best value, for the most promising feature."""
    feature, spread = most_promising(paths.tasks, paths.loss, rows, predicted)
    weights, factor = to_host((fit.weights, fit._origin.penalty_factor))
    if len(weights) != len(spread) or weights[feature].any():  # a wrapper may change the features
        return
    spread = divide(spread, factor)
    if 0 < spread[feature] < min(float(fall), _FAR_SMALLER_SPREAD) * spread.max():
        name = (paths.tasks.feature_names or range(len(spread)))[feature]
        warn(
            f"The features differ in their units, and the penalty keeps the smaller ones out. "
            f"Feature {name!r} may help to predict, but its spread is "
            f"{spread.max() / spread[feature]:.2g} times below the largest. Give standardize=True."
        )
