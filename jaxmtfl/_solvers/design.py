"""Tasks as the solvers see them: weights that sum to 1, centred and measured columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import count, divide, sqrt
from jaxmtfl._programs.batching import each
from jaxmtfl._tasks.container import Group, Tasks
from jaxmtfl._tasks.packing import Packing

T = TypeVar("T")

_SMALL_DESIGN = 32_768  # entries


class Block(NamedTuple):
    """One design and the k tasks on it; in a `Design`, a stack of those.

    Columns are centred in two steps. `shift` comes off X before any product, which keeps the
    digits of columns far from 0. Each task's remaining `mean` comes off the products, so a
    shared X is never copied for each task. Both are `None` without an intercept.
    """

    X: Array  # (n, d)
    shift: Array | None  # (d,)
    mean: Array | None  # (k, d)
    y: Array  # (k, n), less its mean with an intercept
    weight: Array  # (k, n), each row sums to 1
    norm: Array  # (k, d), root mean square of a centred column; 0 if it cannot be selected

    def shifted(self) -> "Block":
        """The block with `shift` applied, as the products below need it."""
        if self.shift is None:
            return self
        return self._replace(X=self.X - self.shift[..., None, :], shift=None)

    def forward(self, weights: Array) -> Array:
        """`(..., k, n)` centred X times `(..., k, d)` weights."""
        product = jnp.einsum("...nd,...kd->...kn", self.X, weights)
        return product if self.mean is None else product - (self.mean * weights).sum(-1)[..., None]

    def backward(self, values: Array) -> Array:
        """The transpose of `forward`."""
        product = jnp.einsum("...nd,...kn->...kd", self.X, values)
        return product if self.mean is None else product - self.mean * values.sum(-1)[..., None]

    def task(self, index: Array) -> "Block":
        """One task, of those on a design or of a stack with one on each."""
        X, shift = self.X, self.shift
        if X.ndim == 3:
            X, shift = jax.tree.map(lambda stack: stack[index], (X, shift))
        own = self.mean, self.y, self.weight, self.norm
        return Block(X, shift, *jax.tree.map(lambda a: a.reshape(-1, a.shape[-1])[index], own))

    def unit_columns(self, columns: Array | slice = slice(None)) -> Array:
        """`(n, columns)` one task's columns: centred, weighted, and of length 1 or 0."""
        X = self.X[:, columns]
        if self.mean is not None:
            X = X - self.mean[columns][None]
        return sqrt(self.weight)[:, None] * (X * divide(1, self.norm[columns])[None])

    def degrees_of_freedom(self, n_samples: Array) -> Array:
        """Of one task. Weights above 1 repeat rows, but no row counts for less than one."""
        n_free = n_samples - int(self.mean is not None)
        return jnp.maximum(n_free, self.max_rank.astype(n_samples.dtype))

    @property
    def max_rank(self) -> Array:
        """A bound on the rank of each task's centred design."""
        return count(self.weight > 0, axis=-1) - int(self.mean is not None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """All tasks, prepared. Per-task arrays have the tasks first: weights are `(m, d)` here."""

    blocks: tuple[Block, ...]
    x_mean: Array | None  # (m, d)
    y_mean: Array  # (m,), 0 without an intercept
    n_samples: Array  # (m,)
    valid: Array
    packing: Packing = field(metadata={"static": True})

    @property
    def norm(self) -> Array:
        """`(m, d)` the root mean square of each centred column."""
        return self.packing.join([block.norm for block in self.blocks])

    def shifted(self) -> "Design":
        """The design with every block shifted, as `forward` needs it."""
        return replace(self, blocks=tuple(block.shifted() for block in self.blocks))

    def forward(self, weights: Array) -> list[Array]:
        """Each block's centred X times `(m, d)` weights."""
        return list(map(Block.forward, self.blocks, self.packing.split(weights)))

    def backward(self, values: list[Array]) -> Array:
        """The transpose of `forward`."""
        return self.packing.join(list(map(Block.backward, self.blocks, values)))

    def restricted(self, columns: Array) -> "Design":
        """A shifted design, cut down to some of its columns."""

        def cut(block: Block) -> Block:
            mean = None if block.mean is None else block.mean[..., columns]
            return block._replace(X=block.X[..., columns], mean=mean, norm=block.norm[..., columns])

        return replace(self, blocks=tuple(map(cut, self.blocks)), x_mean=None)

    def map_tasks(self, function: Callable[..., T], *per_task: Array) -> T:
        """Apply `function(task, *its slices of per_task)` to each task, shifted."""

        def on_design(block: Block, *arrays: Array) -> T:
            block = block.shifted()
            # Recomputing in a backward pass spares it a copy of the design for each task.
            on_task = jax.checkpoint(lambda index, *slices: function(block.task(index), *slices))
            return each(on_task, jnp.arange(len(block.y)), *arrays)

        groups = zip(self.blocks, *map(self.packing.split, per_task), strict=True)
        return self.packing.join([each(on_design, *group) for group in groups])

    def intercept(self, weights: Array, level: Array) -> Array:
        """The intercepts of models that predict `level` at each task's mean features."""
        return level if self.x_mean is None else level - (self.x_mean * weights).sum(-1)


def prepare(tasks: Tasks, fit_intercept: bool, excluded: Array | None = None) -> Design:
    """Measure and centre the tasks. `excluded` columns get norm 0, so are never selected."""
    blocks, summaries = zip(
        *(each(partial(_prepare_block, fit_intercept), group) for group in tasks._groups),
        strict=True,
    )
    x_mean, y_mean, valid = tasks._packing.join(summaries)
    if excluded is not None:
        hidden = excluded[None, None]
        blocks = tuple(block._replace(norm=jnp.where(hidden, 0, block.norm)) for block in blocks)
    blocks = tuple(
        block._replace(X=group.X if fit_intercept else group.features)
        for block, group in zip(blocks, tasks._groups, strict=True)
    )
    return Design(blocks, x_mean, y_mean, tasks.n_samples, valid.all(), tasks._packing)


def is_small(X: Array) -> bool:
    """Whether a pass over one design is so quick that starting it is much of the cost."""
    return X.shape[-2] * X.shape[-1] <= _SMALL_DESIGN


def root_mean_square(values: Array, weight: Array) -> Array:
    """Over the first axis, by `weight`, without overflow or underflow in the squares."""
    if values.dtype == jnp.float64:  # its range has room for the squares
        return sqrt(weight @ jnp.square(values))
    values = jnp.abs(values) * sqrt(weight).reshape(-1, *[1] * (values.ndim - 1))
    ones = jnp.ones_like(weight)  # XLA sums columns much faster as a product
    size = jax.lax.stop_gradient(ones @ values)
    return size * sqrt(ones @ jnp.square(values * divide(1, size)[None]))


def _mean(values: Array, weight: Array) -> Array:
    # Measured from a real row, the mean of a constant is that constant to the last bit.
    anchor = values[jnp.argmax(weight)]
    return anchor + weight @ (values - anchor[None])


def _prepare_block(
    fit_intercept: bool, group: Group
) -> tuple[Block, tuple[Array | None, Array, Array]]:
    """One design's block, less its X so that the map does not copy that, and its summary."""
    weight = group.labelled_weight
    total = weight.sum(axis=1)
    weight = divide(weight, total[:, None])
    y = jnp.where(jnp.isnan(group.y), 0, group.y)
    X, shift, mean, x_mean = group.X, None, None, None
    y_mean = jnp.zeros_like(total)
    if fit_intercept:
        shift = jax.lax.stop_gradient(_mean(X, weight.mean(axis=0)))
        X = X - shift[None]
        mean = weight @ X
        x_mean = mean + (shift if group.origin is None else shift + group.origin)[None]
        y_mean = jax.vmap(_mean)(y, weight)
        y = y - y_mean[:, None]
        y = y - (weight * y).sum(axis=1, keepdims=True)  # what rounding left of a large mean
    elif group.origin is not None:
        X = X + group.origin[None]
    norm = _column_norms(X, weight, fit_intercept)
    finite = jnp.isfinite(norm).all(axis=1) & jnp.isfinite(y).all(axis=1) & jnp.isfinite(total)
    valid = finite & (group.weight >= 0).all(axis=1) & (total > 0)
    return Block(jnp.zeros(()), shift, mean, y, weight, norm), (x_mean, y_mean, valid)


def _column_norms(X: Array, weight: Array, centre: bool) -> Array:
    def of_task(weight: Array) -> Array:
        return root_mean_square(X - _mean(X, weight)[None] if centre else X, weight)

    if len(weight) == 1:
        return of_task(weight[0])[None]

    def one_by_one(weight: Array) -> Array:
        return jax.lax.map(jax.checkpoint(of_task), weight)

    def once(weight: Array) -> Array:
        return jnp.broadcast_to(of_task(weight[0]), (len(weight), X.shape[1]))

    return jax.lax.cond((weight == weight[:1]).all(), once, one_by_one, weight)
