"""A design with one more column, of ones."""

from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._objective.designs.base import Design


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
