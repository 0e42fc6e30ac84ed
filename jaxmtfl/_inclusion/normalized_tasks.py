"""Tasks as the fit sees them: each y and each column of each task has length 1."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import padded, xp
from jaxmtfl._data.container import Summary, Tasks
from jaxmtfl._numerics import divide, epsilon, root_mean_square
from jaxmtfl._objective.designs.derived import Adjusted
from jaxmtfl._solvers.preprocess import Block, Prepared

ByRow = list[Array]
"""One `(tasks, rows)` array for each block of the design, with the weights' roots in it."""

_ROUNDING = 200  # units; with less of y left, the covariates explain it all


class UnitProblem(NamedTuple):
    """A design with the scales that make it so. A task with a constant y says nothing."""

    prepared: Prepared
    y: ByRow
    root: ByRow  # of the sample weights, which sum to 1
    scale: Array  # (m, d) for the columns; 0 where one says nothing about a task
    y_std: Array  # (m,)
    n_free: Array  # (m,) degrees of freedom beside the intercept and the covariates, or 0
    summary: Summary | None  # if the rows only stand for sums; its arrays begin with the task

    @classmethod
    def of(cls, tasks: Tasks, prepared: Prepared, fit_intercept: bool) -> "UnitProblem":
        """With invalid input, no task says anything."""
        n_free = prepared.n_samples - int(fit_intercept)
        if n_covariates := tasks._packing.n_covariates:
            prepared, rank = _without_covariates(prepared, n_covariates)
            n_free = n_free - rank.astype(n_free.dtype)
        targets = [block.targets for block in prepared.blocks]
        y_std = prepared.join([root_mean_square(own.y, own.weight) for own in targets])
        speaks = prepared.valid & (y_std > 0) & (n_free > 0)
        y_std, n_free = xp.where(speaks, y_std, 0), xp.where(speaks, n_free, 0)
        root = [xp.sqrt(own.weight) for own in targets]
        parts = zip(targets, root, prepared.split(y_std[:, None]), strict=True)
        y = [divide(roots * own.y, std) for own, roots, std in parts]
        scale = xp.where(speaks[:, None], divide(1, prepared.norm), 0)
        summary = tasks._packing.join([bucket.summary for bucket in tasks._buckets])
        return cls(prepared, y, root, scale, y_std, n_free, summary)

    @property
    def shares_rows(self) -> bool:
        """Whether several tasks are on one design, which is then the only block."""
        return len(self.y[0]) > len(self.prepared.blocks[0].design.X)

    def forward(self, weights: Array) -> ByRow:
        """The predictions of `(m, d)` weights."""
        return list(map(xp.multiply, self.root, self.prepared.matvec(weights * self.scale)))

    def backward(self, residual: ByRow) -> Array:
        """`(m, d)` the products of each task's columns with its residual."""
        return self.scale * self.prepared.rmatvec(list(map(xp.multiply, self.root, residual)))

    def covariate_weights(self, whole: Prepared, weights: Array) -> Array:
        """`(m, q)` least squares on what `(m, d)` weights leave of y, in the `whole` tasks."""
        fitted = whole.matvec(padded(weights, whole.shape))
        designs: Any = (block.design for block in self.prepared.blocks)
        parts = zip(designs, whole.blocks, fitted, strict=True)
        return whole.join([design.regress(b.targets.y - own) for design, b, own in parts])

    def sums_of_squares(self, values: Iterable[Array]) -> Array:
        """`(m,)` over each task's rows."""
        return self.prepared.join([(part**2).sum(-1) for part in values])


def _without_covariates(prepared: Prepared, n_covariates: int) -> tuple[Prepared, Array]:
    """The tasks with their covariates projected out, and the `(m,)` ranks of those."""
    blocks, ranks = [], []
    for whole, targets in prepared.blocks:
        design: Any = Adjusted.of(whole, n_covariates)
        y = design.residuals(targets.y)
        before, after = (root_mean_square(values, targets.weight) for values in (targets.y, y))
        y = xp.where((after > _ROUNDING * epsilon(y) * before)[:, None], y, 0)
        blocks.append(Block(design, targets._replace(y=y)))
        ranks.append(whole.max_rank - design.max_rank)
    return replace(prepared, blocks=tuple(blocks)), prepared.join(ranks)
