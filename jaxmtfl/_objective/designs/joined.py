"""m tasks as one, whose design is block diagonal."""

from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._objective.designs.base import Design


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
            chosen = xp.arange(n_tasks * n_features, dtype="int32")
            chosen = chosen[None] if on_host() else chosen
        columns = self.apart.columns(tasks, chosen % n_features)
        is_own = (chosen // n_features)[..., None] == xp.arange(
            n_tasks, dtype=chosen.dtype
        ).reshape(*[1] * chosen.ndim, -1)
        return xp.where(is_own[..., None], columns[..., None, :], 0).reshape(*chosen.shape, -1)
