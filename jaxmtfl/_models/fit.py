"""One fit of prepared tasks: choose a solver, run it once or in stages, and report."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import possibly, xp
from jaxmtfl._backend.batch import each, nondifferentiable, take
from jaxmtfl._backend.dispatch import dispatched, hosting, is_traced
from jaxmtfl._backend.loops import branch
from jaxmtfl._data.container import Tasks
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.starts import StagePoints, Starts
from jaxmtfl._objective.datafits.entrywise import Squared
from jaxmtfl._objective.penalties.norms import L1
from jaxmtfl._results.failures import FIRST_FAILURE, Status, warn_of_failure
from jaxmtfl._results.fit import Fit, History, Origin
from jaxmtfl._solvers import select
from jaxmtfl._solvers.contract import Limits, Point, Solution, Solver, status_code
from jaxmtfl._solvers.coupled import row_solver
from jaxmtfl._solvers.implicit_diff import Answer
from jaxmtfl._solvers.preprocess import Prepared
from jaxmtfl._solvers.separable import task_solver
from jaxmtfl._solvers.separable.lars import LarsPath
from jaxmtfl._stages import empty_history, run_stages

T = TypeVar("T")
F = TypeVar("F", bound=Fit)


class StageState(NamedTuple):
    """What one stage hands to the next."""

    solution: Solution  # with the steps and the worst outcome of all stages so far
    solver_state: Any
    n_stages: Array
    points: StagePoints | None  # kept on a path, and with `keep_weights`


@dataclass(frozen=True)
class StageSolver:
    """A solver as the stage loop calls it, with a path's starts and a guard against failures."""

    solver: Solver
    prepared: Prepared
    problem: Problem

    def begin(self, start: Point | None, points: StagePoints | None) -> tuple[StageState, History]:
        """The state and the history before the first stage."""
        problem, n_tasks, zero = self.problem, len(self.prepared.n_samples), xp.int32(0)
        origin, released = Point.zeros(problem.objective, n_tasks), problem.objective.released
        if points is None and problem.keep_weights:
            points = StagePoints.empty(origin, problem.max_stages)
        optimality, separated = xp.zeros_like(problem.lam), xp.zeros(n_tasks, bool)
        unsolved = Solution(origin, optimality, zero, zero, separated, released)
        history = empty_history(problem.max_stages, len(released), optimality.dtype)
        return StageState(unsolved, self.solver.begin(start), zero, points), history

    def solve(self, released: Array, last: StageState) -> tuple[Array, StageState]:
        """The row norms of the solution with these rows released, and the next state."""
        before, state, stage, points = last
        if points is not None:
            is_better = points.is_better_start(stage, released, before.released)
            at_last_lam = partial(take, points.points, stage)
            state = branch(is_better, lambda: self.solver.begin(at_last_lam()), lambda: state)
        objective = replace(self.problem.objective, released=released)
        solution, state = self.solver.solve(objective, state)
        solution = _finite(solution, replace(self.problem, objective=objective), self.prepared)
        earlier_failure = xp.where(before.status >= FIRST_FAILURE, before.status, 0)
        solution = solution._replace(
            optimality=xp.maximum(solution.optimality, before.optimality),
            n_steps=solution.n_steps + before.n_steps,
            status=xp.maximum(solution.status, earlier_failure),
        )
        points = points and points.with_stage(stage, released, solution.point)
        return objective.row_norms(solution.point), StageState(solution, state, stage + 1, points)

    def threshold(self, row_norms: Array) -> Array:
        """The rule's θ, which does not see the covariates. Invalid tasks release nothing."""
        rule, n_features = self.problem.rule, len(row_norms) - self.problem.objective.n_covariates
        theta = xp.inf if rule is None else rule(row_norms[:n_features], self.prepared.n_samples)
        return xp.where(self.prepared.valid, xp.asarray(theta, row_norms.dtype), xp.inf)

    def conclude(
        self, last: StageState, is_changing: Array, history: History
    ) -> tuple[Solution, History]:
        """The solution with its status, and the history with any weights."""
        remark = xp.maximum(
            status_code(Status.STAGE_LIMIT, is_changing),
            status_code(Status.INVALID_INPUT, xp.isnan(history.theta).any()),
        )
        if self.problem.keep_weights and last.points is not None:
            stages = xp.minimum(xp.arange(len(history.theta), dtype=np.int32), last.n_stages - 1)
            points = take(last.points.points, stages)
            history = _with_weights(history, points, self.prepared, self.problem)
        return last.solution._replace(status=xp.maximum(last.solution.status, remark)), history


@partial(dispatched, traced_as=nondifferentiable)
def solve(
    prepared: Prepared, problem: Problem, starts: Starts, lars: LarsPath | None
) -> tuple[Solution, Answer, History, Starts]:
    """The solution, that in the user's coordinates, its stages, and the starts for the next λ."""
    predict = partial(starts.predicted, problem.lam)
    start, violation = (predict(), None) if lars is None else lars.start_at(problem.lam, predict)
    prepared, problem = _harmless_if_invalid(prepared, problem)
    if problem.rule is None:
        solution, history = _solve_convex(prepared, problem, start, violation)
        first, points = solution.point, None
    else:
        stages = StageSolver(_solver(prepared, problem), prepared, problem)
        end = run_stages(stages.solve, stages.threshold, *stages.begin(start, starts.stages))
        (solution, history), points = stages.conclude(*end), end[0].points
        first = solution.point if points is None else take(points.points, 0)
    answer = Answer.of(prepared, problem.objective, solution.point)
    return solution, answer, history, starts.after(problem.lam, first, points)


def solve_in_float64(
    prepared: Prepared, problem: Problem
) -> tuple[Solution, Answer, History, Starts]:
    """On the host, for a user's loss that overflowed: again, from the least-squares fit."""
    dtype = problem.limits.tol.dtype
    with hosting():
        prepared, problem = _cast(jax.tree.map(np.asarray, (prepared, problem)), np.float64)
        objective, limits = problem.objective, problem.limits
        squares = replace(objective, datafit=Squared(), penalties=(L1(0 * limits.tol),))
        weights = solve(prepared, Problem(squares, limits), Starts(None), None)[1].weights.T
        mean = prepared.join([xp.vecdot(b.targets.weight, b.targets.y) for b in prepared.blocks])
        start = Point((weights, *Point.zeros(objective, len(mean)).parts[1:]), mean)
        with jax.enable_x64(True):
            starts = Starts.of_path(start, problem.max_stages)
            solution, answer, history, starts = solve(prepared, problem, starts, None)
        # Weights may cancel so far that rounding them to the user's dtype spoils the predictions.
        weights = solution.point.weights
        pairs = zip(prepared.blocks, prepared.matvec(weights), strict=True)
        size = max(xp.linalg.norm(b.design.root * own, axis=1).max() for b, own in pairs)
        if xp.finfo(dtype).eps * (xp.abs(weights) * prepared.norm).sum(axis=1).max() > size / 100:
            status = xp.maximum(solution.status, status_code(Status.STALLED))
            solution = solution._replace(status=status, optimality=solution.optimality + xp.inf)
        return _cast((solution, answer, history, starts), dtype)


def as_fit(problem: Problem, solution: Solution, answer: Answer, history: History) -> Fit:
    """The fit on all columns, still without names."""
    objective, first = problem.objective, problem.objective.penalties[0]
    parts: dict[str, Any] = dict(zip(problem.kind._part_names, answer.parts, strict=False))
    return problem.kind(
        weights=answer.weights,
        intercept=answer.intercept,
        status=solution.status,
        optimality=solution.optimality,
        n_steps=solution.n_steps,
        history=history,
        lam=first.lam,
        common=answer.parts[-1] if objective.has_common else None,
        _origin=Origin(
            objective.penalty_factor,
            objective.fit_intercept,
            objective.datafit.is_quadratic,
            has_groups_or_bounds=first.groups is not None or first.bounds is not None,
            has_events=objective.datafit.takes_events,
            loss=objective.datafit.name,
        ),
        **parts,
    )


def report(fit: F, model: str, tasks: Tasks, limits: Limits) -> F:
    """The fit with its names, after a warning if it is concrete and did not converge."""
    if not is_traced((fit.status, fit.optimality, limits)) and int(fit.status) >= FIRST_FAILURE:
        warn_of_failure(
            f"The fit did not converge: optimality is {float(fit.optimality):.2g} with "
            f"tol={float(limits.tol):.2g} and max_steps={limits.max_steps}. {fit.message}"
        )
    origin = replace(fit._origin, model=model)
    return replace(fit, _names=tasks._names, _origin=origin, _filling=tasks._filling)


def _solver(prepared: Prepared, problem: Problem) -> Solver:
    family = task_solver if select.solves_by_task(prepared, problem.objective) else row_solver
    return family.solver(prepared, problem.objective, problem.limits)


def _solve_convex(
    prepared: Prepared, problem: Problem, start: Any, violation: Array | None
) -> tuple[Solution, History]:
    """A single stage. LARS may have shown that the start's KKT `violation` is small enough."""
    objective, zero = problem.objective, xp.int32(0)

    def solved() -> Solution:
        solver = _solver(prepared, problem)
        return solver.solve(objective, solver.begin(start))[0]

    def as_it_is() -> Solution:
        return Solution(start, violation, zero, zero, xp.zeros_like(start.intercept, bool))  # type: ignore[arg-type]

    if violation is None:
        solution = solved()
    else:
        solution = branch(
            violation <= task_solver.aim(objective, problem.limits.tol), as_it_is, solved
        )
    solution = _finite(solution, problem, prepared)
    norms = objective.row_norms(solution.point)[None]
    theta = xp.full(1, xp.inf, norms.dtype)
    history = History(n_stages=zero + 1, theta=theta, row_norms=norms, released=norms < 0)
    if problem.keep_weights:
        history = _with_weights(history, take(solution.point, None), prepared, problem)
    return solution, history


def _harmless_if_invalid(prepared: Prepared, problem: Problem) -> tuple[Prepared, Problem]:
    """Invalid input gets no steps and no means, so its fit is 0."""
    valid = prepared.valid & problem.valid
    prepared = replace(prepared.excluding(problem.objective.excluded), valid=valid)
    if not possibly(~valid):
        return prepared, problem
    means = prepared.x_mean, prepared.y_mean
    x_mean, y_mean = jax.tree.map(lambda mean: xp.where(valid, mean, 0), means)
    limits = problem.limits._replace(max_steps=xp.where(valid, problem.limits.max_steps, 0))
    return replace(prepared, x_mean=x_mean, y_mean=y_mean), replace(problem, limits=limits)


def _finite(solution: Solution, problem: Problem, prepared: Prepared) -> Solution:
    """A stage's solution, or zeros and a failed status if it is invalid or not finite."""
    point, valid = problem.objective.identified(solution.point), prepared.valid
    solution = solution._replace(point=point, released=problem.objective.released)
    finite = xp.isfinite(point.weights.sum() + point.intercept.sum() + solution.optimality)
    if not possibly(~(sound := finite & valid)):
        return solution
    failure = xp.where(valid, status_code(Status.STALLED, ~finite), np.int32(Status.INVALID_INPUT))
    return solution._replace(
        point=jax.tree.map(lambda leaf: xp.where(sound, leaf, 0), point),
        optimality=xp.where(sound, solution.optimality, xp.inf),
        status=xp.maximum(solution.status, failure),
    )


def _with_weights(history: History, points: Point, prepared: Prepared, problem: Problem) -> History:
    weights, intercept, _ = each(partial(Answer.of, prepared, problem.objective), points)
    return replace(history, weights=weights, intercept=intercept)


def _cast(values: T, dtype: Any) -> T:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, values)
