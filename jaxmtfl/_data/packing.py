"""Where each task sits among the padded arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import stack_padded, xp
from jaxmtfl._backend.dispatch import evaluate, to_host, using_numpy

Layout = Literal["stacked", "list", "shared"]

MAX_PADDING = 2.5
"""Stored rows are at most this many times the real rows."""


@dataclass(frozen=True)
class Packing:
    """Tasks of similar size form a bucket, padded to its longest task.

    A bucket's arrays begin with the axes (designs, tasks on each design): `(1, m)` for a
    shared design and `(m, 1)` otherwise, so one code serves every layout.
    """

    layout: Layout
    sizes: tuple[int, ...]
    members: tuple[tuple[int, ...], ...]
    n_covariates: int = 0  # the last columns of every design

    @classmethod
    def of(cls, layout: Layout, sizes: Sequence[int], n_covariates: int = 0) -> "Packing":
        """Pack tasks of these sizes into few buckets, as each bucket is compiled by itself."""
        buckets = _cut_by_size(np.argsort(sizes, kind="stable"), np.asarray(sizes))
        members = tuple(tuple(sorted(bucket.tolist())) for bucket in buckets)
        return cls(layout, tuple(sizes), members, n_covariates)

    def split(self, per_task: Array) -> list[Array]:
        """Turn `(m, ...)` into one `(designs, tasks on each, ...)` array a bucket."""
        if self.layout == "shared":
            return [per_task[None]]
        if len(self.members) == 1:
            return [per_task[:, None]]
        return [per_task[np.array(bucket), None] for bucket in self.members]

    def join(self, per_bucket: Sequence[Any]) -> Any:
        """Undo `split`, leaf by leaf."""

        def join_leaf(*parts: Array) -> Array:
            flat = [part.reshape(-1, *part.shape[2:]) for part in to_host(parts)]
            if len(flat) == 1:
                return flat[0]
            with using_numpy(flat):
                return xp.concatenate(flat)[np.argsort(np.concatenate(self.members))]

        return jax.tree.map(join_leaf, *per_bucket)

    def pad(self, per_task: Sequence[Any], dtype: Any) -> list[Any]:
        """Stack each bucket's arrays, padded with rows of zeros."""
        with using_numpy(per_task):
            return [
                stack_padded([per_task[task] for task in bucket], dtype) for bucket in self.members
            ]

    def unpad(self, per_bucket: Sequence[Array]) -> list[Array]:
        """Undo `pad`."""
        arrays: dict[int, Any] = {}
        for bucket, stack in zip(self.members, to_host(per_bucket), strict=True):
            arrays |= {task: stack[slot, : self.sizes[task]] for slot, task in enumerate(bucket)}
        return [arrays[task] for task in range(len(self.sizes))]

    def like_X(self, per_bucket: Sequence[Array]) -> Any:
        """Lay out each bucket's designs as the user laid out X."""
        if self.layout == "list":
            return self.unpad(per_bucket)
        return per_bucket[0][0] if self.layout == "shared" else per_bucket[0]

    def like_y(self, per_bucket: Sequence[Array]) -> Any:
        """Lay out one value a sample as the user laid out y, in JAX arrays. Further axes stay."""

        def lay_out(per_bucket: Sequence[Array]) -> Any:
            if self.layout == "shared":
                return per_bucket[0][0].swapaxes(0, 1)
            return self.like_X([values[:, 0] for values in per_bucket])

        return evaluate(lay_out, per_bucket)


def _cut_by_size(tasks: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Cut `tasks`, sorted by size, where that saves most padding, until little is left."""
    rows = sizes[tasks]
    if len(rows) < 2 or rows[-1] * len(rows) <= MAX_PADDING * rows.sum():
        return [tasks]
    cuts = np.arange(1, len(rows))
    cut = cuts[np.argmin(rows[:-1] * cuts + rows[-1] * (len(rows) - cuts))]
    return _cut_by_size(tasks[:cut], sizes) + _cut_by_size(tasks[cut:], sizes)
