"""The convex problem that a solver is given, and the answer that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmtfl import losses, penalties
from jaxmtfl._numerics import select
from jaxmtfl._results.status import Status
from jaxmtfl._solvers.design import Design, prepare
from jaxmtfl._tasks.container import Tasks


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """The penalty on one additive part of the weights.

    The scope says what `prox(part, threshold)` works on: `"rows"` one by one, each with its own
    threshold; the whole `"matrix"`, with one threshold; or a single column `"common"` to all
    tasks.
    """

    prox: Partial
    lam: Array
    ridge: Array | None = None
    scope: Literal["rows", "matrix", "common"] = field(default="rows", metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The mean loss of the sum of some parts, plus one penalty term for each part."""

    loss: Partial
    terms: tuple[Term, ...]
    penalty_factor: Array  # (d,)
    released: Array  # (d,), rows that the first term does not penalise
    fit_intercept: bool = field(metadata={"static": True})

    @property
    def is_squared(self) -> bool:
        """Whether the loss is the squared one, for which centring settles the intercept."""
        return self.loss.func is losses.squared

    @property
    def is_logistic(self) -> bool:
        """Whether the loss is the logistic one, whose optimum may not exist."""
        return self.loss.func is losses.logistic

    @property
    def is_weighted_lasso(self) -> bool:
        """Whether the problem splits into one Lasso a task, which is solved exactly."""
        term, *others = self.terms
        is_l1 = term.prox.func is penalties.prox_l1 and term.scope == "rows"
        return self.is_squared and is_l1 and term.ridge is None and not others

    @property
    def excluded(self) -> Array:
        """`(d,)` the features that may never be selected."""
        return jnp.isinf(self.penalty_factor)

    def strength(self, index: int) -> Array:
        """A term's λ: `(d,)` by row, or one number if it acts on the whole matrix."""
        term = self.terms[index]
        if term.scope == "matrix":
            return term.lam
        strength = term.lam * self._finite_factor
        return jnp.where(self.released, 0, strength) if index == 0 else strength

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

    def design(self, tasks: Tasks) -> Design:
        """The tasks, prepared for this objective."""
        return prepare(tasks, self.fit_intercept, self.excluded)

    @property
    def _finite_factor(self) -> Array:
        return jnp.where(self.excluded, 1, self.penalty_factor)


class Limits(NamedTuple):
    """When a solver stops."""

    tol: Array
    max_steps: Array


class Point(NamedTuple):
    """Values of a problem's unknowns."""

    parts: tuple[Array, ...]  # each (m, d), or (1, d) if common to the tasks
    level: Array  # (m,), the prediction at each task's mean features, less the mean of y

    @property
    def weights(self) -> Array:
        """`(m, d)` the sum of the parts."""
        return sum(self.parts[1:], self.parts[0])

    def intercept(self, design: Design) -> Array:
        """`(m,)` the intercepts in the user's coordinates."""
        return design.intercept(self.weights, design.y_mean + self.level)


class Solution(NamedTuple):
    """A solver's answer."""

    point: Point
    restart: Point  # the answer before it was given the least norm: sparser, so a better start
    optimality: Array
    n_steps: Array
    status: Array
    separated: Array  # (m,), tasks that were given a ridge because their classes separate


Solver = Callable[[Objective, Point], Solution]
"""Solves an objective on a fixed design, from a starting point."""


def status_code(status: Status, where: Array | bool = True) -> Array:
    """The code of `status` where the condition holds, else that of `SOLVED`."""
    return jnp.where(where, jnp.int32(int(status)), jnp.int32(0))


def failure_code(optimality: Array, n_steps: Array, limits: Limits) -> Array:
    """Why a solver fell short of its tolerance, or the code of `SOLVED`."""
    failed = ~(optimality <= limits.tol)  # NaN fails too
    return select(
        n_steps >= limits.max_steps,
        status_code(Status.STEP_LIMIT, failed),
        status_code(Status.STALLED, failed),
    )
