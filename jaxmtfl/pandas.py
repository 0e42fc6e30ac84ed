"""From a long table to tasks, and from a fit back to labels. Needs the `pandas` extra.

A table may come from pandas, polars or Arrow. Answers are pandas objects.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmtfl._extras import needs_extra
from jaxmtfl._results.covariates import require_same_covariates
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.name_order import coefficients_for

with needs_extra("pandas"):
    import pandas as pd

    from jaxmtfl._tables.columns import (
        as_names,
        column_places,
        feature_matrix,
        label_column,
        numbers,
        require_table,
    )
    from jaxmtfl._tables.long import LongRows, predict_rows, table_names, task_numbers

__all__ = ["LabelledTasks", "from_frame"]


@dataclass(frozen=True, eq=False)
class LabelledTasks:
    """Tasks, with the names that their table gave them."""

    tasks: Tasks
    """For the models."""
    feature_names: pd.Index
    """The columns behind the rows of the weights."""
    task_names: pd.Index
    """The labels behind their columns, sorted. Its name is that of the task column."""
    groups: list[pd.Series] | None = field(default=None, repr=False)
    """The column `groups`, laid out like `tasks.y`: pass it to `autofit` or `cross_validate`."""
    times: list[pd.Series] | None = field(default=None, repr=False)
    """Likewise the column `times`."""
    folds: list[pd.Series] | None = field(default=None, repr=False)
    """Likewise the column `folds`."""
    _offset: Hashable | None = field(default=None, repr=False)
    _rows: LongRows | None = field(default=None, repr=False)
    _covariates: tuple[Hashable, ...] = field(default=(), repr=False)

    def weights(self, fit: Fit) -> pd.DataFrame:
        """A fit's weights, with a row for each feature and a column for each task."""
        weights = self._coefficients(fit)[0][: len(self.feature_names)]
        return pd.DataFrame(weights, self.feature_names, self.task_names)

    def predict(self, fit: Fit, frame: Any) -> pd.Series:
        """A prediction for each row of a long table, in its order. Columns are matched by name."""
        table, (weights, intercept) = require_table(frame), self._coefficients(fit)
        labels = label_column(table, self.task_names.name)
        places = task_numbers(labels, self.task_names)
        X = feature_matrix(table, [*self.feature_names, *self._covariates])
        values = predict_rows(X, places, weights.T, intercept)
        if self._offset is not None:
            values = values + feature_matrix(table, [self._offset])[:, 0]
        return pd.Series(values, labels.index)

    def by_row(self, values: Any) -> pd.Series:
        """Values laid out like `tasks.y`, such as `out_of_fold`, in the table's order and index."""
        if self._rows is None:
            raise ValueError("These tasks do not know their rows. Build them with from_frame.")
        return pd.Series(self._rows.in_table_order(values), self._rows.index)

    def _coefficients(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        names = table_names(self.feature_names, self.task_names, self._covariates)
        shape = (len(self.feature_names), len(self.task_names))
        require_same_covariates(fit, len(self._covariates), "the table")
        if fit.weights.ndim == 2:
            weights, intercept = coefficients_for(fit, names, "the table", trusted=True)
            if weights.shape == (shape[0] + len(self._covariates), shape[1]):
                return np.array(weights), np.asarray(intercept)
        raise ValueError(f"fit has weights of shape {fit.weights.shape}, not {shape}.")


def from_frame(
    frame: Any,
    *,
    task: Hashable,
    target: Hashable,
    features: Iterable[Hashable] | None = None,
    covariates: Iterable[Hashable] | None = None,
    event: Hashable | None = None,
    sample_weight: Hashable | None = None,
    offset: Hashable | None = None,
    groups: Hashable | None = None,
    times: Hashable | None = None,
    folds: Hashable | None = None,
) -> LabelledTasks:
    """Read a table with one row a sample, in any order.

    Args:
        frame: The table.
        task: The column that says which task a row belongs to.
        target: The column to predict. A missing value leaves its row out.
        features: The columns to predict from; by default all that no other argument names.
        covariates: The columns to adjust for, which no model penalises.
        event: For `losses.cox`, the column that is 1 if the target is the time of an event, and 0
            if it is censored.
        sample_weight: A column of weights.
        offset: A column with a known part of the linear predictor. `predict` reads it too.
        groups: A column of labels, such as patients, whose rows are to be held out together.
        times: A column of times, for folds that train on earlier rows only.
        folds: A column of your own fold numbers.

    Examples:
        >>> frame = pd.DataFrame({"site": ["b", "a", "b"], "dose": [1, 2, 3], "y": [2, 1, 6]})
        >>> from_frame(frame, task="site", target="y").tasks
        Tasks(2 tasks, 1 to 2 rows, 1 features, list)
    """
    table, study = require_table(frame), {"groups": groups, "times": times, "folds": folds}
    optional = [
        name for name in (event, sample_weight, offset, *study.values()) if name is not None
    ]
    adjusted = () if covariates is None else tuple(as_names(covariates))
    special = [task, target, *adjusted, *optional]
    column_places(table, special)
    if features is None:
        features = [name for name in table.names if name not in special]
    names = as_names(features)
    for role, columns in {"features": names, "covariates": adjusted}.items():
        if target in columns:
            raise ValueError(f"{role} holds the target {target!r}. Leave it out.")
    if both := [name for name in adjusted if name in names]:
        raise ValueError(f"Column {both[0]!r} is among both features and covariates. Choose one.")
    if not len(table):
        raise ValueError("The table has no rows. Give at least one.")

    def vector(name: Hashable, role: str) -> np.ndarray:
        return numbers(table, [name], role)[:, 0]

    rows = LongRows.of(label_column(table, task))
    tasks = rows.make_tasks(
        table_names(names, rows.tasks, adjusted),
        feature_matrix(table, names),
        vector(target, "the target"),
        np.ones(len(table)) if sample_weight is None else vector(sample_weight, "sample_weight"),
        None if offset is None else vector(offset, "offset"),
        feature_matrix(table, adjusted) if adjusted else None,
        None if event is None else vector(event, "event"),
    )
    labels = {
        role: rows.split_labels(role, label_column(table, name))
        for role, name in study.items()
        if name is not None
    }
    return LabelledTasks(
        tasks,
        pd.Index(names),
        rows.tasks,
        **labels,
        _offset=offset,
        _rows=rows,
        _covariates=adjusted,
    )
