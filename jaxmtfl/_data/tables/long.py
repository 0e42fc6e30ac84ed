"""Long tables: one row a sample, with a label that says which task it belongs to."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmtfl._backend.dispatch import to_host
from jaxmtfl._data.checks import check_samples, is_missing_label
from jaxmtfl._data.container import Tasks, with_row_indexes
from jaxmtfl._data.input_arrays import read_array
from jaxmtfl._data.make_tasks import make_tasks
from jaxmtfl._data.missing import is_used, read_code, stand_in_rows
from jaxmtfl._data.spellings import FEW_LEVELS, finder, warn_of_twins
from jaxmtfl._data.streamed.derived_matrices import is_gap
from jaxmtfl._data.values import plain
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import FOR_NEW_TASKS, Names


@dataclass(frozen=True, eq=False)
class LongRows:
    """Which rows of a long table each task has."""

    tasks: pd.Index
    rows: list[np.ndarray]
    index: pd.Index

    @classmethod
    def of(cls, labels: pd.Series, used: np.ndarray) -> "LongRows":
        """The tasks come sorted, or in the order of their categories, whatever that of the rows."""
        labels = _labelled(labels, used, f"Column {labels.name!r} names no task")
        tasks = pd.Index(_sorted(labels.drop_duplicates()), name=labels.name, tupleize_cols=False)
        warn_of_twins(map(plain, tasks), f"Column {labels.name!r}")
        if len(tasks) > max(FEW_LEVELS, 0.8 * len(labels)):
            warn(
                f"Column {labels.name!r} gives {len(tasks)} tasks on {len(labels)} rows, so it may "
                "not be the column of the tasks. Mind that a transformer can move the columns."
            )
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
        missing: Any = None,
    ) -> Tasks:
        """Tasks from arrays in the table's order. Errors name the row and the task by label."""
        for task, rows in zip(self.tasks, self.rows, strict=True):
            own = [a if a is None else a[rows] for a in (y, weight, offset, event)]
            check_samples([plain(task)], *own, rows=self.index[rows])
        given = {"X": X, "y": y, "sample_weight": weight, "offset": offset}
        given |= {"covariates": covariates, "event": event}
        parts: Any = {k: [a[r] for r in self.rows] for k, a in given.items() if a is not None}
        names = replace(names, has_offset=offset is not None)
        tasks = replace(make_tasks(**parts, missing=missing), _names=names)
        return with_row_indexes(tasks, [{"the table": self.index[rows]} for rows in self.rows])

    def split_labels(self, name: str, labels: pd.Series, used: np.ndarray) -> list[pd.Series]:
        """`groups`, `times` or `folds`, laid out like the tasks' y."""
        labels = _labelled(labels.set_axis(self.index), used, f"{name} has no value")
        return [labels.iloc[rows] for rows in self.rows]

    def in_table_order(self, values: Sequence[Any]) -> np.ndarray:
        """Values that are laid out like the tasks' y, as one for each row of the table."""
        if [np.shape(part) for part in values] != [rows.shape for rows in self.rows]:
            raise ValueError("values must be laid out like tasks.y: for each task, one a row.")
        return np.concatenate(values)[np.argsort(np.concatenate(self.rows))]


def table_names(features: Any, tasks: Any, covariates: Any = None) -> Names:
    """`Names` from sequences of labels, of which any may be `None`."""
    features, tasks, covariates = (
        None if labels is None else tuple(map(plain, labels))
        for labels in (features, tasks, covariates)
    )
    return Names(features, tasks, covariates=covariates or None)


def task_numbers(
    labels: pd.Series, tasks: Any, if_unseen: str | None = FOR_NEW_TASKS
) -> np.ndarray:
    """Each row's place among `tasks`. Another task is an error with that advice, or else -1."""
    _require_labels(labels, f"Column {labels.name!r} names no task")
    known = pd.Index(tasks, dtype=object, tupleize_cols=False)
    numbers = known.get_indexer(pd.Index(labels, dtype=object, tupleize_cols=False))
    if (numbers < 0).any():
        meant = list(map(finder(map(plain, known)), labels[numbers < 0]))
        numbers[numbers < 0] = known.get_indexer(pd.Index(meant, dtype=object, tupleize_cols=False))
    if if_unseen and (numbers < 0).any():
        raise ValueError(
            f"Column {labels.name!r} has the task {plain(labels.iloc[np.argmin(numbers)])!r}, "
            f"which the fit has not seen. {if_unseen}"
        )
    return numbers


def used_rows(y: np.ndarray, weight: np.ndarray, missing: Any) -> np.ndarray:
    """The rows in which any task has a label and a weight."""
    y, weight = (values.reshape(len(y), -1) for values in (y, weight))
    if missing is not None:
        y = np.where(is_missing_label(y, read_code(missing)), np.nan, y)
    return is_used(y, weight if weight.shape[1] in (1, y.shape[1]) else 1).any(axis=1)


def filled_rows(X: Any, numbers: np.ndarray | None, filling: Any, features: Any) -> np.ndarray:
    """With each row's own task's means in the gaps of the `features`, and NaN in any others."""
    X, (code, means) = np.array(read_array("X", X)), to_host((filling.code, filling.means))
    part = X[:, features].copy()
    X[is_missing_label(X, code)] = np.nan
    X[:, features] = np.where(
        is_gap(part, code), means if numbers is None else means[numbers], part
    )
    return X


def predict_rows(
    X: np.ndarray, numbers: np.ndarray, coefficients: np.ndarray, intercept: np.ndarray
) -> np.ndarray:
    """Each row's prediction by its own task's `(m, d)` coefficients."""
    X = read_array("X", X)
    return np.einsum("nd,nd->n", X, coefficients[numbers]) + intercept[numbers]


def _sorted(labels: pd.Series) -> list[Hashable]:
    if labels.dtype != object:
        return list(labels.sort_values())
    try:
        return sorted(labels, key=lambda label: (isinstance(label, str), label))
    except TypeError:  # labels of kinds that do not compare
        return sorted(labels, key=repr)


def _labelled(labels: pd.Series, used: np.ndarray, fault: str) -> pd.Series:
    """A row that is not `used` needs no label, and gets that of one that is."""
    labels = labels.iloc[stand_in_rows(labels.isna(), used)].set_axis(labels.index)
    _require_labels(labels, fault)
    return labels


def _require_labels(labels: pd.Series, fault: str) -> None:
    if labels.isna().any():
        raise ValueError(f"{fault} in row {plain(labels.index[labels.isna()][0])!r}. Fill it in.")
