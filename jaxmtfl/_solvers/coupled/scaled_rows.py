"""A problem with ℓ2 rows on one array of unknowns, in units that make it and its Hessians about 1.

The array has a row for each task, and then one for any common part. Its columns are the features,
and then any intercept, which is unpenalised. An entry is `w / unit`, where the unit is the size of
the predictions over that of the column. The objective is divided by `unit² / step`, which is the
same for all columns.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import padded, reduced, segment_sums, widened, xp
from jaxmtfl._backend.batch import take, update_where
from jaxmtfl._backend.linalg import gram, outer, vdot
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._objective.penalties.base import FeatureGroups
from jaxmtfl._solvers import select
from jaxmtfl._solvers.coupled.composite import Composite, Unknowns
from jaxmtfl._solvers.coupled.task_hessians import Hessians
from jaxmtfl._solvers.preprocess import Block


class ScaledRows:
    """`smooth(x) + Σ_j lam_j ‖the tasks' entries in column j‖`, or in group j."""

    def __init__(self, problem: Composite, shares_hessian: bool) -> None:
        self.problem, self.shares_hessian = problem, shares_hessian
        objective, settings = problem.objective, problem.settings
        self.n_tasks, self.has_common = problem.prepared.shape[0], objective.has_common
        self.has_intercept, groups = objective.solves_for_intercept, objective.penalties[0].groups
        if groups is not None and self.has_intercept:
            groups = FeatureGroups(xp.append(groups.leaders, np.int32(len(groups.leaders))))
        self.groups = groups

        def by_column(name: str) -> Array:
            own = (settings[0], settings[-1])[: 1 + self.has_intercept]
            return widened(xp.hstack([getattr(each, name) for each in own]))

        step, self.scale = by_column("step"), by_column("scale")
        self.unit = divide(problem.prediction_scale.astype(step.dtype), self.scale)
        self.root_step, self.per_gradient = xp.sqrt(step), divide(step, self.unit)
        self.per_violation = divide(by_column("per_unit"), self.per_gradient)
        (self.per_root_value,) = reduced(max=[divide(self.root_step, self.unit)[0]])
        lam = (by_column("penalty_weight") * self.per_gradient)[0]
        self.usable = self.packed([own.usable for own in settings]) > 0
        if groups is not None:  # an excluded feature does not have its group's factor
            counts = self.usable.any(axis=0).astype(lam.dtype)
            lam = divide(groups.sums(lam * counts), groups.sums(counts))
        self.is_penalised = lam > epsilon(settings[0].step) ** 2  # less would overflow in 1 / λ²
        self.lam = xp.where(self.is_penalised, lam, 0)
        self.is_leader = xp.ones_like(lam, bool) if groups is None else groups.is_leader
        self.per_lam = divide(1, self.lam)
        sizes = self.packed([problem.prepared.norm, *[own.scale for own in settings[1:]]])
        self.typical_curvature = xp.where(self.usable, xp.square(divide(sizes, self.scale)), 1)
        ridges = [0 * own.step if own.ridge is None else own.ridge for own in settings]
        self.ridge = 2 * step * self.packed(ridges)

    def packed(self, x: Sequence[Array]) -> Array:
        """One array for `Unknowns`, or for what broadcasts to them. The units stay as they are."""
        zeros, dtype = xp.zeros((self.n_tasks, 1), self.unit.dtype), self.unit.dtype
        rows = zeros + x[0].astype(dtype)
        rows = xp.hstack([rows, zeros + x[-1].astype(dtype)]) if self.has_intercept else rows
        if self.has_common:
            return xp.vstack([rows, padded(x[1].astype(dtype), self.unit.shape)])
        return rows

    def unknowns(self, x: Array) -> Unknowns:
        """Those of the problem, in its own units. Adding 0 leaves no negative zeros."""
        prepared = self.problem.prepared
        x, (m, k) = (x * self.unit + 0).astype(prepared.n_samples.dtype), prepared.shape
        return x[:m, :k], *[x[m:, :k]] * self.has_common, *[x[:m, k:]] * self.has_intercept

    def norms(self, values: Array) -> Array:
        """For each column, the ℓ2 norm of the tasks' entries in it, or in its group."""
        squares = xp.square(values[: self.n_tasks]).sum(axis=0)
        return xp.sqrt(squares if self.groups is None else self.groups.sums(squares))

    def pooled(self, values: Array) -> Array:
        """Along the last axis, each group's sum at its first entry, and 0 at its others."""
        return values if self.groups is None else segment_sums(values, self.groups.leaders)

    def spread(self, values: Array) -> Array:
        """The value of each group's first entry, on all of them."""
        return values if self.groups is None else values[self.groups.leaders]

    def by_task(self, matrices: Sequence[Any], vectors: Array) -> Array:
        """Each block's matrices times its tasks' vectors."""
        prepared = self.problem.prepared
        pairs = zip(matrices, prepared.split(vectors), strict=True)
        return prepared.join([block.times(own) for block, own in pairs])

    def smooth(self, x: Array) -> tuple[Array, Array]:
        """The loss plus the ridges, and its gradient."""
        problem, predictions = self.problem, self.problem.predict(self.unknowns(x))
        gradient = self.packed(problem.pull_back(problem.loss_gradient(predictions)))
        value = problem.loss(predictions) * self.per_root_value * self.per_root_value
        value += vdot(x, self.ridge * x) / 2
        return value, xp.where(self.usable, gradient * self.per_gradient + self.ridge * x, 0)

    def quadratic(
        self, hessians: list[Hessians], start: Array, value: Array, gradient: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """`smooth` for least squares, which need not read the samples again."""

        def smooth(x: Array) -> tuple[Array, Array]:
            move = x - start
            change = self.by_task(hessians, move[:-1] + move[-1:] if self.has_common else move)
            if self.has_common:
                change = xp.where(self.usable, xp.vstack([change, change.sum(axis=0)]), 0)
            change += self.ridge * move
            return value + vdot(move, gradient + change / 2), gradient + change

        return smooth

    def violation(self, x: Array, gradient: Array) -> Array:
        """The largest entry of the gradient mapping, as in `Composite.kkt_violation`."""
        ahead = (x - gradient)[: self.n_tasks]
        length = self.norms(ahead)
        pull = ahead * xp.where(length > self.lam, self.lam / length, 1)[None]
        mapping = gradient + (padded(pull, x.shape) if self.has_common else pull)
        return reduced(max=[(xp.abs(mapping) * self.per_violation).ravel()])[0]

    def hessians(self, x: Array, violation: Array) -> list[Hessians]:
        """Those of the loss, for each block. They are damped as far as x is from optimal."""
        problem, prepared = self.problem, self.problem.prepared
        curvatures: list[Any] = [None] * len(prepared.blocks)
        if not problem.objective.datafit.is_quadratic:
            damping = xp.minimum(violation, 1).astype(prepared.n_samples.dtype)
            curvatures = problem.curvature(problem.predict(self.unknowns(x)), damping)
        return list(map(self._of_block, prepared.blocks, curvatures))

    def _of_block(self, block: Block, curvature: Any) -> Hessians:
        design, (n_tasks, n_rows), k = block.design, block.targets.y.shape, len(self.lam)
        scale = design.norm * self.root_step[:, : k - self.has_intercept]
        if curvature is None:
            scale *= (2 / self.n_tasks) ** 0.5
        else:  # the columns have the roots of the sample weights already
            curvature = curvature.scaled(divide(1, design.root))

        if design.gram is not None:
            return Hessians(design.gram * outer(scale, scale), is_root=False)

        def root(tasks: Any) -> Array:
            columns = widened(design.columns(tasks)) * scale[tasks][..., None]
            if self.has_intercept:
                ones = design.root[tasks][..., None, :] * self.root_step[0, -1]
                columns = xp.concatenate([columns, ones], axis=-2)
            return columns if curvature is None else take(curvature, tasks).root(columns)

        tasks = np.arange(1 if self.shares_hessian else n_tasks)
        if select.takes_woodbury_form(n_rows, k):
            return Hessians(root(tasks), is_root=True)
        empty = xp.zeros((len(tasks), k, k), scale.dtype)
        grams = update_where(xp.asarray(tasks >= 0), lambda t: gram(root(t)), empty, k * n_rows)
        return Hessians(grams, is_root=False)
