"""An objective as a smooth loss of linear predictions, plus penalties that have a proximal map.

The objective is `f(x) + Σ_k p_k(x_k)`, and x is optimal if `x = prox(x - s ∇f(x))` for step sizes
s. Each feature has its own, `s_j = m / (curvature ‖X_j‖²)`, so that its units do not matter.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmtfl._backend.arrays import constant, reduced, xp
from jaxmtfl._numerics import divide, root_mean_square
from jaxmtfl._objective.datafits.base import Curvature
from jaxmtfl._solvers.contract import Objective, Point, separation_ridge
from jaxmtfl._solvers.preprocess import Prepared

Unknowns = tuple[Array, ...]
"""The parts of the weights, and then the `(m, 1)` intercepts if those are unknown."""

Predictions = list[Array]
"""An array for each block of tasks."""


class Settings(NamedTuple):
    """Those of one of the unknowns, in shapes that broadcast to its own."""

    penalty_weight: Array
    ridge: Array | None
    usable: Array
    scale: Array  # the size of the feature's columns, or of its group's
    step: Array  # at curvature 1; it fits that scale, which makes units harmless
    per_step: Array  # its inverse, or 0. XLA fuses products, but not quotients
    per_unit: Array  # one over the gradient at a correlation of 1 with the targets, or 0

    def for_prox(self, x: Array, step: Array) -> tuple[Array, Array]:
        """The point and the thresholds for the norm's prox. A ridge just rescales both."""
        x, threshold = xp.where(self.usable, x, 0), step * self.penalty_weight
        if self.ridge is None:
            return x, threshold
        growth = 1 + 2 * step * self.ridge
        return x / growth, threshold / growth[:1]  # only unpenalised rows differ by task


class Composite(NamedTuple):
    """`loss(predict(x)) + penalties(x)`."""

    prepared: Prepared
    objective: Objective
    settings: tuple[Settings, ...]
    prediction_scale: Any = None

    @classmethod
    def of(
        cls, prepared: Prepared, objective: Objective, separated: Array, near: Point
    ) -> "Composite":
        """Set the problem up for work `near` a point. Its scales are constants to derivatives."""
        problem, norm, n_tasks = cls(prepared, objective, ()), prepared.norm, len(separated)
        slope, curvature = constant(problem._scales(problem.unknowns(near)))
        typical = constant(_pooled(norm.T))[None]
        guard, per_slope, settings = None, 1 / slope, []
        if objective.datafit.can_separate:
            guard = xp.where(separated, separation_ridge(prepared.n_samples) / n_tasks, 0)[:, None]
        for index, penalty in enumerate(objective.penalties):
            n_shares, varies = n_tasks, norm > 0
            ridge = None if penalty.ridge is None else objective.ridge(index)[None]
            if penalty.scope == "common":
                n_shares, varies = 1, varies.any(axis=0, keepdims=True)
            elif guard is not None:
                guards = xp.where(objective.unpenalised(index)[None], guard * norm**2, 0)
                ridge = guards if ridge is None else ridge + guards
            scale = xp.full_like(typical, typical.max()) if penalty.scope == "matrix" else typical
            weight = objective.penalty_weight(index)
            if penalty.groups is not None:  # the prox of a norm takes one step size
                sizes = penalty.groups.sizes.astype(norm.dtype)[None]
                pooled = penalty.groups.norms(xp.where(objective.excluded[None], 0, typical))
                scale = xp.where(weight[None] > 0, pooled / xp.sqrt(sizes), typical)
            per_step, per_unit = (
                curvature * scale**2 / n_shares,
                n_shares * per_slope * divide(1, typical),
            )
            usable = objective.rows(index)[None] & varies
            settings.append(
                Settings(
                    weight[None], ridge, usable, scale, divide(1, per_step), per_step, per_unit
                )
            )
        if objective.solves_for_intercept:
            one = xp.ones((1, 1), norm.dtype)
            per_step, per_unit = one * curvature / n_tasks, one * n_tasks * per_slope
            settings.append(
                Settings(0 * one, guard, one > 0, one, 1 / per_step, per_step, per_unit)
            )
        return cls(prepared, objective, tuple(settings), slope / curvature)

    @property
    def steps(self) -> Unknowns:
        """The step size of each unknown at curvature 1."""
        return tuple(own.step for own in self.settings)

    def unknowns(self, point: Point) -> Unknowns:
        """What of a point is unknown."""
        solves = self.objective.solves_for_intercept
        return (*point.parts, point.intercept[:, None]) if solves else point.parts

    def point(self, x: Unknowns) -> Point:
        """Undo `unknowns`."""
        if self.objective.solves_for_intercept:
            return Point(x[:-1], x[-1][:, 0])
        return Point(x, xp.zeros(self.prepared.shape[0], x[0].dtype))

    def on_rows(self, values: Sequence[Any], rows: Any) -> Any:
        """Unknowns or their settings on some of the features."""
        n_parts, cut = len(self.objective.penalties), partial(jax.tree.map, lambda a: a[:, rows])
        return (*cut(values[:n_parts]), *values[n_parts:])

    def restricted(self, rows: Array) -> "Composite":
        """The problem on some of the features."""
        designs = [block.design.restricted(rows) for block in self.prepared.blocks]
        return self.penalised_on(rows)._replace(prepared=self.prepared.with_designs(designs))

    def penalised_on(self, rows: Any) -> "Composite":
        """With the penalties on some of the features, which is all that `prox` reads."""
        if isinstance(rows, slice):
            return self
        settings = self.on_rows(self.settings, rows)
        return self._replace(objective=self.objective.restricted(rows), settings=settings)

    def predict(self, x: Unknowns) -> Predictions:
        """The predictions, less the offset."""
        n_parts = len(self.objective.penalties)
        products = self.prepared.matvec(sum(x[1:n_parts], x[0]))
        if len(x) == n_parts:
            return products
        return list(map(xp.add, products, self.prepared.split(x[-1])))

    def pull_back(self, values: Predictions) -> Unknowns:
        """The transpose of `predict`."""
        product = self.prepared.rmatvec(values)
        found = [
            product.sum(axis=0, keepdims=True) if penalty.scope == "common" else product
            for penalty in self.objective.penalties
        ]
        if self.objective.solves_for_intercept:
            found.append(self.prepared.join([own.sum(axis=1, keepdims=True) for own in values]))
        return tuple(found)

    def loss(self, predictions: Predictions) -> Array:
        """The mean loss."""
        return self.prepared.join(self._by_block(self.objective.datafit.value, predictions)).mean()

    def loss_gradient(self, predictions: Predictions) -> Predictions:
        """Its gradient in the predictions."""
        found = self._by_block(self.objective.datafit.gradient, predictions)
        return [values / self.prepared.shape[0] for values in found]

    def curvature(self, predictions: Predictions, damping: Any) -> list[Curvature]:
        """Its Hessian in them."""
        found = self._by_block(
            partial(self.objective.datafit.curvature, damping=damping), predictions
        )
        return [each.scaled(self.prepared.shape[0] ** -0.5) for each in found]

    def gradient(self, x: Unknowns) -> Unknowns:
        """That of the mean loss in the unknowns."""
        return self.pull_back(self.loss_gradient(self.predict(x)))

    def null_intercept(self) -> Array:
        """`(m,)` a first guess at the intercepts."""
        if not self.objective.solves_for_intercept:
            return xp.zeros_like(self.prepared.y_mean)
        guess = self.objective.datafit.null_intercept
        return self.prepared.join([guess(block.targets) for block in self.prepared.blocks])

    def prox(self, x: Unknowns, steps: Unknowns) -> Unknowns:
        """The proximal map."""
        inputs, penalties = (
            list(map(Settings.for_prox, self.settings, x, steps)),
            self.objective.penalties,
        )
        parts = (penalty.prox(*own) for penalty, own in zip(penalties, inputs, strict=False))
        return *parts, *(intercept for intercept, _ in inputs[len(penalties) :])

    def size(self, gradient: Unknowns, *pairs: tuple[Unknowns, Unknowns]) -> list[Array]:
        """A gradient's largest entry, relative to its column and to the targets.

        The inner products of any `pairs` follow, as they come from the same pass.
        """
        found = [
            reduced(
                max=[xp.abs(gradient[index] * own.per_unit).ravel()],
                sum=[(first[index] * second[index]).ravel() for first, second in pairs],
            )
            for index, own in enumerate(self.settings)
        ]
        sizes, *products = zip(*found, strict=True)
        return [
            xp.maximum(reduce(xp.maximum, sizes), 0),
            *(reduce(xp.add, each) for each in products),
        ]

    def kkt_violation(self, x: Unknowns, gradient: Unknowns) -> Array:
        """The size of the gradient mapping, which is 0 at an optimum and only there."""
        ahead = gradient_step(x, gradient, self.steps)
        # In this form a step that is lost in rounding leaves the gradient, and not 0.
        parts = zip(gradient, ahead, self.prox(ahead, self.steps), self.settings, strict=True)
        return self.size(tuple(g + (z - moved) * own.per_step for g, z, moved, own in parts))[0]

    def _scales(self, near: Unknowns) -> tuple[Array, Array]:
        """The loss's typical slope and curvature: `2 ‖y‖` and 2 if it is the squared one."""
        datafit, intercepts = self.objective.datafit, self.prepared.split(self.null_intercept())
        found = self._by_block(datafit.null_scales, intercepts)
        if datafit.is_steep:
            found = self._by_block(datafit.scales, found, self.predict(near))
        slope, residual, curvature = _pooled(xp.stack(self.prepared.join(found)), datafit.is_steep)
        curvature = xp.maximum(divide(slope, residual), curvature)
        # An overflow must show as NaN, where an infinite unit would make every gradient small.
        slope = xp.where(slope == 0, 1, slope + 0 * curvature)
        return slope, xp.where(curvature == 0, 2, curvature)

    def _by_block(self, function: Any, *per_block: Sequence[Any]) -> list[Any]:
        return list(map(function, *per_block, (block.targets for block in self.prepared.blocks)))


def gradient_step(x: Unknowns, gradient: Unknowns, steps: Unknowns) -> Unknowns:
    """`x - steps * gradient`."""
    return tuple(own - step * g for own, g, step in zip(x, gradient, steps, strict=True))


def _pooled(by_task: Array, any_size: bool = False) -> Array:
    return root_mean_square(by_task, xp.full_like(by_task, 1 / by_task.shape[-1]), any_size)
