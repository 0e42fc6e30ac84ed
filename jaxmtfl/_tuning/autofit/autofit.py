"""One call that chooses the model and its parameters from the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Never

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import losses
from jaxmtfl._backend.dispatch import hosting, is_traced, on_cpu, to_device
from jaxmtfl._data.container import Tasks, require_tasks, with_row_indexes
from jaxmtfl._data.samples import Samples, like_y, on_one_design, with_samples
from jaxmtfl._data.streamed.dense_subset import in_memory
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import require_memory
from jaxmtfl._models.multistage import lasso
from jaxmtfl._models.options import Options, check_keywords
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.progress import progress_bar
from jaxmtfl._predictions.residuals import held_out_record, with_clusters
from jaxmtfl._results.cross_validation import warn_of_intercept
from jaxmtfl._results.failures import counting_failures, warn_of_failure
from jaxmtfl._results.fit import Fit
from jaxmtfl._tuning.autofit.blend import blended, find_shares
from jaxmtfl._tuning.autofit.model_search import search_models
from jaxmtfl._tuning.autofit.report import AutoFit, Candidate
from jaxmtfl._tuning.autofit.trials import Trial, Validator
from jaxmtfl._tuning.cross_validation import cross_validate
from jaxmtfl._tuning.folds import make_folds


@documented(lasso, cross_validate)
def autofit(
    tasks: Tasks,
    *,
    loss: Callable[[Array, Array], Array] = losses.squared,
    sparse: bool = False,
    blend: bool = False,
    fit_intercept: bool = True,
    penalty_factor: ArrayLike | None = None,
    n_folds: int = 5,
    seed: int = 0,
    groups: Any = None,
    times: Any = None,
    folds: Any = None,
    progress: bool | None = None,
    **refused: Never,
) -> AutoFit:
    """Choose a model and its parameters by cross-validation, and fit it on all rows.

    It tries sparse models, ridges and pooled models. Features are standardised on each fold's
    training rows, and so are the targets of the squared loss. The answer is in your units, and
    deterministic. Unlike the models, it cannot be traced by `jit`, `vmap` or `grad`.

    Args:
        sparse: Choose only among the models that select features.
        blend: Return a weighted mean of the candidates, which usually predicts better than any
            one of them, but is seldom sparse.
        **refused: Such as `feature_groups` and `bounds`, which get an error that says what to call.

    Returns:
        An `AutoFit`: a `Fit` with the `choice`, the other `candidates`, and a `summary()` of them.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, truth = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> fit = mtfl.autofit(tasks)
        >>> mtfl.predict(fit, tasks.X).shape
        (4, 30)
    """
    check_keywords(refused)
    require_tasks(tasks)
    if is_traced(tasks):
        raise ValueError(
            "autofit runs on the host. Under jit, vmap or grad, call cross_validate. In a study, "
            "give compiled=False."
        )
    tasks = with_row_indexes(on_cpu(tasks := in_memory(tasks, "autofit")), tasks._row_indexes)
    splits, groups, _ = make_folds(tasks, n_folds, seed, groups, times, folds)
    require_memory(4 * sum(bucket.X.nbytes for bucket in tasks._buckets), "autofit")
    options: dict[str, Any] = {"loss": loss, "fit_intercept": bool(fit_intercept)}
    objective = Problem.of(tasks, [], Options(**options, penalty_factor=penalty_factor)).objective
    options["penalty_factor"] = np.asarray(objective.penalty_factor)[: tasks.n_features]

    with progress_bar(None, "autofit", " trials", progress) as bar, counting_failures(), hosting():
        inner, taken_out = on_one_design(tasks), np.zeros(())
        if objective.datafit.is_quadratic:
            inner, taken_out = _less_offset(inner)
        validator = Validator(inner, splits, objective.datafit, options, bar)
        trials = search_models(validator, bool(sparse))
        fit, candidates, out_of_fold = (_blend if blend else _winner)(validator, trials)
        null_error = np.asarray(validator.null_error(), tasks.dtype) if splits else None
        if splits:
            margin = validator.standard_error(out_of_fold)
            warn_of_intercept(fit, candidates[0].error, margin, null_error)
    if not fit.converged:
        warn_of_failure(f"The fit of {candidates[0].structure} did not converge. {fit.message}")
    origin = replace(fit._origin, model=f"autofit ({candidates[0].structure})")
    lam: Any = candidates[0].parameters.get("lam")
    lam = None if lam is None else np.asarray(lam, tasks.dtype)
    fit = to_device(replace(fit, lam=lam, _origin=origin, _filling=tasks._filling))
    out_of_fold, held_out = out_of_fold + taken_out, None
    if objective.datafit.of_residual:
        held_out = with_clusters(held_out_record(tasks, out_of_fold), tasks, groups)
    return AutoFit(
        **vars(replace(fit, _names=tasks._names)),
        candidates=tuple(candidates),
        out_of_fold=like_y(tasks, out_of_fold),
        null_error=to_device(null_error),
        _held_out=to_device(held_out),
    )


def _less_offset(tasks: Tasks) -> tuple[Tasks, np.ndarray]:
    """Tasks whose targets are what the offset leaves to explain, and that offset."""
    samples = Samples.of(tasks)
    buckets = tuple(bucket._replace(offset=None) for bucket in tasks._buckets)
    y = np.where(samples.weight > 0, samples.y - samples.offset, np.nan)
    return with_samples(replace(tasks, _buckets=buckets), y=y), samples.offset


def _winner(validator: Validator, trials: Sequence[Trial]) -> tuple[Fit, list[Candidate], Any]:
    candidates = [_candidate(validator, trial) for trial in trials]
    return validator.refit(trials[0]), candidates, trials[0].out_of_fold


def _blend(validator: Validator, trials: Sequence[Trial]) -> tuple[Fit, list[Candidate], Any]:
    shares = find_shares(validator, trials)
    members = [trial for trial, share in zip(trials, shares, strict=True) if share]
    fit = blended(validator, list(map(validator.refit, members)), shares[shares > 0])
    out_of_fold = shares[shares > 0] @ [trial.out_of_fold for trial in members]
    parts = [
        replace(_candidate(validator, trial), share=float(share))
        for trial, share in zip(trials, shares, strict=True)
    ]
    whole = Candidate(
        structure="blend",
        meaning="a weighted mean of the structures that have a share",
        standardized=all(part.standardized for part in parts if part.share),
        parameters={},
        error=validator.error(out_of_fold) if validator.folds else np.nan,
        n_failed=max(trial.n_failed for trial in members),
    )
    return fit, [whole, *parts], out_of_fold


def _candidate(validator: Validator, trial: Trial) -> Candidate:
    structure, units = trial.setting.structure, trial.setting.units
    return Candidate(
        structure=structure.name,
        meaning=structure.meaning,
        standardized=units.features != "shared",
        parameters=validator.parameters(trial.setting),
        error=trial.error,
        n_failed=trial.n_failed,
        n_selected=trial.n_selected,
        scaled_by_noise=units.noise is not None,
    )
