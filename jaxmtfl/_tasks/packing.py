"""Where each task sits among the padded arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._arguments import is_traced

Layout = Literal["stacked", "list", "shared"]

MAX_PADDING = 2.5
"""Stored rows are at most this many times the real rows."""


@dataclass(frozen=True)
class Packing:
    """Tasks of similar size form a group, padded to its longest task.

    A group's arrays begin with the axes (designs, tasks on each design): `(1, m)` for a
    shared design and `(m, 1)` otherwise, so one code serves every layout.
    """

    layout: Layout
    sizes: tuple[int, ...]
    members: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, layout: Layout, sizes: Sequence[int]) -> "Packing":
        """Pack tasks of these sizes into few groups, as each group is compiled by itself."""
        groups = _cut_by_size(np.argsort(sizes, kind="stable"), np.asarray(sizes))
        return cls(layout, tuple(sizes), tuple(tuple(sorted(group.tolist())) for group in groups))

    def split(self, per_task: Array) -> list[Array]:
        """Turn `(m, ...)` into one `(designs, tasks on each, ...)` array a group."""
        if self.layout == "shared":
            return [per_task[None]]
        if len(self.members) == 1:
            return [per_task[:, None]]
        return [per_task[np.array(group), None] for group in self.members]

    def join(self, per_group: Sequence[Any]) -> Any:
        """Undo `split`, leaf by leaf."""

        def join_leaf(*parts: Array) -> Array:
            flat = [part.reshape(-1, *part.shape[2:]) for part in parts]
            if len(flat) == 1:
                return flat[0]
            return jnp.concatenate(flat)[np.argsort(np.concatenate(self.members))]

        return jax.tree.map(join_leaf, *per_group)

    def pad(self, per_task: Sequence[Any], dtype: Any) -> list[Any]:
        """Stack each group's arrays, padded with rows of zeros."""
        # NumPy where it can: eager JAX would compile once for each length.
        xp: Any = jnp if is_traced(per_task) else np

        def padded(task: int, length: int) -> Any:
            array = xp.asarray(per_task[task], dtype)
            return xp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))

        return [
            xp.stack([padded(task, max(self.sizes[i] for i in group)) for task in group])
            for group in self.members
        ]

    def unpad(self, per_group: Sequence[Array]) -> list[Array]:
        """Undo `pad`."""
        arrays: dict[int, Any] = {}
        for group, stack in zip(self.members, per_group, strict=True):
            rows = stack if is_traced(stack) else np.asarray(stack)
            arrays |= {task: rows[slot, : self.sizes[task]] for slot, task in enumerate(group)}
        return jax.device_put([arrays[task] for task in range(len(self.sizes))])

    def like_y(self, per_group: Sequence[Array]) -> Any:
        """Lay out one value a sample as the user laid out y."""
        if self.layout == "shared":
            return per_group[0][0].T
        stacks = [values[:, 0] for values in per_group]
        return stacks[0] if self.layout == "stacked" else self.unpad(stacks)


def _cut_by_size(tasks: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Cut `tasks`, sorted by size, where that saves most padding, until little is left."""
    rows = sizes[tasks]
    if len(rows) < 2 or rows[-1] * len(rows) <= MAX_PADDING * rows.sum():
        return [tasks]
    cuts = np.arange(1, len(rows))
    cut = cuts[np.argmin(rows[:-1] * cuts + rows[-1] * (len(rows) - cuts))]
    return _cut_by_size(tasks[:cut], sizes) + _cut_by_size(tasks[cut:], sizes)
