"""Where a fit starts: at a user's warm start, or where the fits before it on a path predict."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import put, xp
from jaxmtfl._backend.dispatch import to_host
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.input_arrays import read_array
from jaxmtfl._data.name_order import warn_of_other_order
from jaxmtfl._models.problem import Problem
from jaxmtfl._numerics import divide
from jaxmtfl._results.covariates import on_all_columns
from jaxmtfl._results.cross_validation import held_fit
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.contract import Point


class StagePoints(NamedTuple):
    """The latest solution of each stage, and the released rows that it was solved with."""

    released: Array  # (max_stages, d)
    points: Point  # with the stages first
    n_stages: Array  # that have ever been run

    @classmethod
    def empty(cls, like: Point, max_stages: int) -> "StagePoints":
        """Before any fit."""
        points = jax.tree.map(lambda a: xp.zeros((max_stages, *a.shape), a.dtype), like)
        return cls(xp.zeros((max_stages, like.weights.shape[1]), bool), points, xp.int32(0))

    def is_better_start(self, stage: Array, released: Array, before: Array) -> Array:
        """Whether this stage at the last λ is a better start than the stage `before` at this λ.

        It is, if its released rows differ from today's in no more places.
        """
        is_near = (self.released[stage] != released).sum() <= (before != released).sum()
        return is_near & (stage > 0) & (stage < self.n_stages)

    def with_stage(self, stage: Array, released: Array, point: Point) -> "StagePoints":
        """With this as a stage's latest solution."""
        rows = jax.tree.map(lambda a, row: put(a, stage, row), self[:2], (released, point))
        return StagePoints(rows[0], rows[1], xp.maximum(self.n_stages, stage + 1))


class Starts(NamedTuple):
    """The state of a path. A single fit has only `last`, and that only if it has a warm start."""

    last: Any  # the first stage's solution at the last λ
    before: Any = None  # and at the one before
    lams: Any = None  # those two λ, in the order of the fits; 0 until there has been such a fit
    stages: StagePoints | None = None

    @classmethod
    def of_path(cls, start: Point, max_stages: int = 1) -> "Starts":
        """Before the first fit, with the shapes that it keeps."""
        stages = StagePoints.empty(start, max_stages) if max_stages > 1 else None
        return cls(start, start, xp.zeros(2, start.intercept.dtype), stages)

    def predicted(self, lam: Array) -> Any:
        """The secant prediction `w₁ + (w₁ - w₀) (λ - λ₁) / (λ₁ - λ₀)`, at most one step ahead."""
        if self.lams is None:
            return self.last
        before, last = self.lams
        ratio = xp.where(before > 0, xp.clip(divide(lam - last, last - before), -1, 1), 0)
        # Weights may cross 0. They are not clipped, as the gradient on the line itself is the best
        # guess at the features that will enter.
        return jax.tree.map(lambda old, new: new + ratio * (new - old), self.before, self.last)

    def after(self, lam: Array, solution: Point, stages: StagePoints | None = None) -> "Starts":
        """With one more fit."""
        if self.lams is None:
            return self
        return Starts(solution, self.last, xp.array([self.lams[1], lam]), self.stages and stages)


def read_warm_start(start: Any, tasks: Tasks, problem: Problem) -> Point | None:
    """The start, with zeros for the parts that are not given."""
    if start is None:
        return None
    start = held_fit(start)
    shape, scopes = (tasks.n_features, tasks.n_tasks), problem.objective.scopes
    warn_of_other_order(start, tasks._names, "warm_start")
    weights = to_host(read_array("warm_start", getattr(start, "weights", start)))
    if weights.shape != shape:
        raise ValueError(f"warm_start has weights of shape {weights.shape}, not {shape}.")
    parts = [weights, *(np.zeros((shape[0], 1 if s == "common" else shape[1])) for s in scopes[1:])]
    intercept: Any = np.full(shape[1], np.nan)
    if isinstance(start, Fit):
        intercept = to_host(start.intercept)
        if problem.kind._part_names and isinstance(start, problem.kind):
            parts = to_host(list(start._parts.values()))
        elif start.common is not None and scopes[-1] == "common":
            common = to_host(start.common)[:, None]
            parts = [parts[0] - common, common]
    first = _with_covariates(parts[0], tasks, getattr(start, "covariate_weights", None))
    parts = [first, *(_with_covariates(part, tasks) for part in parts[1:])]

    def cast(array: Any) -> Array:
        if isinstance(array, np.ndarray):
            return np.asarray(array, tasks.dtype, order="C")  # type: ignore[return-value]
        return array.astype(tasks.dtype)

    return Point(tuple(cast(part.T) for part in parts), cast(intercept))


def _with_covariates(part: Any, tasks: Tasks, given: Any = None) -> Any:
    """A part of the start, with the `given` weights for the covariates if they fit, or zeros."""
    shape = tasks._packing.n_covariates, part.shape[1]
    if not shape[0]:
        return part
    last = to_host(given) if np.shape(given) == shape else np.zeros(shape)
    return on_all_columns(part, last.astype(part.dtype))
