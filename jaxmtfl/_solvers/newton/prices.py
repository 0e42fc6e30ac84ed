"""The penalty on each entry, for columns and targets of length 1."""

from typing import NamedTuple

from jax import Array

from jaxmtfl._numerics import divide
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.buckets import padded
from jaxmtfl._solvers.newton.smooth import Smooth
from jaxmtfl._solvers.newton.unit_tasks import LeastSquares
from jaxmtfl._solvers.problem import Objective

UnitTasks = LeastSquares | Smooth

# Larger prices act like these, as no gradient comes near them, and cannot overflow.
_MAX_COST, _MAX_RIDGE = 1e3, 1e30


class Rates(NamedTuple):
    """The penalty on half of a task's mean loss, in the user's units."""

    cost: Array  # (1 or t, d)
    ridge: Array | None  # (1, d)
    guard: Array | None  # (t, 1)


class Prices(NamedTuple):
    """Each task pays `cost |x| + ridge x² / 2` for an entry x."""

    cost: Array
    ridge: Array | None
    free: Array  # the entries that cost nothing
    guard: Array | None  # (t, 1), the ridge on those once the task's classes separate

    def ridge_with(self, separated: Array) -> Array | None:
        """The ridge, with the guard where it applies."""
        if self.guard is None:
            return self.ridge
        guard = xp.where(self.free & separated[:, None], self.guard, 0)
        return guard if self.ridge is None else self.ridge + guard


def rates_of(objective: Objective, shape: tuple[int, ...]) -> Rates:
    """The penalty on each column of `(m, d)` weights, and none on the level's."""
    n_tasks, n_columns = shape[0], shape[1] + (not objective.loss.is_quadratic)

    def by_column(rate: Array) -> Array:
        return padded(rate[None], (1, n_columns))

    has_ridge = objective.terms[0].ridge is not None
    ridge = by_column(objective.ridge(0) * n_tasks) if has_ridge else None
    return Rates(by_column(objective.strength(0) * (n_tasks / 2)), ridge, None)


def unit_prices(scale: Array, size: Array, rates: Rates) -> Prices:
    """The rates for columns multiplied by `scale`, and targets divided by `size`."""
    usable = scale > 0
    cost = xp.minimum(rates.cost * scale * divide(1, size), _MAX_COST)
    free, ridge = usable & (rates.cost == 0), None
    if rates.ridge is not None:
        free &= rates.ridge == 0
        ridge = xp.minimum(rates.ridge * scale * scale, _MAX_RIDGE)
    return Prices(xp.where(usable, cost, _MAX_COST), ridge, free, rates.guard)
