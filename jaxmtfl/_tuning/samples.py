"""All tasks' samples as flat NumPy vectors, whatever the layout, with nothing to compile."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._backend.dispatch import is_traced, to_device
from jaxmtfl._tasks.container import Tasks, is_streamed, require_tasks


class Samples(NamedTuple):
    """One entry for each place in the groups' targets. Those without weight are 0 in `y`."""

    task: np.ndarray
    y: np.ndarray
    weight: np.ndarray  # 0 on padding and where the label is missing
    offset: np.ndarray
    event: np.ndarray  # 0 unless y are survival times

    @classmethod
    def of(cls, tasks: Tasks) -> "Samples":
        """Read concrete tasks, in float64."""
        require_tasks(tasks)
        if is_traced(tasks):
            raise ValueError(
                "Cross-validation runs on the host. Call it outside jit, vmap and grad."
            )
        groups = tasks._groups
        y = flat(group.y for group in groups).astype(float)
        weight = np.where(np.isnan(y), 0, flat(group.weight for group in groups)).astype(float)
        offset = flat(np.zeros(g.y.shape) if g.offset is None else g.offset for g in groups)
        event = flat(np.zeros(g.y.shape) if g.event is None else g.event for g in groups)
        members = zip(tasks._packing.members, groups, strict=True)
        task = flat(np.repeat(numbers, group.y.shape[-1]) for numbers, group in members)
        y, offset, event = (np.where(weight > 0, values, 0.0) for values in (y, offset, event))
        return cls(task, y, weight, offset, event)

    def totals(self, values: Any = 1.0) -> np.ndarray:
        """`(m,)` each task's weighted sum."""
        return np.bincount(self.task, self.weight * values)

    def only(self, mask: np.ndarray) -> "Samples":
        """The same entries, with weight inside `mask` only."""
        return self._replace(weight=np.where(mask, self.weight, 0))


def flat(per_group: Iterable[Any]) -> np.ndarray:
    """One vector from arrays shaped like the groups' targets."""
    return np.concatenate([np.asarray(values).ravel() for values in per_group])


def unflat(tasks: Tasks, values: np.ndarray) -> list[Any]:
    """Undo `flat`."""
    ends = accumulate(group.y.size for group in tasks._groups)
    pairs = zip(tasks._groups, ends, strict=True)
    return [values[end - group.y.size : end].reshape(group.y.shape) for group, end in pairs]


def like_y(tasks: Tasks, values: np.ndarray) -> Any:
    """A flat vector as the user laid out y, in the dtype of the tasks."""
    return tasks._packing.like_y(unflat(tasks, values.astype(tasks.dtype)))


def with_samples(tasks: Tasks, **fields: np.ndarray) -> Tasks:
    """The tasks with other values of `y`, `weight` or `offset`. No shape changes."""
    groups = list(tasks._groups)
    for name, values in fields.items():
        parts = to_device(unflat(tasks, values.astype(tasks.dtype)))
        groups = [group._replace(**{name: part}) for group, part in zip(groups, parts, strict=True)]
    return replace(tasks, _groups=tuple(groups))


def on_one_design(tasks: Tasks) -> Tasks:
    """The tasks in the shared layout if all have the same X. Their entries keep their order."""
    packing, group = tasks._packing, tasks._groups[0]
    if packing.layout == "shared" or len(set(packing.sizes)) > 1 or is_streamed(tasks):
        return tasks
    designs = {"X": group.X, "origin": group.origin}
    designs = {name: np.asarray(stack) for name, stack in designs.items() if stack is not None}
    if not all(np.array_equal(one, stack[0]) for stack in designs.values() for one in stack):
        return tasks
    group = group.map_samples(lambda values: np.asarray(values).swapaxes(0, 1))
    shared: dict[str, Any] = {name: stack[:1] for name, stack in designs.items()}
    groups = (to_device(group._replace(**shared)),)
    return replace(tasks, _groups=groups, _packing=replace(packing, layout="shared"))
