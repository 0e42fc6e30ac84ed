"""Ordinary dense tasks from some of the columns of streamed ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmtfl._memory import TooLargeError, capacity, format_bytes
from jaxmtfl._tasks.building import make_tasks
from jaxmtfl._tasks.container import Tasks, is_streamed
from jaxmtfl._tasks.streamed.choosing import MAX_DENSE_BYTES
from jaxmtfl._tasks.streamed.design import Design, require_eager

_COPIES = 4  # of a dense X that a fit may hold at once


class Rows(NamedTuple):
    """`(k, n)` float64 values for the k tasks on a design. Without a label, all three are 0."""

    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray

    def at(self, rows: np.ndarray) -> "Rows":
        """Some of the rows."""
        return Rows(*(values[:, rows] for values in self))


class Block(NamedTuple):
    """One design, and the tasks on it."""

    design: Design
    members: list[int]
    rows: Rows


Merge = Callable[[Rows], Rows]
"""Gives a few rows whose loss is that of many, if all have the same features."""


def blocks(tasks: Tasks) -> list[Block]:
    """Each design of streamed tasks, in the order of the tasks."""
    require_eager()
    found = []
    for group, members in zip(tasks._groups, tasks._packing.members, strict=True):
        y, weight = np.asarray(group.y, float), np.asarray(group.labelled_weight, float)
        offset = 0.0 if group.offset is None else np.asarray(group.offset, float)
        arrays = np.where(weight > 0, y, 0), weight, np.where(weight > 0, offset, 0)
        owners = np.reshape(members, y.shape[:2]).tolist()
        for design, own, *values in zip(group.X, owners, *arrays, strict=True):
            found.append(Block(design, own, Rows(*(v[:, : design.n_rows] for v in values))))
    return sorted(found, key=lambda block: block.members)


def gather(tasks: Tasks, columns: np.ndarray, merge: Merge | None = None) -> Tasks:
    """The tasks on ascending `columns`. Rows that are 0 in all of those are merged."""
    parts = blocks(tasks)
    kept = [
        p.design.matrix.used_rows(columns) if merge else np.arange(p.design.n_rows) for p in parts
    ]
    size = sum(map(len, kept)) * len(columns) * tasks.dtype.itemsize
    if _COPIES * size > capacity():
        raise TooLargeError(
            f"This fit needs {len(columns):,} columns of X at once, which take "
            f"{format_bytes(size)} as dense floats, and a few copies of them would not fit in "
            f"{format_bytes(capacity())}. Raise lam, so that fewer features are selected."
        )
    X, samples = [], []
    for (design, _, rows), used in zip(parts, kept, strict=True):
        if merge and len(used) < design.n_rows:
            blank = merge(rows.at(np.setdiff1d(np.arange(design.n_rows), used)))
            rows = Rows(*map(np.hstack, zip(rows.at(used), blank, strict=True)))
        X.append(design.take(columns, used, rows.y.shape[1] - len(used), tasks.dtype))
        samples.append([values.T.astype(tasks.dtype) for values in rows])
    is_shared = tasks._packing.layout == "shared"
    y, weight, offset = samples[0] if is_shared else zip(*samples, strict=True)
    known = None if tasks._groups[0].offset is None else offset
    return make_tasks(X[0] if is_shared else X, y, weight, known, stream=False)


def merge_squares(rows: Rows) -> Rows:
    """Two rows with the weight, mean and variance of all: enough for the squared loss."""
    total = rows.weight.sum(axis=1, keepdims=True)
    share, target = rows.weight / np.where(total > 0, total, 1), rows.y - rows.offset
    # Measured from a real value, the mean of a constant is that constant to the last bit.
    anchor = np.take_along_axis(target, share.argmax(axis=1, keepdims=True), axis=1)
    mean = anchor + (share * (target - anchor)).sum(axis=1, keepdims=True)
    spread = np.sqrt((share * np.square(target - mean)).sum(axis=1, keepdims=True))
    return Rows(mean + spread * [-1, 1], total * [0.5, 0.5], total * [0, 0])


def merge_labels(rows: Rows) -> Rows:
    """A row for each class: enough for the logistic loss, without an offset."""
    weight = np.column_stack([(rows.weight * share).sum(axis=1) for share in (1 - rows.y, rows.y)])
    return Rows(np.tile([0.0, 1.0], (len(weight), 1)), weight, np.zeros_like(weight))


def in_memory(tasks: Tasks, call: str) -> Tasks:
    """The tasks with a dense X, for a call that cannot stream, or a quick refusal."""
    if not is_streamed(tasks):
        return tasks
    designs = [block.design for block in blocks(tasks)]
    size = sum(design.n_rows for design in designs) * tasks.n_features * tasks.dtype.itemsize
    is_sparse = any(design.is_sparse for design in designs)
    if _COPIES * size > capacity() or (is_sparse and size > MAX_DENSE_BYTES):
        raise TooLargeError(
            f"{call} needs all of X as dense floats, which would take {format_bytes(size)}. Call "
            "cross_validate(msmtfl_at, tasks, grid), or lasso or l21, which stream X. Then "
            "make_tasks of the selected columns serves every call."
        )
    dense = make_tasks(tasks.X, tasks.y, tasks.sample_weight, tasks.offset, stream=False)
    return replace(dense, _names=tasks._names)
