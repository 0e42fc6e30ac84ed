"""The convex problem that an engine is given, and the answer that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._losses import Loss
from jaxmtfl._numerics import divide
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.remembering import remembered
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.preparing import Prepared, prepare
from jaxmtfl._solvers.terms import Term
from jaxmtfl._tasks.container import Tasks

# A separated task's unpenalised weights get a normal prior this wide, on standardised columns.
_SEPARATION_PRIOR_WIDTH = 2.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The mean loss of the sum of some parts, plus one penalty term for each part."""

    loss: Loss
    terms: tuple[Term, ...]
    penalty_factor: Array  # (d,)
    released: Array  # (d,), rows that the first term does not penalise
    fit_intercept: bool = field(metadata={"static": True})

    @property
    def is_declared(self) -> bool:
        """Whether the loss and the penalties are all our own."""
        return self.loss.is_declared and all(term.is_declared for term in self.terms)

    @property
    def splits_by_task(self) -> bool:
        """Whether each task can be solved by itself, by Newton's method."""
        return self.is_declared and len(self.terms) == 1 and self.terms[0].splits_by_task

    @property
    def has_level(self) -> bool:
        """Whether the intercept is an unknown. For a quadratic loss, centring settles it."""
        return self.fit_intercept and not self.loss.is_quadratic

    @property
    def excluded(self) -> Array:
        """`(d,)` the features that may never be selected."""
        return xp.isinf(self.penalty_factor)

    def strength(self, index: int) -> Array:
        """`(d,)` a term's λ on each row."""
        term = self.terms[index]
        if term.scope == "matrix":
            return xp.broadcast_to(term.lam, self.released.shape)
        strength = term.lam * self._finite_factor
        return xp.where(self.released, 0, strength) if index == 0 else strength

    def ridge(self, index: int) -> Array:
        """`(d,)` the coefficient of a term's squared entries."""
        ridge = self.terms[index].ridge
        return self._finite_factor * (0 if ridge is None else ridge)

    def unpenalised(self, index: int) -> Array:
        """`(d,)` the rows of a part that cost nothing."""
        return (self.strength(index) == 0) & (self.ridge(index) == 0) & self.rows(index)

    def rows(self, index: int) -> Array:
        """`(d,)` the rows that a part may use. Never-penalised ones are left to the first."""
        return ~self.excluded & ((index == 0) | (self.penalty_factor != 0))

    def prepare(self, tasks: Tasks) -> Prepared:
        """The tasks, prepared for this objective."""
        return remembered(
            lambda: prepare(tasks, self.loss, self.fit_intercept, self.excluded),
            tasks,
            lambda: (type(self.loss), self.fit_intercept, self.excluded.tobytes()),
        )

    @property
    def _finite_factor(self) -> Array:
        return xp.where(self.excluded, 1, self.penalty_factor)


class Limits(NamedTuple):
    """When an engine stops."""

    tol: Array
    max_steps: Array


class Point(NamedTuple):
    """Values of a problem's unknowns."""

    parts: tuple[Array, ...]  # each (m, d), or (1, d) if common to the tasks
    level: Array  # (m,), the prediction at each task's mean features, less what came off y

    @property
    def weights(self) -> Array:
        """`(m, d)` the sum of the parts."""
        return sum(self.parts[1:], self.parts[0])


class Solution(NamedTuple):
    """An engine's answer."""

    point: Point
    optimality: Array
    n_steps: Array
    status: Array
    separated: Array  # (m,), tasks that were given a ridge because their classes separate


class Engine(NamedTuple):
    """Solves objectives that differ in their released rows, each from the state of the last."""

    state: Any
    solve: Callable[[Objective, Any], tuple[Solution, Any]]


def separation_ridge(n_samples: Array) -> Array:
    """`(m,)` the ridge, on standardised columns, that gives separated classes an optimum."""
    return divide(1, 2 * _SEPARATION_PRIOR_WIDTH**2 * len(n_samples) * n_samples)


def status_code(status: Status, where: Any = True) -> Array:
    """The code of `status` where the condition holds, else that of `SOLVED`."""
    return xp.where(where, np.int32(status), np.int32(0))


def failure_code(optimality: Array, n_steps: Array, limits: Limits) -> Array:
    """Why an engine fell short of its tolerance, or the code of `SOLVED`."""
    failed = ~(optimality <= limits.tol)  # NaN fails too
    out_of_steps = status_code(Status.STEP_LIMIT, failed & (n_steps >= limits.max_steps))
    return xp.maximum(status_code(Status.STALLED, failed), out_of_steps)


def conclude(
    point: Point,
    optimality: Array,
    n_steps: Array,
    not_unique: Array,
    separated: Array,
    limits: Limits,
) -> Solution:
    """A solution with the status that these facts, of each task or of all, amount to."""
    remarks = xp.maximum(
        status_code(Status.NOT_UNIQUE, not_unique.any()),
        status_code(Status.SEPARABLE, separated.any()),
    )
    status = xp.maximum(failure_code(optimality, n_steps, limits).max(), remarks)
    return Solution(point, optimality.max(), n_steps.max(), status, separated)
