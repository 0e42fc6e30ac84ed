"""What a solver may ask of the designs of t tasks with n rows each."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend import linalg
from jaxmtfl._backend.arrays import contiguous, widened, xp
from jaxmtfl._backend.batch import pick, update_where
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._numerics import divide

MAX_COPIED_ENTRIES = 2**23
_GATHERED_A_TASK = 1024  # about the columns that a fit reads for each task
_CACHED_ENTRIES = 2**15  # a program gathers as fast from so small a matrix as from a copy


class Design(Protocol):
    """Centred columns, if there is an intercept. `tasks` is an index, as in `_backend.batch`."""

    @property
    def norm(self) -> Array:
        """`(t, d)` each column's root mean square; 0 if it cannot be selected."""

    @property
    def root(self) -> Array:
        """`(t, n)` the roots of the sample weights."""

    @property
    def max_rank(self) -> Array:
        """`(t,)` a bound on the rank."""

    @property
    def gram(self) -> Array | None:
        """`(t, d, d)` the inner products of `columns`, if they are kept."""

    def matvec(self, weights: Array) -> Array:
        """`(t, n)` each task's X times its row of `(t, d)` weights."""

    def rmatvec(self, values: Array, tasks: Any = ...) -> Array:
        """The transpose of `matvec`, for all tasks or, on the host, for an array of them."""

    def columns(self, tasks: Any, chosen: Array | None = None) -> Array:
        """`(..., k, n)` each task's `chosen` columns, or all, times `root` and of length 1."""


class Dense(NamedTuple):
    """t tasks on g matrices: all on one, or each on its own.

    Each task's `mean` comes off the products, so that a shared X is never copied for each task.
    """

    X: Array  # (g, n, d)
    mean: Array | None  # (t, d), or `None` if nothing is left to take off
    norm: Array
    root: Array
    max_rank: Array
    # Copies from which columns are gathered several times faster.
    transposed: Array | None = None  # (d, n) a shared X
    unit_columns: Array | None = None  # (t, d, n)
    gram: Array | None = None

    def matvec(self, weights: Array) -> Array:
        product = linalg.matvecs(self.X, weights)
        if self.mean is None:
            return product
        return product - (self.mean * weights).sum(axis=-1, keepdims=True)

    def rmatvec(self, values: Array, tasks: Any = slice(None)) -> Array:
        product = linalg.rmatvecs(self.X, values, tasks)
        if self.mean is None:
            return product
        return product - self.mean[tasks] * values.sum(axis=-1, keepdims=True)

    def columns(self, tasks: Any, chosen: Array | None = None) -> Array:
        if self.unit_columns is not None:
            return self.unit_columns[tasks if chosen is None else (tasks[..., None], chosen)]

        def own(by_feature: Array) -> Array:
            values = by_feature[tasks] if chosen is None else pick(by_feature[tasks], chosen)
            return values[..., None]

        columns = self._gather(tasks if len(self.X) > 1 else 0 * tasks, chosen)
        if self.mean is not None:
            columns -= own(self.mean)
        columns *= divide(1, own(self.norm))
        columns *= self.root[tasks][..., None, :]
        return columns

    def centred(self, task: Any) -> Array:
        """`(n, d)` one task's matrix."""
        X = self.X[task if len(self.X) > 1 else 0]
        return X if self.mean is None else X - self.mean[task][None]

    def restricted(self, chosen: Array) -> "Dense":
        """The design on the same few features for all tasks."""
        own = self.X, self.mean, self.norm
        X, mean, norm = jax.tree.map(lambda array: array.take(chosen, axis=-1, mode="clip"), own)
        gram = None if self.gram is None else self.gram[:, chosen[:, None], chosen[None]]
        return Dense(X, mean, norm, self.root, self.max_rank, gram=gram)

    def for_gathers(self) -> "Dense":
        """With a transposed copy, if a fit is likely to read most columns, one by one."""
        (n_designs, _, n_features), n_tasks = self.X.shape, len(self.norm)
        repays = n_features <= _GATHERED_A_TASK * n_tasks // n_designs
        if not repays or self.X.size > MAX_COPIED_ENTRIES:
            return self
        if n_designs < n_tasks:
            return self._replace(transposed=contiguous(self.X[0].T))
        if not on_host() and self.X[0].size <= _CACHED_ENTRIES:
            return self
        return self._replace(unit_columns=contiguous(self.columns(np.arange(n_tasks))))

    def with_gram(self) -> "Dense":
        """With the Gram matrices."""
        n_tasks, n_features = self.norm.shape
        grams = widened(xp.zeros((n_tasks, n_features, n_features), self.X.dtype))

        def of_tasks(tasks: Any) -> Array:
            return linalg.gram(widened(self.columns(tasks)))

        everyone = xp.ones(n_tasks, bool)
        return self._replace(gram=update_where(everyone, of_tasks, grams, self.X[0].size))

    def _gather(self, designs: Any, chosen: Array | None) -> Array:
        """A new array, which the caller may change."""
        if chosen is None:
            return self.X[designs].mT
        if self.transposed is not None:
            return self.transposed[chosen]
        if not on_host():
            return pick(self.X[designs].T, chosen)
        pairs = zip(designs, chosen, strict=True)
        return xp.stack([self.X[design].take(row, axis=1, mode="clip") for design, row in pairs]).mT
