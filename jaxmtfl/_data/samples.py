"""All tasks' samples as flat vectors, whatever the layout; in NumPy if it can read them."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._backend.arrays import widened, xp
from jaxmtfl._backend.dispatch import to_device, to_host, using_numpy
from jaxmtfl._data.container import Tasks, is_streamed, require_tasks


class Samples(NamedTuple):
    """One entry for each place in the buckets' targets. Those without weight are 0 in `y`."""

    task: np.ndarray
    y: Any
    weight: Any  # 0 on padding and where the label is missing
    offset: np.ndarray
    event: np.ndarray  # 0 unless y are survival times

    @classmethod
    def of(cls, tasks: Tasks) -> "Samples":
        """Read tasks. Concrete ones come in float64."""
        require_tasks(tasks)
        buckets = tasks._buckets

        def joined(name: str) -> Any:
            parts = ((getattr(bucket, name), bucket.y.shape) for bucket in buckets)
            return widened(
                flat(np.zeros(shape, tasks.dtype) if a is None else a for a, shape in parts)
            )

        with using_numpy(tasks):
            weight = xp.where(xp.isnan(joined("y")), 0, joined("weight"))
            y, offset, event = (
                xp.where(weight > 0, joined(k), 0) for k in ("y", "offset", "event")
            )
        return cls(_task_numbers(tasks), y, weight, offset, event)

    @classmethod
    def of_shape(cls, tasks: Tasks) -> "Samples":
        """What can be said of traced tasks: every row has the weight 1, and a y of its own."""
        task = _task_numbers(tasks)
        weight = flat(tasks._packing.pad(list(map(np.ones, tasks._packing.sizes)), float))
        return cls(task, np.arange(len(task)) * weight, weight, 0 * weight, 0 * weight)

    def totals(self, values: Any = 1.0) -> np.ndarray:
        """`(m,)` each task's weighted sum."""
        return np.bincount(self.task, self.weight * values)

    def only(self, mask: Any) -> "Samples":
        """The same entries, with weight inside `mask` only."""
        with using_numpy(mask, self.weight):
            return self._replace(weight=xp.where(mask, self.weight, 0))


def _task_numbers(tasks: Tasks) -> np.ndarray:
    members = zip(tasks._packing.members, tasks._buckets, strict=True)
    return flat(np.repeat(numbers, bucket.y.shape[-1]) for numbers, bucket in members)


def flat(per_bucket: Iterable[Any]) -> Any:
    """One vector from arrays shaped like the buckets' targets."""
    parts = [values.ravel() for values in to_host(list(per_bucket))]
    with using_numpy(parts):
        return xp.concatenate(parts)


def unflat(tasks: Tasks, values: Any) -> list[Any]:
    """Undo `flat`."""
    ends = accumulate(bucket.y.size for bucket in tasks._buckets)
    pairs = zip(tasks._buckets, ends, strict=True)
    return [values[end - bucket.y.size : end].reshape(bucket.y.shape) for bucket, end in pairs]


def task_sums(tasks: Tasks, values: Any) -> Any:
    """`(m,)` the sums of a flat vector over each task's entries. It may be traced."""
    return tasks._packing.join([own.sum(axis=-1) for own in unflat(tasks, values)])


def like_y(tasks: Tasks, values: Any) -> Any:
    """A flat vector as the user laid out y, in the dtype of the tasks."""
    return tasks._packing.like_y(unflat(tasks, values.astype(tasks.dtype)))


def from_like_y(tasks: Tasks, values: Any) -> Any:
    """Undo `like_y`, or give `None` for values that are not laid out like y."""
    packing = tasks._packing
    if packing.layout == "list":
        is_list = isinstance(values, list | tuple)
        if not is_list or [own.shape for own in values] != [(n,) for n in packing.sizes]:
            return None
        return flat(packing.pad(to_host(list(values)), values[0].dtype))
    shape, values = (tasks.n_tasks, packing.sizes[0]), to_host(values)
    if getattr(values, "shape", None) != (shape[::-1] if packing.layout == "shared" else shape):
        return None
    return flat([values.T if packing.layout == "shared" else values])


def with_samples(tasks: Tasks, **fields: np.ndarray) -> Tasks:
    """The tasks with other values of `y`, `weight` or `offset`. No shape changes."""
    buckets = list(tasks._buckets)
    for name, values in fields.items():
        parts = to_device(unflat(tasks, values.astype(tasks.dtype)))
        buckets = [
            bucket._replace(**{name: part}) for bucket, part in zip(buckets, parts, strict=True)
        ]
    return replace(tasks, _buckets=tuple(buckets))


def on_one_design(tasks: Tasks) -> Tasks:
    """The tasks in the shared layout if all have the same X. Their entries keep their order."""
    packing, bucket = tasks._packing, tasks._buckets[0]
    if packing.layout == "shared" or len(set(packing.sizes)) > 1 or is_streamed(tasks):
        return tasks
    designs = {"X": bucket.X, "origin": bucket.origin}
    designs = {name: np.asarray(stack) for name, stack in designs.items() if stack is not None}
    if not all(np.array_equal(one, stack[0]) for stack in designs.values() for one in stack):
        return tasks
    bucket = bucket.map_samples(lambda values: np.asarray(values).swapaxes(0, 1))
    shared: dict[str, Any] = {name: stack[:1] for name, stack in designs.items()}
    buckets = (to_device(bucket._replace(**shared)),)
    return replace(tasks, _buckets=buckets, _packing=replace(packing, layout="shared"))
