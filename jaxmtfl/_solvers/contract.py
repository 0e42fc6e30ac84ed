"""The contract of a solver: the convex problem that it is given, and the solution that it returns.

The problem of one stage is, over the parts W₁, W₂, … of the weights and the intercepts b,

    minimise  (1/m) Σ_t l_t(X_t w_t + b_t)  +  Σ_k p_k(W_k),    where W = Σ_k W_k.

The `Datafit` gives l_t, and each `Penalty` a p_k. Most models have a single part.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import padded, xp
from jaxmtfl._numerics import divide
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._objective.penalties.base import Bounds, Penalty
from jaxmtfl._objective.penalties.norms import L1
from jaxmtfl._results.failures import Status

# A separated task's unpenalised weights get a normal prior this wide, on standardised columns.
_SEPARATION_PRIOR_WIDTH = 2.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The mean loss of the sum of some parts, plus one penalty for each part.

    To the solvers a covariate is a feature with the factor 0, so d counts the covariates too.
    """

    datafit: Datafit
    penalties: tuple[Penalty, ...]
    penalty_factor: Array  # (d,)
    released: Array  # (d,), rows on which the first penalty is relaxed
    released_factor: Array  # the share of it that they keep
    fit_intercept: bool = field(metadata={"static": True})
    n_covariates: int = field(default=0, metadata={"static": True})

    @property
    def splits_by_task(self) -> bool:
        """Whether each task can be solved by itself."""
        first, *others = self.penalties
        return not (others or first.spans_tasks or self.datafit.couples_tasks)

    @property
    def is_lasso(self) -> bool:
        """Whether it is least squares with an ℓ1 penalty and nothing else."""
        first = self.penalties[0]
        is_plain = isinstance(first, L1) and first.ridge is None and first.bounds is None
        return is_plain and self.splits_by_task and self.datafit.is_quadratic

    @property
    def scopes(self) -> tuple[str, ...]:
        """Those of the penalties."""
        return tuple(penalty.scope for penalty in self.penalties)

    @property
    def acts_on_rows(self) -> bool:
        """Whether every penalty acts on one feature at a time, so that features can be left out."""
        return all(penalty.scope == "rows" for penalty in self.penalties)

    @property
    def has_common(self) -> bool:
        """Whether the last part is one vector for all tasks."""
        return self.penalties[-1].scope == "common"

    @property
    def solves_for_intercept(self) -> bool:
        """Whether the intercept is an unknown. For a quadratic loss, centring settles it."""
        return self.fit_intercept and not self.datafit.is_quadratic

    @property
    def excluded(self) -> Array:
        """`(d,)` the features that may never be selected."""
        return xp.isinf(self.penalty_factor)

    def penalty_weight(self, index: int) -> Array:
        """`(d,)` a penalty's λ on each row."""
        penalty = self.penalties[index]
        if penalty.scope == "matrix":
            return xp.broadcast_to(penalty.lam, self.released.shape)
        weight = penalty.lam * self.relative_weight(index)
        return self.relaxed(weight) if index == 0 else weight

    def relaxed(self, weight: Array) -> Array:
        """`(d,)` finite weights, of which the released rows keep only their share."""
        return xp.where(self.released, self.released_factor * weight, weight)

    def relative_weight(self, index: int) -> Array:
        """`(d,)` what multiplies that λ: the factor, and the root of the group's size."""
        factor, groups = self._finite_factor, self.penalties[index].groups
        return factor if groups is None else factor * xp.sqrt(groups.sizes.astype(factor.dtype))

    def ridge(self, index: int) -> Array:
        """`(d,)` the coefficient of a part's squared entries."""
        ridge = self.penalties[index].ridge
        return xp.zeros_like(self.penalty_factor) if ridge is None else ridge * self._finite_factor

    def unpenalised(self, index: int) -> Array:
        """`(d,)` the rows of a part that cost nothing."""
        return (self.penalty_weight(index) == 0) & (self.ridge(index) == 0) & self.rows(index)

    def rows(self, index: int) -> Array:
        """`(d,)` the rows that a part may use. Never-penalised ones are left to the first."""
        return ~self.excluded if index == 0 else ~self.excluded & (self.penalty_factor != 0)

    def row_norms(self, point: "Point") -> Array:
        """`(d,)` those of the first part, as its penalty measures them; 0 for covariates."""
        norms = self.penalties[0].row_norms(point.parts[0])
        return padded(norms[: len(norms) - self.n_covariates], norms.shape)

    def identified(self, point: "Point") -> "Point":
        """If the loss does not see what all tasks add to a row, unpenalised rows get the mean 0."""
        if not self.datafit.couples_tasks:
            return point
        (first, *others), bounds = point.parts, self.penalties[0].bounds
        shift = first.mean(axis=0, keepdims=True)
        if bounds is not None:
            limits = (
                (first - bounds.upper).max(axis=0)[None],
                (first - bounds.lower).min(axis=0)[None],
            )
            shift = Bounds(*limits).clip(shift)
        first = first - xp.where(self.unpenalised(0)[None], shift, 0)
        return point._replace(parts=(first if bounds is None else bounds.clip(first), *others))

    def restricted(self, rows: Any) -> "Objective":
        """On some of the rows."""
        penalties = tuple(penalty.restricted(rows) for penalty in self.penalties)
        factor, released = self.penalty_factor[rows], self.released[rows]
        return replace(self, penalties=penalties, penalty_factor=factor, released=released)

    @property
    def _finite_factor(self) -> Array:
        return xp.where(self.excluded, 1, self.penalty_factor)


class Limits(NamedTuple):
    """When a solver stops."""

    tol: Array  # the largest KKT violation that counts as converged
    max_steps: Array


class Point(NamedTuple):
    """Values of a problem's unknowns."""

    parts: tuple[Array, ...]  # each (m, d), or (1, d) if common to the tasks
    intercept: Array  # (m,); inside the solvers, that of the centred tasks

    @classmethod
    def zeros(cls, objective: Objective, n_tasks: int) -> "Point":
        """The origin."""
        factor = objective.penalty_factor
        heights = [1 if penalty.scope == "common" else n_tasks for penalty in objective.penalties]
        parts = (xp.zeros((height, len(factor)), factor.dtype) for height in heights)
        return cls(tuple(parts), xp.zeros(n_tasks, factor.dtype))

    @property
    def weights(self) -> Array:
        """`(m, d)` the sum of the parts."""
        return sum(self.parts[1:], self.parts[0])


class Solution(NamedTuple):
    """What a solver returns. `conclude` makes one."""

    point: Point
    optimality: Array  # the largest KKT violation at the point, on the scale of `Limits.tol`
    n_steps: Array  # of the slowest task
    status: Array  # a `Status` code, which must be a failure unless the optimality is within `tol`
    separated: Array  # (m,), tasks that were given a ridge because they have no optimum
    released: Any = None  # (d,), those of its objective; the solver's caller sets this


class Solver(NamedTuple):
    """Two functions that solve the stages of one fit.

    A module of solvers has a function `solver(prepared, objective, limits)`, which does the work
    that all stages share and returns these. They are written with `xp` and `_backend.loops`, so
    they run both on the host and under a trace. They are never differentiated, never raise on
    the values of their input, and end within `limits.max_steps`.
    """

    begin: Callable[[Point | None], Any]
    """`begin(start)` gives the first state: a pytree whose shapes do not depend on the start.

    The start is in the coordinates of the prepared tasks, or `None` for the solver's own choice.
    It is only a guess, and may be far off or out of bounds.
    """
    solve: Callable[[Objective, Any], tuple[Solution, Any]]
    """`solve(objective, state)` gives the solution, and the state for the next stage.

    The objective differs from the one that the solver was made for only in `released`. Weights
    that the penalty holds at 0 must be exactly 0, and those at a bound exactly at it.
    """


def separation_ridge(n_samples: Array) -> Array:
    """The ridge on a task's own loss, for standardised columns, that gives it an optimum."""
    return divide(1, 2 * _SEPARATION_PRIOR_WIDTH**2 * n_samples)


def status_code(status: Status, where: Any = True) -> Array:
    """The code of `status` where the condition holds, else that of `SOLVED`."""
    return xp.where(where, np.int32(status), np.int32(0))


def failure_code(optimality: Array, n_steps: Array, limits: Limits) -> Array:
    """Why a solver fell short of its tolerance, or the code of `SOLVED`."""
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
    status = xp.maximum(
        failure_code(optimality, n_steps, limits),
        xp.where(separated, np.int32(Status.SEPARABLE), status_code(Status.NOT_UNIQUE, not_unique)),
    )
    return Solution(point, optimality.max(), n_steps.max(), status.max(), separated)
