"""`inclusion`: standardise, ascend from each start, and report in the user's units."""

from dataclasses import replace
from functools import partial
from typing import Never

import jax
import numpy as np
from jax import Array

from jaxmtfl._arguments import whole_number
from jaxmtfl._backend.arrays import put, xp
from jaxmtfl._backend.batch import as_members, nondifferentiable
from jaxmtfl._backend.dispatch import dispatched, for_caller, is_traced
from jaxmtfl._backend.linalg import gram
from jaxmtfl._backend.loops import branch, either, repeat, switch
from jaxmtfl._data.container import Tasks, has_rows, require_tasks
from jaxmtfl._data.streamed.dense_subset import in_memory
from jaxmtfl._docstrings import documented
from jaxmtfl._inclusion.ascent import Ascent, Slots, ascend, begin
from jaxmtfl._inclusion.calibration import Calibration
from jaxmtfl._inclusion.hyperparameters import n_informative
from jaxmtfl._inclusion.normalized_tasks import UnitProblem
from jaxmtfl._inclusion.result import Inclusion
from jaxmtfl._inclusion.starts import multistage_start, pursuit_start
from jaxmtfl._models.options import check_keywords
from jaxmtfl._numerics import count, divide
from jaxmtfl._objective.datafits.base import check_layout
from jaxmtfl._objective.datafits.entrywise import Squared
from jaxmtfl._results.failures import FIRST_FAILURE, Status, warn, warn_of_failure
from jaxmtfl._solvers.preprocess import Prepared, prepare

_BETTER = 0.5  # nats by which a later start must win, so that rounding never decides
_PANEL_ADVICE = " If the correlations are from other people, give reference_size."
_CLOSE = 0.5
_N_COMPARED = 128


@documented()
def inclusion(
    tasks: Tasks,
    *,
    fit_intercept: bool = True,
    max_effects: int | None = None,
    max_steps: int = 500,
    **refused: Never,
) -> Inclusion:
    """How sure each feature is: probabilities, credible sets and a selection with an error rate.

    The weights are a sum of single effects (Wang, Sarkar, Carbonetto and Stephens, 2020), for
    the squared loss. Each effect picks one feature, and each task uses it or not. The number of
    effects, how widely they are shared, their sizes and the noise are all learned. Pure, but not
    differentiable.

    Args:
        tasks: From rows, moments or scores. Sample weights count as numbers of samples. Covariates
            are projected out, and cost their degrees of freedom.
        fit_intercept: Give each task an intercept.
        max_effects: The most effects, of which one must stay empty for the fit to converge.
            By default 100, or `2 d + 8` if that is less.
        max_steps: The most sweeps over the effects, from each start.
        **refused: Options of the penalised models, which get an error that says what to call.

    Returns:
        An `Inclusion`. Its `features` has each feature's probability of being used, `sets()` the
        credible sets, and `select(fdr)` a list with that false discovery rate.

    Examples:
        >>> from jaxmtfl import make_tasks
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(60, 12))
        >>> X[:, 5] = X[:, 4]
        >>> found = inclusion(make_tasks(X, X[:, [1]] - X[:, [4]] + rng.normal(size=(60, 3))))
        >>> found.sets()
        [array([1]), array([4, 5])]
    """
    check_keywords(refused)
    require_tasks(tasks)
    check_layout(tasks, Squared())
    tasks = in_memory(tasks, "inclusion")
    usual = min(100, 2 * tasks.n_features + 8)
    n_slots = usual if max_effects is None else whole_number("max_effects", max_effects)
    step_limit = np.int32(min(whole_number("max_steps", max_steps), np.iinfo(np.int32).max))
    settings = {"fit_intercept": bool(fit_intercept), "n_slots": n_slots}
    found = for_caller(_inclusion(tasks, step_limit, **settings))
    if not is_traced(found):
        _warn_of_light_tasks(tasks)
        if np.asarray(found.status) >= FIRST_FAILURE:
            warn_of_failure(
                f"inclusion did not converge ({found.n_steps} of {max_steps} sweeps, "
                f"{found.n_effects} of {n_slots} effects). {found.message}"
                + _PANEL_ADVICE
                * (not has_rows(tasks))
            )
    return replace(found, _names=tasks._names, _filling=tasks._filling)


def _warn_of_light_tasks(tasks: Tasks) -> None:
    """Weights that were normalised to sum to 1 would otherwise find nothing, in silence."""
    by_row = [np.asarray(bucket.labelled_weight) for bucket in tasks._buckets]
    weights, rows = tasks._packing.join([(w.sum(-1), (w > 0).sum(-1)) for w in by_row])
    light = np.flatnonzero((weights < 1.5) & (rows > 3))
    if light.size:
        warn(
            f"The sample weights of task {light[0]} sum to {weights[light[0]]:.3g}, and inclusion "
            "takes that as its number of samples. Scale sample_weight to a mean of 1."
        )


@partial(dispatched, static=("fit_intercept", "n_slots"))
def _inclusion(tasks: Tasks, max_steps: Array, fit_intercept: bool, n_slots: int) -> Inclusion:
    return nondifferentiable(partial(_fit, fit_intercept, n_slots))(tasks, max_steps)


def _fit(fit_intercept: bool, n_slots: int, tasks: Tasks, max_steps: Array) -> Inclusion:
    prepared = prepare(tasks, Squared(), fit_intercept)
    problem = UnitProblem.of(tasks, prepared, fit_intercept)
    calibration = Calibration.of(problem)
    zeros = xp.zeros((tasks.n_tasks, tasks.n_features), tasks.dtype)

    def attempt(number: Array, best: Ascent) -> Ascent:
        start = switch(
            number,
            [
                lambda: zeros,
                lambda: multistage_start(problem, prepared, tasks, fit_intercept),
                lambda: pursuit_start(calibration, best),
            ],
        )

        def keep_better() -> Ascent:
            end = ascend(calibration, begin(problem, start, n_slots), best.evidence, max_steps)
            better = (number == 0) | (end.evidence > best.evidence + _BETTER)
            return branch(better, lambda: end, lambda: best)

        return branch((number == 0) | start.any(), keep_better, lambda: best)

    # A loop, so that a trace compiles one ascent for the three starts.
    return _report(repeat(3, attempt, begin(problem, zeros, n_slots)), problem, prepared)


def _report(end: Ascent, problem: UnitProblem, prepared: Prepared) -> Inclusion:
    n_free, usage = problem.n_free, end.totals.usage
    unit = problem.y_std[:, None] * problem.scale
    weights = on_all_columns = end.totals.mean * unit
    covariate_weights = None
    if weights.shape != prepared.shape:
        covariate_weights = problem.covariate_weights(prepared, weights).T
        on_all_columns = xp.concatenate([weights, covariate_weights.T], axis=1)
    solved = end.settled & end.slots.is_spare.any()
    status = xp.where(solved, int(Status.SOLVED), int(Status.STEP_LIMIT))
    status = xp.where(xp.isfinite(end.evidence), status, int(Status.STALLED))
    found = Inclusion(
        features=1 - (1 - end.slots.picks).prod(0),
        entries=end.totals.entries.T,
        weights=weights.T,
        weights_std=(xp.sqrt(end.totals.variance) * unit).T,
        intercept=prepared.intercept(on_all_columns),
        covariate_weights=covariate_weights,
        noise_std=xp.sqrt(end.noise * prepared.n_samples) * problem.y_std,
        sharing=divide(usage.uses.sum(), usage.kinds.sum() * n_informative(n_free)),
        evidence=end.evidence,
        status=status.astype(np.int32),
        n_steps=end.n_steps,
        n_effects=end.slots.n_effects,
        _effects=end.slots.picks,
        _n_correlated=count_correlated(problem.prepared, end.slots),
    )
    refused = replace(jax.tree.map(xp.zeros_like, found), status=xp.int32(Status.INVALID_INPUT))
    return either(prepared.valid, found, refused)


def count_correlated(prepared: Prepared, slots: Slots) -> Array:
    """`(slots,)` how many of each effect's likeliest features are all close to each other.

    Correlations are those of the task in which the effect is strongest. If all that are
    compared are close, the rest count as close too.
    """

    def judge(slot: Array, counts: Array) -> Array:
        top = xp.argsort(-slots.picks[slot], stable=True)[:_N_COMPARED]
        correlations = gram(_columns(prepared, slots.main_task[slot], top))
        loose = xp.tril(xp.abs(correlations) < _CLOSE, -1).any(1)
        n_close = count(xp.cumsum(loose, dtype=np.int32) == 0)
        return put(counts, slot, xp.where(loose.any(), n_close, slots.picks.shape[1]))

    return repeat(slots.n_effects, judge, xp.zeros_like(slots.main_task))


def _columns(prepared: Prepared, task: Array, features: Array) -> Array:
    """A task's unit columns, among zeros for the blocks that it is not in."""
    parts = []
    for block, members in zip(prepared.blocks, prepared.task_numbers, strict=True):
        is_task = xp.asarray(members, np.int32) == task
        columns = block.design.columns(*as_members((is_task.argmax(), features))).reshape(
            len(features), -1
        )
        parts.append(xp.where(is_task.any(), columns, 0))
    return xp.concatenate(parts, axis=1)
