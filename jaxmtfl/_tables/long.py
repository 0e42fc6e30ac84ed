"""Long tables: one row a sample, with a label that says which task it belongs to."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmtfl._tables.columns import plain


def distinct_tasks(labels: pd.Series) -> pd.Index:
    """The tasks in sorted order, or in that of their categories, whatever the order of the rows."""
    if labels.isna().any():
        row = plain(labels.index[labels.isna()][0])
        raise ValueError(f"Column {labels.name!r} names no task in row {row!r}. Fill it in.")
    return pd.Index(list(pd.factorize(labels, sort=True)[1]), name=labels.name)


def task_numbers(labels: pd.Series, tasks: Any) -> np.ndarray:
    """Each row's place among `tasks`."""
    numbers = pd.Index(tasks, dtype=object).get_indexer(labels.to_numpy(dtype=object))
    if (numbers < 0).any():
        raise ValueError(
            f"Column {labels.name!r} has the task {plain(labels.iloc[np.argmin(numbers)])!r}, "
            "which the fit has not seen. Drop its rows, or fit again with them."
        )
    return numbers


def split_by_task(
    labels: pd.Series, tasks: pd.Index, X: np.ndarray, y: np.ndarray, weight: np.ndarray
) -> list[list[np.ndarray]]:
    """X, y and the weights as one array a task. Errors name the task by its label."""
    numbers = task_numbers(labels, tasks)
    faults = {
        "The target is infinite": (np.isinf(y), "Use NaN for a missing label."),
        "sample_weight is invalid": (~(weight >= 0) | np.isinf(weight), "Use finite weights >= 0."),
    }
    for fault, (bad, mend) in faults.items():
        if bad.any():
            row, task = plain(labels.index[bad][0]), plain(labels[bad].iloc[0])
            raise ValueError(f"{fault} in row {row!r}, of task {task!r}. {mend}")
    usable = np.bincount(numbers, ~np.isnan(y) & (weight > 0), len(tasks))
    if not usable.all():
        raise ValueError(
            f"Task {plain(tasks[np.argmin(usable)])!r} is empty: each of its rows has NaN in the "
            "target or a zero sample_weight. Drop its rows."
        )
    order, ends = np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]
    return [np.split(values[order], ends) for values in (X, y, weight)]


def predict_rows(
    X: np.ndarray, numbers: np.ndarray, coefficients: np.ndarray, intercept: np.ndarray
) -> np.ndarray:
    """Each row's prediction by its own task's `(m, d)` coefficients."""
    return np.einsum("nd,nd->n", X, coefficients[numbers]) + intercept[numbers]
