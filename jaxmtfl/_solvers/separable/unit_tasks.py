"""A block's tasks in units in which the columns, the residuals and the gradients have size 1.

The unknown of column j is `x_j = w_j ‖X_j‖ / ‖y‖`, with the null model's residual for y. A KKT
violation is then a correlation, so one tolerance serves data of any scale.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import padded, possibly, reduced, xp
from jaxmtfl._backend.batch import take
from jaxmtfl._numerics import divide
from jaxmtfl._objective.datafits.base import Datafit, Magnitudes, Targets
from jaxmtfl._objective.datafits.multinomial import JoinedDatafit
from jaxmtfl._objective.designs.base import Design
from jaxmtfl._objective.designs.derived import Joined, WithIntercept
from jaxmtfl._objective.penalties.base import Bounds, FeatureGroups, Penalty
from jaxmtfl._objective.penalties.weighted import WeightedNorm
from jaxmtfl._solvers.contract import Objective, separation_ridge
from jaxmtfl._solvers.preprocess import Block, Prepared

# Larger penalties act like these, as no gradient comes near them, and cannot overflow.
MAX_L1, _MAX_RIDGE = 1e12, 1e30


class UnitTasks(NamedTuple):
    """Each task minimises its loss plus `penalty(x) + ridge'x² / 2`, where `x = w norm / unit`.

    Tasks that the loss couples are joined into one. `shape` is that of their weights before.
    """

    design: Design
    datafit: Datafit
    targets: Targets
    null_intercept: Array
    null_scales: Magnitudes
    unit: Array  # (t, 1), of the predictions
    per_gradient: Array  # (t, 1), one over the unit of the loss's derivative, or 0
    per_norm: Array  # (t, d), one over each column's norm, or 0
    per_root: Array  # (t, n), what takes a product with unit columns to a prediction
    guard: Array | None  # (t, 1), the ridge on unpenalised columns of a task without an optimum
    shape: tuple[int, ...]
    penalty: WeightedNorm
    ridge: Any = None  # (t, d), or `None`
    free: Any = None  # (t, d), the columns that cost nothing

    @classmethod
    def of(cls, prepared: Prepared, objective: Objective) -> list["UnitTasks"]:
        """Those of each block, still without penalty weights."""
        pairs = prepared.split(
            (prepared.n_samples, prepared.by_task(objective.penalties[0].bounds))
        )
        return [
            cls._of_block(block, objective, *own)
            for block, own in zip(prepared.blocks, pairs, strict=True)
        ]

    @classmethod
    def _of_block(
        cls, block: Block, objective: Objective, n_samples: Array, bounds: Bounds | None
    ) -> "UnitTasks":
        design: Design = block.design
        datafit, targets = objective.datafit, block.targets
        intercept, guard = xp.zeros_like(n_samples), None
        if objective.solves_for_intercept:
            design, intercept = WithIntercept.of(design), datafit.null_intercept(targets)
        scales, shape = datafit.null_scales(intercept, targets), design.norm.shape
        if datafit.couples_tasks:
            datafit = joined = JoinedDatafit(datafit, len(intercept))
            design, targets = Joined.of(design), joined.joined(targets)
            scales, n_samples = take((scales, n_samples), slice(1))
        unit = xp.where(scales.residual > 0, scales.residual, 1)[:, None]
        # An overflow must show as NaN, where an infinite unit would make every gradient 0.
        per_gradient = (divide(1, scales.gradient) + 0 * scales.gradient)[:, None]
        if objective.datafit.can_separate:
            guard = 2 * separation_ridge(n_samples)[:, None] * unit * per_gradient
        units = unit, per_gradient, divide(1, design.norm), divide(unit, design.root)
        groups = _groups(objective.penalties[0], shape, len(unit))
        penalty = WeightedNorm(xp.zeros_like(design.norm), groups)
        tasks = cls(design, datafit, targets, intercept, scales, *units, guard, shape, penalty)
        return tasks if bounds is None else tasks._within(bounds)

    def penalised(self, objective: Objective, n_tasks: int) -> "UnitTasks":
        """With an objective's penalty, which is on the mean of `n_tasks` losses."""
        n_joined = self.shape[0] // len(self.unit)

        def by_column(values: Array) -> Array:
            values = padded(n_tasks // n_joined * values[None], self.shape[1:])
            return values if n_joined == 1 else xp.tile(values, n_joined)

        usable, l1, ridge = self.per_norm > 0, by_column(objective.penalty_weight(0)), None
        free, scale = usable & (l1 == 0), self.per_norm * self.per_gradient
        if objective.penalties[0].ridge is not None:
            ridge = by_column(2 * objective.ridge(0))
            free &= ridge == 0
            ridge = xp.minimum(ridge * scale * (self.per_norm * self.unit), _MAX_RIDGE)
        l1 = xp.where(usable, xp.minimum(l1 * scale, MAX_L1), MAX_L1)
        return self._replace(penalty=self.penalty._replace(weight=l1), ridge=ridge, free=free)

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

    def objective_value(self, loss: Array, penalty: Array, task_index: Any) -> Array:
        """Some tasks' objective, from their loss in the user's units."""
        return loss * (self.per_gradient / self.unit)[task_index][..., 0] + penalty

    def weights(self, x: Array) -> Array:
        """In the user's units."""
        return x * (self.per_norm * self.unit)

    def unknowns(self, weights: Array) -> Array:
        """Undo `weights`, for an array of `shape`."""
        return weights.reshape(self.per_norm.shape) * (self.design.norm / self.unit)

    def _within(self, bounds: Bounds) -> "UnitTasks":
        def scaled(bound: Array, beyond: float) -> Array:
            width = self.shape[1] - bound.shape[1]  # an intercept has no bounds
            bound = xp.pad(bound, [(0, 0), (0, width)], constant_values=beyond)
            return xp.where(self.per_norm > 0, self.unknowns(bound), beyond)

        box = Bounds(scaled(bounds.lower, -xp.inf), scaled(bounds.upper, xp.inf))
        return self._replace(penalty=self.penalty._replace(bounds=box))


def _groups(penalty: Penalty, shape: tuple[int, ...], n_problems: int) -> FeatureGroups | None:
    """The penalty's blocks among the unknowns of each problem, with any intercept by itself."""
    if penalty.groups is None:
        return None
    places, n_rows = xp.arange(shape[0] * shape[1], dtype="int32"), len(penalty.groups.leaders)
    places = places.reshape(shape)
    starts = places[:, :1] * int(n_problems < shape[0])
    leaders = penalty.groups.leaders[None] + starts * int(not penalty.spans_tasks)
    leaders = xp.concatenate([leaders, places[:1, n_rows:] + starts], axis=1)
    return FeatureGroups(leaders.reshape(n_problems, -1))
