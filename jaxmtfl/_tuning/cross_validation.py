"""Choosing a model's parameters on held-out rows."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxmtfl import losses
from jaxmtfl._arguments import one_of, unbind
from jaxmtfl._datafits.declaring import as_datafit
from jaxmtfl._models.calls import Model, progress_bar, read_grid
from jaxmtfl._models.following import calling
from jaxmtfl._results.failures import counting_failures, warn, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._results.validation import CrossValidation, remark_on_ends
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tuning.fold_paths import FoldPaths
from jaxmtfl._tuning.folds import make_folds
from jaxmtfl._tuning.grids import default_lams, lam_parameter
from jaxmtfl._tuning.samples import like_y
from jaxmtfl._tuning.standardizing import Scaled, Standardizer

Grid = dict[str, np.ndarray]

_SCORED = "error", "status", "n_selected"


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
    """Choose a model's parameters by cross-validation, and refit.

    Args:
        model: Called as `model(tasks, **cell, **options, warm_start=...)`.
        tasks: From `make_tasks`; not traced.
        grid: Values for each parameter, such as `{"lam": lams}`. All combinations are tried.
            If λ is neither here nor among the options, it gets the grid of `path`, and as the
            only parameter ends early once smaller values cannot win.
        n_folds: The number of folds.
        seed: Fixes the folds.
        groups: A label for each row of X, such as its patient: `(n,)` for a shared design, else
            laid out like y. Rows with one label are held out together, in all tasks.
        times: A time for each row, laid out likewise. Each fold trains on earlier rows only.
        folds: Your own fold number for each row, laid out likewise; -1 is never held out. Give
            at most one of `groups`, `times` and `folds`.
        choose: The cell of least error, or the one with the largest first parameter within one
            standard error of that.
        standardize: Scale the features to unit spread, as learned on each fold's training rows.
            The grid then applies to the scaled features, but `bounds` keep your units.
        progress: Show a progress bar; by default on long runs, on a terminal or in a notebook.
        **options: Passed to the model. Its `loss` also scores the held-out rows.
    """
    one_of("choose", choose, ("minimum", "one_standard_error"))
    axes = {} if grid is None else read_grid(grid)
    splits = make_folds(tasks, n_folds, seed, groups, times, folds)
    if len(splits) < 2:
        raise ValueError("No task has two different samples, so there is nothing to hold out.")
    known, lam = unbind(model)[1] | options, lam_parameter(model)
    loss = as_datafit(known.get("loss", losses.squared), tasks.dtype)
    units = Standardizer(standardize, loss, known)

    is_default = lam.name not in axes | options and (lam.default is lam.empty or not axes)
    if is_default:
        axes = _with_default_lams(model, units.scaled(tasks), lam.name, axes, options)
    elif not axes:
        raise ValueError(f"{lam.name} is fixed by the options. Give a grid of what is to be tuned.")

    n_fits = len(splits) * math.prod(map(len, axes.values()))
    with progress_bar(n_fits, "cross_validate", "fit", progress) as bar, counting_failures():
        paths = FoldPaths(tasks, splits, loss, units.scaled, bar.update)
        axes, scores = _score_grid(paths, model, axes, options, is_default and len(axes) == 1)
    errors, status, n_selected = (_by_fold(scores, name) for name in _SCORED)
    warn_of_failures(status, "in the folds", "n_failed shows their cells, which are passed over.")

    error, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(splits))
    n_failed = (status >= FIRST_FAILURE).sum(axis=0)
    margin = spread * (choose == "one_standard_error")
    best = _best_cell(axes, error, margin, n_failed)
    chosen, out_of_fold = _parameters(axes, best), np.full(len(splits[0].train), np.nan)
    for fold, score in zip(splits, scores[best], strict=True):
        out_of_fold[fold.held_out] = score.predicted

    whole = units.scaled(tasks)
    final = units.restored(model(whole.tasks, **chosen, **options | whole.options), whole)
    result = CrossValidation(
        fit=replace(final, _names=tasks._names),
        parameters=chosen,
        grid=axes,
        fold_errors=errors,
        error=error,
        standard_error=spread,
        n_failed=n_failed,
        out_of_fold=like_y(tasks, out_of_fold),
        n_selected=n_selected.mean(axis=0),
    )
    if is_default and chosen[lam.name] == axes[lam.name].min():  # a user knows their own grid
        warn(remark_on_ends(result))
    return result


def _with_default_lams(
    model: Model, whole: Scaled, name: str, others: Grid, options: dict[str, Any]
) -> Grid:
    tasks, options = whole.tasks, options | whole.options
    options |= {other: values.max().item() for other, values in others.items()}
    lams = default_lams(lambda lam: model(tasks, **{name: lam}, **options), tasks, options)
    return {name: np.asarray(lams)} | others


def _parameters(axes: Grid, cell: Iterable[int]) -> dict[str, Any]:
    return {name: axes[name][index].item() for name, index in zip(axes, cell, strict=True)}


def _score_grid(
    paths: FoldPaths, model: Model, axes: Grid, options: dict[str, Any], ends_early: bool
) -> tuple[Grid, np.ndarray]:
    """The values that were tried, and in each cell the folds' scores. Paths run down λ."""
    lam = lam_parameter(model).name
    followed = lam if lam in axes else next(iter(axes))
    axis, order = list(axes).index(followed), np.argsort(-axes[followed].astype(float))
    lams = axes[followed][order] * float(followed == lam)
    scores = np.empty([len(values) for values in axes.values()], object)
    others = (range(size) for place, size in enumerate(scores.shape) if place != axis)
    for rest in itertools.product(*others):
        cells = [(*rest[:axis], index, *rest[axis:]) for index in order]

        def fit_at(train: Scaled, index: int, start: Any, cells: Any = cells) -> Fit:
            own = options | train.options | {"warm_start": start}
            return model(train.tasks, **_parameters(axes, cells[index]), **own)

        with calling(model, paths.tasks):
            found = paths.scores(fit_at, lams, ends_early)
        for cell, by_fold in zip(cells, found, strict=False):
            scores[cell] = by_fold
    if ends_early:
        return {followed: axes[followed][: len(found)]}, scores[: len(found)]
    return axes, scores


def _by_fold(scores: np.ndarray, name: str) -> np.ndarray:
    """`(folds, *grid)` one field of each cell's scores."""
    by_cell = np.array([[getattr(score, name) for score in cell] for cell in scores.flat])
    return by_cell.T.reshape(-1, *scores.shape)


def _best_cell(
    axes: Grid, error: np.ndarray, margin: np.ndarray, n_failed: np.ndarray
) -> tuple[int, ...]:
    """Of the cells within their best one's margin, the best with the largest first parameter."""
    eligible = error if n_failed.all() else np.where(n_failed == 0, error, np.inf)
    if margin.any():
        near = eligible <= eligible.min() + margin.flat[eligible.argmin()]
        first = next(iter(axes.values())).reshape(-1, *[1] * (error.ndim - 1))
        eligible = np.where(near & (first == np.where(near, first, -np.inf).max()), error, np.inf)
    return tuple(map(int, np.unravel_index(eligible.argmin(), error.shape)))
