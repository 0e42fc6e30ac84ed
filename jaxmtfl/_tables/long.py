"""Long tables: one row a sample, with a label that says which task it belongs to."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmtfl._results.names import Names
from jaxmtfl._tasks.building import make_tasks
from jaxmtfl._tasks.container import Tasks, with_row_indexes
from jaxmtfl._tasks.missing_codes import warn_of_missing_codes
from jaxmtfl._tasks.reading import read_array
from jaxmtfl._tasks.values import plain


@dataclass(frozen=True, eq=False)
class LongRows:
    """Which rows of a long table each task has."""

    tasks: pd.Index
    rows: list[np.ndarray]
    index: pd.Index

    @classmethod
    def of(cls, labels: pd.Series) -> "LongRows":
        """The tasks come sorted, or in the order of their categories, whatever that of the rows."""
        _require_labels(labels, f"Column {labels.name!r} names no task")
        tasks = pd.Index(_sorted(labels.drop_duplicates()), name=labels.name, tupleize_cols=False)
        numbers = task_numbers(labels, tasks)
        order, ends = np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]
        return cls(tasks, np.split(order, ends), labels.index)

    def make_tasks(
        self,
        names: Names,
        X: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        offset: np.ndarray | None = None,
        covariates: np.ndarray | None = None,
        event: np.ndarray | None = None,
    ) -> Tasks:
        """Tasks from arrays in the table's order. Errors name the row and the task by label."""
        self._reject(np.isinf(y), "The target is infinite", "Use NaN for a missing label.")
        invalid = ~(weight >= 0) | np.isinf(weight)
        self._reject(invalid, "sample_weight is invalid", "Use finite weights >= 0.")
        if offset is not None:
            self._reject(~np.isfinite(offset), "offset is not finite", "Use 0 where there is none.")
        if event is not None:
            invalid = ~np.isin(event, (0, 1)) & ~np.isnan(y)
            self._reject(invalid, "event is invalid", "Use 1 for an event, and 0 if censored.")
            self._reject(y < 0, "The time is negative", "Count it from the start of follow-up.")
        usable = ~np.isnan(y) & (weight > 0)
        for task, rows in zip(self.tasks, self.rows, strict=True):
            if not usable[rows].any():
                raise ValueError(
                    f"Task {plain(task)!r} is empty: each of its rows has NaN in the target or a "
                    "zero sample_weight. Drop its rows."
                )
        given = {"X": X, "y": y, "sample_weight": weight, "offset": offset}
        given |= {"covariates": covariates, "event": event}
        parts: Any = {k: [a[r] for r in self.rows] for k, a in given.items() if a is not None}
        tasks = replace(make_tasks(**parts), _names=names)
        return with_row_indexes(tasks, [{"the table": self.index[rows]} for rows in self.rows])

    def split_labels(self, name: str, labels: pd.Series) -> list[pd.Series]:
        """`groups`, `times` or `folds`, laid out like the tasks' y."""
        labels = labels.set_axis(self.index)
        _require_labels(labels, f"{name} has no value")
        return [labels.iloc[rows] for rows in self.rows]

    def in_table_order(self, values: Sequence[Any]) -> np.ndarray:
        """Values that are laid out like the tasks' y, as one for each row of the table."""
        if [np.shape(part) for part in values] != [rows.shape for rows in self.rows]:
            raise ValueError("values must be laid out like tasks.y: for each task, one a row.")
        return np.concatenate(values)[np.argsort(np.concatenate(self.rows))]

    def _reject(self, bad: np.ndarray, fault: str, mend: str) -> None:
        for task, rows in zip(self.tasks, self.rows, strict=True):
            if bad[rows].any():
                row = plain(self.index[rows[bad[rows]][0]])
                raise ValueError(f"{fault} in row {row!r}, of task {plain(task)!r}. {mend}")


def table_names(features: Any, tasks: Any, covariates: Any = None) -> Names:
    """`Names` from sequences of labels, of which any may be `None`."""
    features, tasks, covariates = (
        None if labels is None else tuple(map(plain, labels))
        for labels in (features, tasks, covariates)
    )
    return Names(features, tasks, covariates=covariates or None)


def task_numbers(labels: pd.Series, tasks: Any) -> np.ndarray:
    """Each row's place among `tasks`."""
    _require_labels(labels, f"Column {labels.name!r} names no task")
    known = pd.Index(tasks, dtype=object, tupleize_cols=False)
    numbers = known.get_indexer(pd.Index(labels, dtype=object, tupleize_cols=False))
    if (numbers < 0).any():
        raise ValueError(
            f"Column {labels.name!r} has the task {plain(labels.iloc[np.argmin(numbers)])!r}, "
            "which the fit has not seen. Drop its rows, or fit again with them."
        )
    return numbers


def predict_rows(
    X: np.ndarray, numbers: np.ndarray, coefficients: np.ndarray, intercept: np.ndarray
) -> np.ndarray:
    """Each row's prediction by its own task's `(m, d)` coefficients."""
    X = read_array("X", X)
    warn_of_missing_codes([X], None)
    return np.einsum("nd,nd->n", X, coefficients[numbers]) + intercept[numbers]


def _sorted(labels: pd.Series) -> list[Hashable]:
    if labels.dtype != object:
        return list(labels.sort_values())
    try:
        return sorted(labels, key=lambda label: (isinstance(label, str), label))
    except TypeError:  # labels of kinds that do not compare
        return sorted(labels, key=repr)


def _require_labels(labels: pd.Series, fault: str) -> None:
    if labels.isna().any():
        raise ValueError(f"{fault} in row {plain(labels.index[labels.isna()][0])!r}. Fill it in.")
