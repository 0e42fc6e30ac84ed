"""Each task's centred columns of length 1, gathered in the quickest way that there is room for."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._numerics import divide
from jaxmtfl._programs.arrays import on_host, xp
from jaxmtfl._programs.buckets import aligned
from jaxmtfl._solvers.design import Block

_MAX_WHOLE, _MAX_WHOLE_A_TASK = 2**22, 2**19  # entries


class UnitColumns(NamedTuple):
    """The columns whose products with a point are its fitted values."""

    block: Block
    scale: Array  # (t, d), one over a column's length, or 0; (t, d + 1) with the level's column
    root: Array | None  # (t, n), a factor for each row
    by_column: Array | None = None  # `block.transposed()`
    whole: Array | None = None  # (t, d, n), all of them

    @classmethod
    def weighted(cls, block: Block) -> "UnitColumns":
        """Columns whose rows carry the roots of their weights."""
        return cls(block, divide(1, block.norm), xp.sqrt(block.weight))

    @classmethod
    def with_level(cls, block: Block, has_level: bool) -> "UnitColumns":
        """Unweighted columns, and a last one of ones, or of zeros if the level is no unknown."""
        level = xp.full_like(block.norm[:, :1], has_level)
        return cls(block, xp.concatenate([divide(1, block.norm), level], axis=1), None)

    def for_gathers(self) -> "UnitColumns":
        """On the host, with a copy from which gathers are quicker."""
        n_tasks, entries = len(self.scale), self.scale.shape[1] * self.block.y.shape[1]
        if not on_host() or entries > min(_MAX_WHOLE_A_TASK, _MAX_WHOLE // n_tasks):
            return self._replace(by_column=self.block.transposed())
        return self._replace(whole=self.all())

    def all(self) -> Array:
        """On the host, `(t, d, n)` all columns."""
        block = self.block
        whole: Any = aligned((*self.scale.shape, block.y.shape[1]), block.X.dtype)
        features = whole[:, : block.X.shape[2]]
        whole[:, block.X.shape[2] :] = 1
        np.subtract(block.X.mT, block.mean[..., None], out=features)
        whole *= self.scale[..., None]
        if self.root is not None:
            whole *= self.root[:, None]
        return whole

    def take(self, tasks: Array, chosen: Array) -> Array:
        """`(tasks, n, k)` for a row of k `chosen` columns for each task."""
        if self.whole is not None:
            return self.whole[tasks[:, None], chosen].mT
        n_features = self.block.X.shape[2]
        if self.scale.shape[1] == n_features:
            columns = self.block.columns(tasks, chosen, self.by_column)
        else:
            columns = self.block.columns(tasks, xp.minimum(chosen, n_features - 1), self.by_column)
            columns = xp.where((chosen == n_features)[:, None], 1, columns)
        columns *= self.scale[tasks[:, None], chosen][:, None]
        if self.root is not None:
            columns *= self.root[tasks][..., None]
        return columns
