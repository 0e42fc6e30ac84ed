"""Designs made from another one, without copying it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import padded, xp
from jaxmtfl._backend.batch import as_members, pick, update_where
from jaxmtfl._backend.loops import scan
from jaxmtfl._numerics import combine, count, divide, epsilon, sqrt, times
from jaxmtfl._objective.designs.base import Dense, Design

_EXPLAINED = 200  # rounding units: a column with less of its square left has nothing to add


class WithIntercept(NamedTuple):
    """The intercept is the last weight."""

    features: Design
    norm: Array
    root: Array
    max_rank: Array
    gram: None = None

    @classmethod
    def of(cls, features: Design) -> "WithIntercept":
        """Add the column to centred features."""
        norm = xp.concatenate([features.norm, xp.ones_like(features.norm[:, :1])], axis=1)
        return cls(features, norm, features.root, features.max_rank + 1)

    def matvec(self, weights: Array) -> Array:
        return self.features.matvec(weights[:, :-1]) + weights[:, -1:]

    def rmatvec(self, values: Array, tasks: Any = slice(None)) -> Array:
        total = values.sum(axis=1, keepdims=True)
        return xp.concatenate([self.features.rmatvec(values, tasks), total], axis=1)

    def columns(self, tasks: Any, chosen: Array | None = None) -> Array:
        last = self.norm.shape[1] - 1
        if chosen is None:
            chosen = xp.broadcast_to(xp.arange(last + 1), self.norm[tasks].shape)
        columns = self.features.columns(tasks, xp.minimum(chosen, last - 1))
        return xp.where((chosen == last)[..., None], self.root[tasks][..., None, :], columns)


class Joined(NamedTuple):
    """The tasks' rows follow each other, and so do their weights. They share one matrix."""

    apart: Design
    norm: Array
    root: Array
    max_rank: Array
    gram: None = None

    @classmethod
    def of(cls, apart: Design) -> "Joined":
        """Join tasks that weigh their rows alike."""
        scale = len(apart.norm) ** -0.5
        norm, root = (scale * values.reshape(1, -1) for values in (apart.norm, apart.root))
        # The loss does not see what all tasks add to a row's predictions.
        return cls(apart, norm, root, apart.max_rank[1:].sum(keepdims=True, dtype="int32"))

    def matvec(self, weights: Array) -> Array:
        return self.apart.matvec(weights.reshape(self.apart.norm.shape)).reshape(1, -1)

    def rmatvec(self, values: Array, tasks: Any = None) -> Array:
        return self.apart.rmatvec(values.reshape(self.apart.root.shape)).reshape(1, -1)

    def columns(self, tasks: Any, chosen: Array | None = None) -> Array:
        n_tasks, n_features = self.apart.norm.shape
        if chosen is None:
            chosen = as_members(xp.arange(n_tasks * n_features, dtype="int32"))
        columns = self.apart.columns(tasks, chosen % n_features)
        is_own = (chosen // n_features)[..., None] == xp.arange(
            n_tasks, dtype=chosen.dtype
        ).reshape(*[1] * chosen.ndim, -1)
        return xp.where(is_own[..., None], columns[..., None, :], 0).reshape(*chosen.shape, -1)


class Adjusted(NamedTuple):
    """The features' residuals from each task's own regression on the covariates.

    With an orthonormal basis Q of the covariates, they are `(I - Q Q') X`.
    The projection comes off the products, so that a shared X is not copied for each task.
    """

    whole: Dense  # the features, then the covariates
    basis: Array  # (t, q, n), orthonormal or 0, with `root` in it
    to_weights: Array  # (t, q, q), from coordinates in that basis to the covariates' weights
    norm: Array
    max_rank: Array
    gram: None = None

    @classmethod
    def of(cls, whole: Dense, n_covariates: int) -> "Adjusted":
        """Project the last columns out of the others. They may be dependent."""
        (n_tasks, n_columns), n_rows = whole.norm.shape, whole.root.shape[1]
        last = np.arange(n_columns - n_covariates, n_columns, dtype=np.int32)

        def decompose(tasks: Any) -> tuple[Array, Array]:
            columns = whole.columns(tasks, xp.broadcast_to(last, (*tasks.shape, n_covariates)))
            columns = xp.where(xp.isfinite(columns), columns, 0)  # LAPACK may loop on anything else
            left, singular, basis = xp.linalg.svd(columns, full_matrices=False)
            kept = singular > singular[..., :1] * 16 * epsilon(singular) * n_rows**0.5
            inverse = left * xp.where(kept, divide(1, singular), 0)[..., None, :]
            per_norm = divide(1, whole.norm[tasks][..., -n_covariates:])
            return xp.where(kept[..., None], basis, 0), inverse * per_norm[..., None]

        size, dtype = min(n_covariates, n_rows), whole.norm.dtype
        zeros = (
            xp.zeros((n_tasks, size, n_rows), dtype),
            xp.zeros((n_tasks, len(last), size), dtype),
        )
        basis, to_weights = update_where(xp.ones(n_tasks, bool), decompose, zeros, size * n_rows)

        def less_explained(left: Array, vectors: Array) -> tuple[Array, None]:
            return left - xp.square(divide(whole.rmatvec(whole.root * vectors), whole.norm)), None

        left = scan(less_explained, xp.ones_like(whole.norm), basis.swapaxes(0, 1))[0]
        norm = whole.norm * sqrt(xp.where(left > _EXPLAINED * epsilon(left), left, 0))
        rank = count((basis != 0).any(axis=-1), axis=-1)
        return cls(whole, basis, to_weights, norm[:, :-n_covariates], whole.max_rank - rank)

    @property
    def root(self) -> Array:
        return self.whole.root

    @property
    def X(self) -> Array:
        """The matrices that the tasks are on, with the covariates."""
        return self.whole.X

    def residuals(self, values: Array) -> Array:
        """`(t, n)` what the covariates leave of some values; on rows without weight, anything."""
        return values - divide(combine(self._coordinates(values), self.basis), self.root)

    def regress(self, values: Array) -> Array:
        """`(t, q)` the covariates' weights that explain the rest of them."""
        return times(self.to_weights, self._coordinates(values))

    def matvec(self, weights: Array) -> Array:
        return self.residuals(self.whole.matvec(padded(weights, self.whole.norm.shape)))

    def rmatvec(self, values: Array, tasks: Any = slice(None)) -> Array:
        basis, root = self.basis[tasks], self.root[tasks]
        values = values - root * combine(times(basis, divide(values, root)), basis)
        return self.whole.rmatvec(values, tasks)[:, : self.norm.shape[1]]

    def columns(self, tasks: Any, chosen: Array) -> Array:
        columns, basis = self.whole.columns(tasks, chosen), self.basis[tasks]
        norms = jax.tree.map(lambda norm: pick(norm[tasks], chosen), (self.whole.norm, self.norm))
        return (columns - columns @ basis.mT @ basis) * divide(*norms)[..., None]

    def _coordinates(self, values: Array) -> Array:
        return times(self.basis, self.root * values)
