"""From the user's tasks to what the solvers read: centred designs, and weights that sum to 1.

With sample weights a that sum to 1, a column's mean is `Σ a x` and its norm `√(Σ a (x - mean)²)`.
Centring only moves the intercept: the user's is `b + ȳ - x̄'w`, where b is the solvers'.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import possibly, reduced, xp
from jaxmtfl._backend.batch import take
from jaxmtfl._data.container import Bucket, Tasks
from jaxmtfl._numerics import centred, divide
from jaxmtfl._objective.datafits.base import Datafit, Targets
from jaxmtfl._objective.designs.base import MAX_COPIED_ENTRIES, Dense
from jaxmtfl._objective.designs.column_stats import measure

T = TypeVar("T")

_MOST_USED = 0.92  # the share of the rows above which the others are not worth leaving out


class Block(NamedTuple):
    """Tasks of one length."""

    design: Dense
    targets: Targets


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prepared:
    """All tasks. Per-task arrays have the tasks first: weights are `(m, d)` here."""

    blocks: tuple[Block, ...]
    task_numbers: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # of each block
    x_mean: Array | None  # (m, d), if the tasks are centred
    y_mean: Array  # (m,), what came off y
    n_samples: Array  # (m,)
    valid: Array

    @property
    def norm(self) -> Array:
        """`(m, d)` the root mean square of each centred column."""
        return self.join([block.design.norm for block in self.blocks])

    @property
    def shape(self) -> tuple[int, int]:
        """That of the weights."""
        return len(self.n_samples), self.blocks[0].design.norm.shape[1]

    def intercept(self, weights: Array, centred_intercept: Array | float = 0) -> Array:
        """The intercepts in the user's coordinates."""
        intercept = self.y_mean + centred_intercept
        return (
            intercept if self.x_mean is None else intercept - (self.x_mean * weights).sum(axis=-1)
        )

    def by_task(self, values: T) -> T:
        """`(1, d)` or `(m, d)` arrays, with a row for each task."""
        return jax.tree.map(lambda array: xp.broadcast_to(array, self.shape), values)

    def split(self, per_task: T) -> list[T]:
        """Each block's share of arrays that begin with the task."""
        if len(self.task_numbers) == 1:
            return [per_task]
        return [take(per_task, np.array(tasks)) for tasks in self.task_numbers]

    def join(self, per_block: Sequence[T]) -> T:
        """Undo `split`."""
        return _join(self.task_numbers, per_block)

    def matvec(self, weights: Array) -> list[Array]:
        """Each block's centred X times `(m, d)` weights."""
        pairs = zip(self.blocks, self.split(weights), strict=True)
        return [block.design.matvec(own) for block, own in pairs]

    def rmatvec(self, values: Sequence[Array]) -> Array:
        """The transpose of `matvec`."""
        pairs = zip(self.blocks, values, strict=True)
        return self.join([block.design.rmatvec(own) for block, own in pairs])

    def with_designs(self, designs: Sequence[Dense]) -> "Prepared":
        """The same targets on other designs."""
        targets = (block.targets for block in self.blocks)
        return replace(self, blocks=tuple(map(Block, designs, targets)))

    def excluding(self, features: Array) -> "Prepared":
        """With the norm 0 for these `(d,)` features, so that they are never selected."""
        if not possibly(features):
            return self
        designs = (block.design for block in self.blocks)
        return self.with_designs(
            [each._replace(norm=xp.where(features[None], 0, each.norm)) for each in designs]
        )


def prepare(tasks: Tasks, datafit: Datafit, fit_intercept: bool) -> Prepared:
    """Measure and centre the tasks. Only the class of the datafit counts, not its parameters."""
    centre = fit_intercept or not datafit.sees_intercept
    found = [_prepare_block(bucket, datafit, centre) for bucket in tasks._buckets]
    task_numbers = tasks._packing.members
    x_mean, y_mean, n_samples, valid = _join(task_numbers, [summary for _, summary in found])
    return Prepared(
        tuple(block for block, _ in found), task_numbers, x_mean, y_mean, n_samples, valid.all()
    )


def without_unused_rows(tasks: Tasks) -> Tasks:
    """Concrete tasks less the rows that have no weight, as in a fold, if they are many."""

    def shortened(bucket: Bucket) -> Bucket:
        used = (np.asarray(bucket.weight) != 0).any(axis=1)
        n_rows = max(used.sum(axis=1).max(), 1)
        if n_rows > _MOST_USED * used.shape[1] or bucket.X.size > MAX_COPIED_ENTRIES:
            return bucket
        rows = np.argsort(~used, axis=1, kind="stable")[:, :n_rows]
        bucket = bucket.map_samples(
            lambda values: np.take_along_axis(values, rows[:, None], axis=2)
        )
        return bucket._replace(X=bucket.X[np.arange(len(rows))[:, None], rows])

    return replace(tasks, _buckets=tuple(map(shortened, tasks._buckets)))


def _join(task_numbers: tuple[tuple[int, ...], ...], per_block: Sequence[T]) -> T:
    if len(per_block) == 1:
        return per_block[0]
    order = np.argsort(list(itertools.chain(*task_numbers)))
    return jax.tree.map(lambda *parts: xp.concatenate(parts)[order], *per_block)


def _prepare_block(bucket: Bucket, datafit: Datafit, centre: bool) -> tuple[Block, tuple[Any, ...]]:
    def by_task(array: Array) -> Array:
        return array.reshape(-1, array.shape[-1])

    y, weight = by_task(bucket.y), by_task(bucket.weight)
    faults = ~(weight >= 0) | datafit.rejects(y, weight)
    event = None if bucket.event is None else by_task(bucket.event)
    if event is not None:
        faults |= (event != 0) & (event != 1) & ~xp.isnan(y)
    y, weight = (xp.where(xp.isnan(y), 0, values) for values in (y, weight))
    total = weight.sum(axis=1)
    weight = divide(weight, total[:, None])

    offset = None if bucket.offset is None else xp.where(weight > 0, by_task(bucket.offset), 0)
    y_mean = xp.zeros_like(total)
    if offset is not None:
        faults |= ~xp.isfinite(offset)
        if datafit.of_residual:
            y, offset = y - offset, None
    if centre and datafit.of_residual:
        y, y_mean = centred(y, weight)

    design, x_mean = measure(bucket.X if centre else bucket.columns, weight, centre)
    if bucket.summary is not None and bucket.summary.absent is not None:
        design = design._replace(norm=xp.where(by_task(bucket.summary.absent), 0, design.norm))
    if centre and bucket.origin is not None:
        x_mean = x_mean + bucket.origin
    has_fault, size = reduced(any=[faults], sum=[xp.abs(y)])
    valid = (
        ~has_fault
        & (total > 0)
        & xp.isfinite(size + total + design.norm @ xp.ones_like(design.norm[0]))
    )
    summary = x_mean if centre and datafit.sees_intercept else None, y_mean, total, valid
    return Block(design, datafit.targets(y, weight, offset, event)), summary
