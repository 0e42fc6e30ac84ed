"""A block's tasks in units in which the columns, the residuals and the gradients have size 1.

There a KKT violation is a correlation, so one tolerance serves data of any scale.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import padded, possibly, xp
from jaxmtfl._backend.reducing import reduced
from jaxmtfl._datafits.base import Datafit, Scales, Targets
from jaxmtfl._designs.base import Design
from jaxmtfl._designs.intercept import WithIntercept
from jaxmtfl._numerics import divide
from jaxmtfl._solvers.preparing import Prepared
from jaxmtfl._solvers.problem import Objective, separation_ridge

# Larger penalties act like these, as no gradient comes near them, and cannot overflow.
MAX_L1, _MAX_RIDGE = 1e6, 1e30


class UnitTasks(NamedTuple):
    """Each task minimises its loss plus `l1'|x| + ridge'x² / 2`, where `x = w norm / unit`."""

    design: Design
    datafit: Datafit
    targets: Targets
    null_intercept: Array
    null_scales: Scales
    unit: Array  # (t, 1), of the predictions
    per_gradient: Array  # (t, 1), one over the unit of the loss's derivative, or 0
    per_norm: Array  # (t, d), one over each column's norm, or 0
    per_root: Array  # (t, n), what takes a product with unit columns to a prediction
    guard: Array | None  # (t, 1), the ridge on unpenalised columns once the classes separate
    l1: Any = None  # (t, d)
    ridge: Any = None  # (t, d), or `None`
    free: Any = None  # (t, d), the columns that cost nothing

    @classmethod
    def of(cls, prepared: Prepared, objective: Objective) -> list["UnitTasks"]:
        """Those of each block, still without a penalty."""
        datafit, found = objective.datafit, []
        for block, n_samples in zip(
            prepared.blocks, prepared.split(prepared.n_samples), strict=True
        ):
            design: Design = block.design
            intercept, guard = xp.zeros_like(n_samples), None
            if objective.solves_for_intercept:
                design, intercept = WithIntercept.of(design), datafit.null_intercept(block.targets)
            scales = datafit.null_scales(intercept, block.targets)
            unit = xp.where(scales.residual > 0, scales.residual, 1)[:, None]
            # An overflow must show as NaN, where an infinite unit would make every gradient 0.
            per_gradient = (divide(1, scales.gradient) + 0 * scales.gradient)[:, None]
            if datafit.classifies:
                guard = 2 * separation_ridge(n_samples)[:, None] * unit * per_gradient
            units = unit, per_gradient, divide(1, design.norm), divide(unit, design.root)
            found.append(cls(design, datafit, block.targets, intercept, scales, *units, guard))
        return found

    def penalised(self, objective: Objective, n_tasks: int) -> "UnitTasks":
        """With an objective's penalty, which is on the mean of `n_tasks` losses."""

        def by_column(values: Array) -> Array:
            return padded(n_tasks * values[None], self.per_norm.shape[1:])

        usable, l1, ridge = self.per_norm > 0, by_column(objective.penalty_weight(0)), None
        free, scale = usable & (l1 == 0), self.per_norm * self.per_gradient
        if objective.penalties[0].ridge is not None:
            ridge = by_column(2 * objective.ridge(0))
            free &= ridge == 0
            ridge = xp.minimum(ridge * scale * (self.per_norm * self.unit), _MAX_RIDGE)
        return self._replace(
            l1=xp.where(usable, xp.minimum(l1 * scale, MAX_L1), MAX_L1), ridge=ridge, free=free
        )

    def guarded(self, separated: Array | None) -> "UnitTasks":
        """With the guard in the ridge of the `separated` tasks."""
        if separated is None or not possibly(separated):
            return self
        guard = xp.where(self.free & separated[:, None], self.guard, 0)
        return self._replace(ridge=guard if self.ridge is None else self.ridge + guard)

    @property
    def max_rank(self) -> Array:
        """A bound on the rank of each task's Hessian."""
        return self.design.max_rank + (
            0 if self.ridge is None else reduced(count=[self.ridge > 0])[0]
        )

    def objective_value(self, loss: Array, penalty: Array, members: Any) -> Array:
        """Some tasks' objective, from their loss in the user's units."""
        return loss * (self.per_gradient / self.unit)[members][..., 0] + penalty

    def weights(self, x: Array) -> Array:
        """In the user's units."""
        return x * (self.per_norm * self.unit)
