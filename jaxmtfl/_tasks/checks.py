"""Errors for values that no model can take. Traced values are judged by `prepare` instead."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxmtfl._arguments import is_traced
from jaxmtfl._results.names import Names
from jaxmtfl._tasks.container import Group
from jaxmtfl._tasks.packing import Packing
from jaxmtfl._tasks.reading import task_title
from jaxmtfl._tasks.streamed.design import Streamed


def check_not_empty(sizes: Sequence[int], n_features: int, names: Names) -> None:
    """Raise if there is no task, no feature, or a task without rows."""
    if not sizes:
        raise ValueError("X and y hold no task. Give at least one.")
    if n_features == 0:
        raise ValueError("X has no columns. Give at least one feature.")
    if 0 in sizes:
        task = task_title(names.tasks, sizes.index(0))
        raise ValueError(f"X and y of {task} are empty. Remove the task.")


def check_features(stacks: Sequence[Any], packing: Packing, names: Names, name: str) -> None:
    """Raise on NaN or infinity in each group's X or covariates."""
    for stack, members in zip(stacks, packing.members, strict=True):
        found = None if is_traced(stack) else _first_not_finite(stack)
        if found is not None:
            slot, row, column, value = found
            is_shared = packing.layout == "shared"
            owner = "all tasks" if is_shared else task_title(names.tasks, members[slot])
            label = int(column) if names.features is None else names.features[column]
            mend = "Impute the value or drop the row."
            mend += " make_tasks fills it with missing=np.nan." * bool(
                name == "X" and value != value
            )
            raise ValueError(
                f"{name} of {owner} has {value} (as {stack.dtype}) in row {row}, column "
                f"{label!r}. {mend}"
            )


def _first_not_finite(stack: Any) -> tuple[Any, ...] | None:
    """Its design, row, column and value."""
    if isinstance(stack, Streamed):
        for slot, (matrix, *_) in enumerate(stack):
            if place := matrix.first_beyond(float(np.finfo(stack.dtype).max)):
                return slot, *place, matrix.take(np.array(place[1:]))[place[0], 0]
        return None
    X = np.asarray(stack)
    # Two reductions find a bad value without a mask as large as X.
    if not X.size or np.isfinite([X.min(), X.max()]).all():
        return None
    where = tuple(np.argwhere(~np.isfinite(X))[0])
    return *where, X[where]


def check_samples(group: Group, members: Sequence[Hashable]) -> None:
    """Raise on infinite targets, bad sample weights, and tasks with nothing to learn from."""
    usable = np.ones((len(members), group.y.shape[-1]), bool)
    if not is_traced(group.y):
        y = np.asarray(group.y).reshape(usable.shape)
        reject("y", y, np.isinf(y), members, "Use NaN for a missing label.")
        usable &= ~np.isnan(y)
    if not is_traced(group.weight):
        weight = np.asarray(group.weight).reshape(usable.shape)
        bad = ~np.isfinite(weight) | (weight < 0)
        reject("sample_weight", weight, bad, members, "Use finite weights >= 0.")
        usable &= weight > 0
    if group.event is not None and not is_traced((group.y, group.event)):
        event = np.asarray(group.event).reshape(usable.shape)
        mend = "Use 1 for an event, and 0 for a censored time."
        reject("event", event, (event != 0) & (event != 1) & ~np.isnan(y), members, mend)
        reject("y", y, y < 0, members, "A survival time cannot be negative.")
    if not usable.any(axis=1).all():
        raise ValueError(
            f"task {members[int(np.argmin(usable.any(axis=1)))]!r} is empty: each of its rows has "
            "NaN in y or a zero sample_weight. Remove the task."
        )


def check_offset(offset: Any, members: Sequence[Hashable]) -> None:
    """Raise on NaN or infinity in a group's offset."""
    if not is_traced(offset):
        values = np.asarray(offset).reshape(len(members), -1)
        reject("offset", values, ~np.isfinite(values), members, "Use 0 where there is none.")


def reject(
    name: str, values: np.ndarray, bad: np.ndarray, tasks: Sequence[Hashable], mend: str
) -> None:
    """Raise for the first `bad` entry of a `(tasks, rows)` array."""
    if bad.any():
        slot, row = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} of task {tasks[slot]!r} has {values[slot, row]} in row {row}. {mend}"
        )
