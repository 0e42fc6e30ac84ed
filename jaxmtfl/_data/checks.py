"""Errors for values that no model can take. Traced values are judged by `prepare` instead."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._data.input_arrays import task_title
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.design import Streamed
from jaxmtfl._data.values import plain
from jaxmtfl._results.names import Names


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
    """Raise on NaN or infinity in each bucket's X or covariates."""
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


def check_samples(
    tasks: Sequence[Hashable],
    y: Any = None,
    weight: Any = None,
    offset: Any = None,
    event: Any = None,
    *,
    rows: Any = None,
) -> None:
    """Raise on a bad value in a used row of these `(tasks, rows)` arrays, or an empty task."""
    y, weight, offset, event = (
        None if values is None or is_traced(values) else np.asarray(values).reshape(len(tasks), -1)
        for values in (y, weight, offset, event)
    )
    check, usable = partial(reject, tasks=tasks, rows=rows), np.ones((len(tasks), 1), bool)
    usable = usable & (y is None or ~np.isnan(y)) & (weight is None or weight != 0)
    if y is not None:
        check("y", y, usable & np.isinf(y), "Use NaN for a missing label.")
    if weight is not None:
        bad = ~np.isfinite(weight) | (weight < 0)
        check("sample_weight", weight, usable & bad, "Use finite weights >= 0.")
    if offset is not None:
        mend = "Give a finite one. To leave out a row, as one without exposure, give it NaN in y."
        check("offset", offset, usable & ~np.isfinite(offset), mend)
    if event is not None and y is not None:
        bad = usable & (event != 0) & (event != 1)
        check("event", event, bad, "Use 1 for an event, and 0 for a censored time.")
        check("y", y, usable & (y < 0), "A survival time cannot be negative.")
    if not usable.any(axis=1).all():
        task = tasks[int(np.argmin(usable.any(axis=1)))]
        raise ValueError(
            f"task {task!r} is empty: each of its rows has NaN in y or a zero sample_weight. "
            "Remove the task."
        )


def reject(
    name: str,
    values: np.ndarray,
    bad: np.ndarray,
    mend: str,
    tasks: Sequence[Hashable],
    rows: Any = None,
) -> None:
    """Raise for the first `bad` entry of a `(tasks, rows)` array. Rows go by number or by label."""
    if bad.any():
        slot, place = np.argwhere(bad)[0]
        row = plain(place if rows is None else rows[place])
        raise ValueError(
            f"{name} of task {tasks[slot]!r} has {values[slot, place]} in row {row!r}. {mend}"
        )
