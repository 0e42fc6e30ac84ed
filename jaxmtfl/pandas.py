"""From a long DataFrame to tasks, and from a fit back to labels. Needs the `pandas` extra."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from jaxmtfl._extras import needs_extra
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.building import make_tasks
from jaxmtfl._tasks.container import Tasks

with needs_extra("pandas"):
    import pandas as pd

    from jaxmtfl._tables.columns import feature_matrix, numbers, require_columns
    from jaxmtfl._tables.long import distinct_tasks, predict_rows, split_by_task, task_numbers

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

    def weights(self, fit: Fit) -> pd.DataFrame:
        """A fit's weights, with a row for each feature and a column for each task."""
        return pd.DataFrame(self._weights(fit), self.feature_names, self.task_names)

    def predict(self, fit: Fit, frame: pd.DataFrame) -> pd.Series:
        """A prediction for each row of a long table, in its order. Columns are matched by name."""
        require_columns(frame, [self.task_names.name])
        rows = task_numbers(frame[self.task_names.name], self.task_names)
        X = feature_matrix(frame, self.feature_names)
        predicted = predict_rows(X, rows, self._weights(fit).T, np.asarray(fit.intercept))
        return pd.Series(predicted, frame.index)

    def _weights(self, fit: Fit) -> np.ndarray:
        shape = (len(self.feature_names), len(self.task_names))
        if fit.weights.shape != shape:
            raise ValueError(f"fit has weights of shape {fit.weights.shape}, not {shape}.")
        return np.array(fit.weights)


def from_frame(
    frame: pd.DataFrame,
    *,
    task: Hashable,
    target: Hashable,
    features: Iterable[Hashable] | None = None,
    sample_weight: Hashable | None = None,
) -> LabelledTasks:
    """Read a table with one row a sample, in any order.

    Args:
        frame: The table.
        task: The column that says which task a row belongs to.
        target: The column to predict. A missing value leaves its row out.
        features: The columns to predict from; by default all the others.
        sample_weight: A column of weights.

    Examples:
        >>> frame = pd.DataFrame({"site": ["b", "a", "b"], "dose": [1, 2, 3], "y": [2, 1, 6]})
        >>> from_frame(frame, task="site", target="y").tasks
        Tasks(2 tasks, 1 to 2 rows, 1 features, list)
    """
    special = [task, target] + ([] if sample_weight is None else [sample_weight])
    require_columns(frame, special)
    if features is None:
        features = [name for name in frame.columns if name not in special]
    names = pd.Index([features] if isinstance(features, str) else list(features))
    if target in names:
        raise ValueError(f"features holds the target {target!r}. Leave it out.")
    if frame.empty:
        raise ValueError("The table has no rows. Give at least one.")
    weight = np.ones(len(frame)) if sample_weight is None else numbers(frame[sample_weight])
    task_names, X = distinct_tasks(frame[task]), feature_matrix(frame, names)
    arrays = split_by_task(frame[task], task_names, X, numbers(frame[target]), weight)
    return LabelledTasks(make_tasks(*arrays), names, task_names)
