"""Choosing a model's parameters on held-out rows."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._datafits.declaring import as_datafit
from jaxmtfl._models.calls import Model, progress_bar, read_grid
from jaxmtfl._models.streamed.screening import in_turn
from jaxmtfl._models.workspace import workspace
from jaxmtfl._results.failures import counting_failures, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._tasks.container import Tasks, predictions
from jaxmtfl._tuning.folds import make_folds
from jaxmtfl._tuning.samples import Samples, flat, like_y
from jaxmtfl._tuning.scaling import Units, in_user_units, measure, standardised
from jaxmtfl._tuning.scoring import summed_losses

_FEATURES_ONLY = Units("own", "kept")


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`. Arrays have one axis for each parameter of the grid."""

    fit: Fit
    """The model with the chosen parameters, fitted on all rows, in the user's units."""
    parameters: dict[str, float]
    """The chosen parameters."""
    grid: dict[str, np.ndarray]
    """The values tried."""
    fold_errors: np.ndarray
    """`(folds, *grid)` the mean over tasks of the mean held-out loss."""
    error: np.ndarray
    """Its mean over the folds."""
    standard_error: np.ndarray
    """The standard error of that mean."""
    n_failed: np.ndarray
    """The folds that did not converge. A cell with one is chosen only if every cell has one."""
    out_of_fold: Any = None
    """Each row's prediction by the fold that held it out, with the chosen parameters and the
    offset. Laid out like y; NaN for a row that was never held out, or has no label or weight."""


def cross_validate(
    model: Model,
    tasks: Tasks,
    grid: Mapping[str, Iterable[float]],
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
        grid: Values for each parameter, such as `{"lam": lams}`. All combinations are tried,
            with warm starts down the first parameter.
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
            The grid then applies to the scaled features.
        progress: Show a progress bar; by default on long runs, on a terminal or in a notebook.
        **options: Passed to the model. Its `loss` also scores the held-out rows.
    """
    one_of("choose", choose, ("minimum", "one_standard_error"))
    axes, splits = read_grid(grid), make_folds(tasks, n_folds, seed, groups, times, folds)
    if len(splits) < 2:
        raise ValueError("No task has two different samples, so there is nothing to hold out.")
    samples, loss = Samples.of(tasks), as_datafit(options.get("loss", losses.squared), tasks.dtype)
    fit_intercept = bool(options.get("fit_intercept"))
    shape = tuple(map(len, axes.values()))
    first_values = next(iter(axes.values()))

    def parameters(cell: tuple[int, ...]) -> dict[str, Any]:
        return {name: axes[name][index].item() for name, index in zip(axes, cell, strict=True)}

    def fits(train: Tasks) -> Iterator[tuple[tuple[int, ...], Fit]]:
        def fit_at(cell: tuple[int, ...], start: Fit | None) -> Fit:
            return model(train, **parameters(cell), **{**options, "warm_start": start})

        for others in itertools.product(*map(range, shape[1:])):
            cells = [(index, *others) for index in np.argsort(-first_values)]
            yield from zip(cells, in_turn(train, cells, fit_at), strict=True)

    errors, status = np.empty((len(splits), *shape)), np.empty((len(splits), *shape), int)
    out_of_fold = np.full((*shape, len(samples.y)), np.nan, tasks.dtype)
    with progress_bar(errors.size, "cross_validate", "fit", progress) as bar, counting_failures():
        for number, fold in enumerate(splits):
            train, held_out = fold.training_tasks(tasks, samples), samples.only(fold.held_out)
            if standardize:
                train = standardised(train, measure(train, fit_intercept).scaling(_FEATURES_ONLY))
            weight = held_out.totals()
            with workspace():
                for cell, fit in fits(train):
                    predicted = flat(predictions(train, fit.weights, fit.intercept))
                    out_of_fold[cell][fold.held_out] = predicted[fold.held_out]
                    total = summed_losses(loss, predicted, held_out, tasks.dtype)
                    errors[number, *cell] = np.mean(total[weight > 0] / weight[weight > 0])
                    status[number, *cell] = fit.status
                    bar.update()
    warn_of_failures(status, "in the folds", "n_failed shows their cells, which are passed over.")

    error, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(splits))
    n_failed = (status >= FIRST_FAILURE).sum(axis=0)
    eligible = error if n_failed.all() else np.where(n_failed == 0, error, np.inf)
    if choose == "one_standard_error":
        near = eligible <= eligible.min() + spread.flat[eligible.argmin()]
        first = first_values.reshape(-1, *[1] * (len(shape) - 1))
        eligible = np.where(near & (first == np.where(near, first, -np.inf).max()), error, np.inf)
    best = tuple(map(int, np.unravel_index(eligible.argmin(), shape)))
    chosen = parameters(best)

    if standardize:
        scaling = measure(tasks, fit_intercept).scaling(_FEATURES_ONLY)
        final = in_user_units(model(standardised(tasks, scaling), **chosen, **options), scaling)
    else:
        final = model(tasks, **chosen, **options)
    return CrossValidation(
        fit=replace(final, _names=tasks._names),
        parameters=chosen,
        grid=axes,
        fold_errors=errors,
        error=error,
        standard_error=spread,
        n_failed=n_failed,
        out_of_fold=like_y(tasks, out_of_fold[best]),
    )
