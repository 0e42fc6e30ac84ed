"""One call that chooses the model and its parameters from the data."""

from functools import cache, partial
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxmtfl._base.calls import progress_bar
from jaxmtfl._base.memory import require_memory
from jaxmtfl._models.fitting import counting_failures, make_objective
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._selection.folds import make_folds
from jaxmtfl._selection.report import AutoFit, Candidate
from jaxmtfl._selection.scaling import Targets, in_user_units, learn_scaling, standardised
from jaxmtfl._selection.structures import STRUCTURES, Structure
from jaxmtfl._selection.tuning import Trial, Validator, compass_search
from jaxmtfl._tasks.container import Tasks

# A structure whose first trial is this many times worse than the best so far is not tuned.
_HOPELESS = 30


def autofit(
    tasks: Tasks,
    *,
    fit_intercept: bool = True,
    penalty_factor: ArrayLike | None = None,
    n_folds: int = 5,
    seed: int = 0,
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
        progress: Show a progress bar; by default, on long runs only.
    """
    folds = make_folds(tasks, n_folds, seed)
    require_memory(4 * sum(group.X.nbytes for group in tasks._groups), "autofit")
    options: dict[str, Any] = {
        "fit_intercept": bool(fit_intercept),
        "penalty_factor": penalty_factor,
    }
    options["penalty_factor"] = make_objective(tasks, [], options).penalty_factor
    scaling_of = cache(partial(learn_scaling, tasks, options["fit_intercept"]))

    @cache
    def unit(name: str, targets: Targets) -> float:
        if name in ("l1", "l21"):
            whole = standardised(tasks, scaling_of(targets))
            return float(lambda_max(whole, penalty=name, fit_intercept=options["fit_intercept"]))
        return 1 / tasks.n_tasks if name == "task" else 1

    @cache
    def validator(targets: Targets) -> Validator:
        scalings = [learn_scaling(fold.train, options["fit_intercept"], targets) for fold in folds]
        return Validator(folds, scalings, np.asarray(scaling_of("apart").y_scale), options)

    def evaluate(structure: Structure, exponents: dict[str, float], near: Trial | None) -> Trial:
        parameters = {
            name: 10.0**exponent * unit(structure.axes[name].unit, structure.targets)
            for name, exponent in exponents.items()
        }
        if structure.tuned_as is not None:
            near = trials[structure.tuned_as]
            parameters = near.parameters
        if not folds:  # no task has two different rows
            return Trial(parameters, np.nan, 0, [])
        bar.update()
        return validator(structure.targets).trial(structure, parameters, near)

    trials: dict[str, Trial] = {}
    with progress_bar(None, "autofit", " trials", progress) as bar, counting_failures():
        for structure in STRUCTURES:
            bar.set_postfix_str(structure.name, refresh=False)
            hopeless = _HOPELESS * min((trial.error for trial in trials.values()), default=np.inf)
            best = compass_search(partial(evaluate, structure), structure.axes, hopeless)
            trials[structure.name] = best

    ranked = sorted(STRUCTURES, key=lambda structure: trials[structure.name].error)
    scaling = scaling_of(ranked[0].targets)
    fit = ranked[0].fit(
        standardised(tasks, scaling), **trials[ranked[0].name].parameters, **options
    )
    candidates = tuple(_candidate(structure, trials[structure.name]) for structure in ranked)
    return AutoFit(**vars(in_user_units(fit, scaling)), candidates=candidates)


def _candidate(structure: Structure, trial: Trial) -> Candidate:
    return Candidate(
        structure=structure.name,
        meaning=structure.meaning,
        parameters=trial.parameters,
        error=trial.error,
        n_failed=trial.n_failed,
    )
