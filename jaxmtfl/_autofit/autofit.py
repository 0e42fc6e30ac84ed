"""One call that chooses the model and its parameters from the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxmtfl._autofit.report import AutoFit, Candidate
from jaxmtfl._autofit.search import Trial, Tuner
from jaxmtfl._autofit.structures import STRUCTURES
from jaxmtfl._memory import require_memory
from jaxmtfl._models.calls import progress_bar
from jaxmtfl._models.fitting import make_objective
from jaxmtfl._results.failures import counting_failures
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tuning.folds import make_folds
from jaxmtfl._tuning.samples import like_y
from jaxmtfl._tuning.scaling import in_user_units, measure, standardised

# Refining is not tried if both sparse structures have this many times the best error.
_OUT_OF_REACH = 1.15
_STABLE = 0.6  # the least agreement between the folds' supports


def autofit(
    tasks: Tasks,
    *,
    fit_intercept: bool = True,
    penalty_factor: ArrayLike | None = None,
    n_folds: int = 5,
    seed: int = 0,
    groups: Any = None,
    times: Any = None,
    folds: Any = None,
    progress: bool | None = None,
) -> AutoFit:
    """Choose a structure and its parameters by cross-validation, and fit it on all rows.

    Features and targets are standardised on each fold's training rows, and the answer is in the
    user's units. The result is deterministic. Unlike the models, this runs on the host, so it
    cannot be traced.

    Args:
        tasks: From `make_tasks`.
        fit_intercept: Fit an intercept for each task.
        penalty_factor: `(d,)` as in the models: 0 never penalises, `inf` never selects.
        n_folds: The number of folds within each task.
        seed: Fixes the folds.
        groups: A label for each row of X, such as its patient: `(n,)` for a shared design, else
            laid out like y. Rows with one label are held out together, in all tasks.
        times: A time for each row, laid out likewise. Each fold trains on earlier rows only.
        folds: Your own fold number for each row, laid out likewise; -1 is never held out. Give
            at most one of `groups`, `times` and `folds`.
        progress: Show a progress bar; by default, on long runs only.
    """
    splits = make_folds(tasks, n_folds, seed, groups, times, folds)
    require_memory(4 * sum(group.X.nbytes for group in tasks._groups), "autofit")
    options: dict[str, Any] = {
        "fit_intercept": bool(fit_intercept),
        "penalty_factor": penalty_factor,
    }
    options["penalty_factor"] = make_objective(tasks, [], options).penalty_factor
    whole = measure(tasks, options["fit_intercept"])
    with progress_bar(None, "autofit", " trials", progress) as bar, counting_failures():
        tuner = Tuner(tasks, splits, whole, options, bar)
        ranked = _search(tuner)
    candidates = tuple(_candidate(tuner, trial) for trial in ranked)
    chosen = ranked[0].structure
    scaling = whole.scaling(chosen.units)
    fit = chosen.fit(standardised(tasks, scaling), **candidates[0].parameters, **options)
    out_of_fold = like_y(tasks, ranked[0].out_of_fold)
    fit = replace(in_user_units(fit, scaling), _names=tasks._names)
    return AutoFit(**vars(fit), candidates=candidates, out_of_fold=out_of_fold)


def _search(tuner: Tuner) -> list[Trial]:
    """Each structure's best trial, the chosen one first."""
    trials: dict[str, Trial] = {}
    for structure in STRUCTURES:
        tuner.bar.set_postfix_str(structure.name, refresh=False)
        best_error = min((trial.error for trial in trials.values()), default=float("inf"))
        if structure.builds_on:
            sparse_error = min(trials["lasso"].error, trials["multistage"].error)
            if sparse_error > _OUT_OF_REACH * best_error:
                continue
        near = trials.get(structure.builds_on or "")
        trials[structure.name] = tuner.tune(structure, near, best_error)

    # Features in one unit often do better in their given proportions, so the best tries those.
    best = _choose(tuner, trials)
    if not best.structure.builds_on:
        as_given = best.structure._replace(units=best.structure.units._replace(features="shared"))
        trials["as given"] = tuner.tune(as_given, best, best.error)
        best = min(best, trials["as given"], key=lambda trial: trial.rank)
    return sorted(trials.values(), key=lambda trial: (trial is not best, trial.rank))


def _choose(tuner: Tuner, trials: Mapping[str, Trial]) -> Trial:
    """The trial of least error, unless its features change from fold to fold.

    Such a list says little, and its error is flattered by the tuning. It then has to beat the
    ridge, which is tuned inside each fold, by a standard error.
    """
    best, ridge = min(trials.values(), key=lambda trial: trial.rank), trials["ridge"]
    n_held_out = sum(tuner.samples.weight[fold.held_out].sum() for fold in tuner.folds)
    if n_held_out and best.agreement < _STABLE and not ridge.n_failed:
        return ridge if ridge.error < best.error * (1 + np.sqrt(2 / n_held_out)) else best
    return best


def _candidate(tuner: Tuner, trial: Trial) -> Candidate:
    return Candidate(
        structure=trial.structure.name,
        meaning=trial.structure.meaning,
        standardized=trial.structure.units.features == "own",
        parameters=tuner.parameters(trial.structure, trial.exponents),
        error=trial.error,
        n_failed=trial.n_failed,
    )
