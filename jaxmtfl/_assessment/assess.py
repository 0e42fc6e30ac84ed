"""An outer cross-validation, whose held-out rows neither fit nor tune a model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmtfl._assessment.estimates import estimate_scores
from jaxmtfl._assessment.jackknife import assign_blocks
from jaxmtfl._assessment.outer_fits import OuterFit, hidden, outer_fit, outer_fits, with_offered
from jaxmtfl._assessment.report import Assessment
from jaxmtfl._assessment.scores import SCORES
from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._backend.workers import read_n_jobs
from jaxmtfl._data.container import Tasks, require_tasks, without_features
from jaxmtfl._data.samples import Samples, like_y
from jaxmtfl._docstrings import documented
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._objective.datafits.from_function import name_of
from jaxmtfl._results.failures import Status, warn, warn_of_failures
from jaxmtfl._tuning.folds import TUNING_HELP, Fold, make_folds

Model = Callable[..., Any]


@documented(TUNING_HELP)
def assess(
    model: Model | Mapping[Hashable, Model],
    tasks: Tasks,
    *,
    loss: Callable[[Array, Array], Array] | None = None,
    n_folds: int = 5,
    seed: int = 0,
    groups: Any = None,
    times: Any = None,
    folds: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    **options: Any,
) -> Assessment:
    """Score a model, tuning and all, on rows that it has not seen; or compare several.

    The error of `cross_validate` or `autofit` flatters the model, as it comes from the rows that
    chose it. Here the whole call is repeated for each fold, on the same rows with that fold's
    labels hidden. It cannot be traced.

    Args:
        model: Called as `model(tasks, **options)`, such as `autofit`, or a dict of such models by
            name. It returns anything that `predict` takes. It also gets `loss`, `groups` and
            `times`, if you give them and it takes those keywords.
        loss: One of `jaxmtfl.losses`, which decides the scores; by default that of the fits.
        n_jobs: The number of workers; -1 is every core, as in joblib. Results do not depend on it.
        **options: Passed to every model.

    Returns:
        An `Assessment`. Its `scores` has each score by task, and `summary()` is a table of them
        with standard errors.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_samples=60, n_features=40)
        >>> report = mtfl.assess(lambda tasks: mtfl.cross_validate(mtfl.lasso, tasks), tasks)
        >>> report.scores["r2"].shape, bool(report.overall["rmse"] < 0.01)
        ((4,), True)
    """
    require_tasks(tasks)
    if is_traced(tasks):
        raise ValueError("assess runs on the host. In a study, give compiled=False.")
    names = tuple(model) if isinstance(model, Mapping) else None
    given = list(model.values()) if isinstance(model, Mapping) else [model]
    if not given or not all(map(callable, given)):
        raise TypeError(
            "model must be a function of the tasks, such as autofit, or a dict of such. A finished "
            "fit has seen all rows, so give the call that made it."
        )
    n_jobs, scored_as = read_n_jobs(n_jobs), "" if loss is None else name_of(loss) or "custom"
    offered = {"loss": loss, "groups": groups, "times": times}
    models = [with_offered(partial(own, **options), offered) for own in given]
    splits = make_folds(tasks, n_folds, seed, groups, times, folds)
    if not splits.folds:
        raise ValueError("No task has two different samples, so there is nothing to hold out.")

    rows = jax.device_get(without_features(tasks))
    fits, scored_as = _fit_all(
        models, tasks, Samples.of(rows), splits.folds, scored_as, n_jobs, progress
    )
    status = np.array([[fit.status for fit in own] for own in fits], np.int32)
    errors = [
        {"model": name, "fold": fold, "message": fit.message}
        for name, own in zip(names or [None], fits, strict=True)
        for fold, fit in enumerate(own)
        if fit.message
    ]
    # All models are scored on the same rows, so that their differences are paired.
    common = [
        f for f, codes in zip(splits.folds, status.T, strict=True) if Status.RAISED not in codes
    ]
    _report_failures(status, errors, common)

    out_of_fold = [_out_of_fold(own, splits.folds) for own in fits]
    scored = np.any([fold.held_out for fold in common], axis=0)
    blocks = assign_blocks(tasks, splits, scored, seed)
    laid_out = [like_y(tasks, own) for own in out_of_fold]
    shares = [np.mean([f.is_selected for f in own if not f.message], axis=0) for own in fits]
    return Assessment(
        models=names,
        loss=scored_as,
        out_of_fold=dict(zip(names, laid_out, strict=True)) if names else laid_out[0],
        selection_frequency=np.array(shares if names else shares[0]),
        status=status if names else status[0],
        errors=errors,
        n_samples=Samples.of(rows).totals(scored),
        _estimates=estimate_scores(scored_as, rows, common, out_of_fold, blocks),
        _names=tasks._names,
    )


def _fit_all(
    models: Sequence[Model],
    tasks: Tasks,
    samples: Samples,
    folds: Sequence[Fold],
    loss: str,
    n_jobs: int,
    progress: bool | None,
) -> tuple[list[list[OuterFit]], str]:
    """Each model's fits, and the loss to score them by. A call that cannot succeed ends early."""
    fits, is_given = list[list[OuterFit]](), bool(loss)
    running = closing(outer_fits(models, tasks, samples, folds, n_jobs))
    with progress_bar(len(models) * len(folds), "assess", "fit", progress) as bar, running as each:
        for model in models:
            fits.append([])
            for fit in islice(each, len(folds)):
                loss = loss if fit.message else _common_loss(loss, fit.loss, is_given)
                fits[-1].append(fit)
                bar.update()
            if all(fit.message for fit in fits[-1]):
                outer_fit(model, hidden(tasks, samples, folds[0].train))  # for its own traceback
                raise ValueError(f"A model raised in every fold. {fits[-1][0].message}")
    return fits, loss


def _common_loss(so_far: str, fitted: str, is_given: bool) -> str:
    loss = so_far or fitted
    if loss not in SCORES or not (is_given or fitted in SCORES):
        raise ValueError(
            "assess knows no scores for your own loss. Bind it to the model, and give assess the "
            "built-in loss for that kind of target, such as loss=losses.squared."
        )
    if fitted in SCORES and SCORES[fitted] is not SCORES[loss]:
        raise ValueError(
            f"A fit has losses.{fitted}, so it cannot be scored as one with losses.{loss}. Give "
            "all models the same loss."
        )
    return loss


def _report_failures(status: np.ndarray, errors: list[dict[str, Any]], common: list[Fold]) -> None:
    if errors and not common:
        raise ValueError(f"In every fold, a model raised. The first: {errors[0]['message']}")
    if errors:
        warn(
            f"{len(errors)} of {status.size} fits raised, so only {len(common)} of "
            f"{status.shape[1]} folds are scored. The first: {errors[0]['message']}"
        )
    warn_of_failures(status[status != Status.RAISED], "in assess", "They are scored as they are.")


def _out_of_fold(fits: Sequence[OuterFit], folds: Sequence[Fold]) -> np.ndarray:
    predicted = np.full(len(folds[0].held_out), np.nan)
    for fit, fold in zip(fits, folds, strict=True):
        if not fit.message:
            predicted[fold.held_out] = fit.predicted[fold.held_out]
    return predicted
