"""A path is `init`, and a `step` for each λ. A single fit is a path of one step.

`init` does the work that all λ share. Each step starts at a prediction of its answer, which the
solver has only to correct. The host's loop and `lax.scan` run the same step.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmtfl._backend.arrays import constant, xp
from jaxmtfl._backend.batch import nondifferentiable
from jaxmtfl._backend.dispatch import (
    dispatched,
    is_eager,
    is_on_host,
    is_staging,
    on_host,
    using_numpy,
)
from jaxmtfl._backend.snapshots import closes_over_tracers
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._models.adapter import FitRequest, report_request
from jaxmtfl._models.fit import Result, finish, fit_prepared
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.starts import Starts
from jaxmtfl._models.streamed.fit import fit_streamed
from jaxmtfl._models.validation import read_warm_start, require_memory_for
from jaxmtfl._numerics import divide
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers import select
from jaxmtfl._solvers.lars import LarsPath
from jaxmtfl._solvers.preprocess import Prepared, prepare, without_unused_rows
from jaxmtfl._solvers.problem import Objective, Point
from jaxmtfl._tasks.container import Tasks, is_streamed, n_columns
from jaxmtfl._tasks.streamed.dense_subset import in_memory


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Path:
    """What is the same at every λ. What changes is the state that `step` takes and returns."""

    problem: Problem
    tasks: Tasks
    prepared: Prepared | None = None  # unless the tasks are streamed
    lars: LarsPath | None = None
    compiled: bool = field(default=False, metadata={"static": True})

    def step(self, starts: Starts, lam: Array) -> tuple[Starts, Fit]:
        """The fit at a λ that has been checked."""
        problem = self.problem.at(lam)
        if self.prepared is None:
            starts, result = fit_streamed(_fit_dense, self.tasks, problem, starts)
        else:
            shared = self.tasks, self.prepared, starts, self.lars, self.compiled
            starts, result = fit_prepared(problem, *shared)
        return starts, finish(result, problem, self.tasks)


class PathState(NamedTuple):
    """A path so far, as the `warm_start` of a user's wrapper carries it to the model inside."""

    path: Path | None = None
    starts: Starts | None = None
    shares: Array | None = None  # the λ to come, as multiples of this call's


def init(
    problem: Problem,
    tasks: Tasks,
    warm_start: Any = None,
    lams: Array | None = None,
    earlier: PathState | None = None,
) -> tuple[Path, Starts]:
    """A path over falling `lams`, or for a single fit. It keeps what suits it of an `earlier`."""
    objective, (old, starts, _) = problem.objective, earlier or PathState()
    streams = is_streamed(tasks) and objective.acts_on_rows
    if not streams:
        tasks = in_memory(tasks, "common_ridge" if objective.has_common else problem.model)
        require_memory_for(tasks, objective, problem.staging)
    if old is None or _shapes(old.problem, old.tasks) != _shapes(problem, tasks):
        starts = None
    start = None if starts else read_warm_start(warm_start, tasks, objective)
    if streams:
        with using_numpy():
            start = jax.device_get(start) or Point.zeros(objective, tasks.n_tasks)
            return Path(problem, tasks), starts or Starts.of_path(start)

    compiled = _needs_program(problem, tasks, start, lams, starts)
    is_prepared = old and old.tasks is tasks and old.compiled == compiled
    if old and old.prepared and is_prepared and _form(old.problem.objective) == _form(objective):
        prepared, lars = old.prepared, old.lars
    else:
        prepared, lars = _prepare_for(objective, tasks, compiled), None
    objective, start, lams = constant((objective, start, lams))
    if lams is not None and all(select.starts_by_lars(b, objective) for b in prepared.blocks):
        lars = _lars_path(prepared, objective, lams, compiled=compiled)
    if earlier is not None and lars is not None:  # a wrapper may change more than λ
        lars = lars._replace(violations=None)
    if starts is None:
        starts = Starts(start and _centred(prepared, objective, start, compiled=compiled))
        if lams is not None or earlier is not None:
            n_stages = problem.staging.max_stages
            starts = _of_path(prepared, objective, starts, n_stages=n_stages, compiled=compiled)
    return Path(problem, tasks, prepared, lars, compiled), starts


def fit_model(problem: Problem, tasks: Tasks, options: Mapping[str, Any]) -> Any:
    """A model's fit. If its warm start carries the state of a path, the fit carries the next."""
    report_request(FitRequest(tasks, problem))
    warm_start = options.get("warm_start")
    earlier = getattr(warm_start, "_path_state", None)
    lams = None if earlier is None or earlier.shares is None else earlier.shares * problem.lam
    path, starts = init(problem, tasks, warm_start, lams, earlier)
    starts, fit = path.step(starts, problem.lam)
    return fit if earlier is None else replace(fit, _path_state=PathState(path, starts))


def _fit_dense(tasks: Tasks, problem: Problem, start: Point) -> Result:
    """On the columns that were gathered from streamed tasks."""
    prepared = _prepare_for(problem.objective, tasks, compiled=False)
    starts = Starts(_centred(prepared, problem.objective, start))
    return fit_prepared(problem, tasks, prepared, starts, None, compiled=False)[1]


def _needs_program(problem: Problem, *values: Any) -> bool:
    if not all(penalty.is_built_in for penalty in problem.objective.penalties):
        return True
    if not is_eager() and (is_staging() or closes_over_tracers(problem)):
        return True
    return not is_on_host((problem, values) if is_eager() else constant((problem, values)))


def _shapes(problem: Problem, tasks: Tasks) -> Hashable:
    """What fixes those of the starts."""
    sizes = n_columns(tasks), tasks.n_tasks, problem.staging.max_stages
    return *sizes, tasks.dtype, problem.objective.scopes, is_streamed(tasks)


def _form(objective: Objective) -> tuple[type, bool, bool]:
    """What fixes how the tasks are prepared."""
    by_task = objective.splits_by_task or objective.datafit.couples_tasks
    return type(objective.datafit), objective.fit_intercept, by_task


def _prepare_for(objective: Objective, tasks: Tasks, compiled: bool) -> Prepared:
    inputs, (_, centre, by_task) = constant((tasks, objective.datafit)), _form(objective)
    return _prepare(*inputs, fit_intercept=centre, by_task=by_task, compiled=compiled)


@partial(dispatched, static=("fit_intercept", "by_task"))
def _prepare(tasks: Tasks, datafit: Datafit, fit_intercept: bool, by_task: bool) -> Prepared:
    def run(tasks: Tasks, datafit: Datafit) -> Prepared:
        tasks = without_unused_rows(tasks) if on_host() else tasks
        prepared = prepare(tasks, datafit, fit_intercept)
        return select.for_task_solver(prepared, datafit) if by_task else prepared

    return nondifferentiable(run, tasks, datafit)


@dispatched
def _centred(prepared: Prepared, objective: Objective, start: Point) -> Point:
    """A start in the user's coordinates as a finite one in the solver's."""
    start = start._replace(intercept=start.intercept - prepared.intercept(start.weights))
    return jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), start)


@partial(dispatched, static=("n_stages",))
def _of_path(prepared: Prepared, objective: Objective, given: Starts, n_stages: int) -> Starts:
    origin = Point.zeros(objective, prepared.shape[0])
    if objective.solves_for_intercept:
        guesses = [objective.datafit.null_intercept(block.targets) for block in prepared.blocks]
        origin = origin._replace(intercept=prepared.join(guesses))
    return Starts.of_path(given.last or origin, n_stages)


@dispatched
def _lars_path(prepared: Prepared, objective: Objective, lams: Array) -> LarsPath:
    shares = divide(lams, objective.penalties[0].lam)
    return nondifferentiable(LarsPath.of, prepared, objective, shares)._replace(lams=lams)
