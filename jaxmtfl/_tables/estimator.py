"""What the scikit-learn estimators share: reading both layouts, predicting, selecting."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, column_or_1d

from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import Status
from jaxmtfl._tables.columns import feature_matrix, numbers, require_columns
from jaxmtfl._tables.long import distinct_tasks, predict_rows, split_by_task, task_numbers
from jaxmtfl._tasks.building import make_tasks
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.reading import read_array

_MAX_PADDED_ENTRIES = 2**21


class _Rows(NamedTuple):
    X: Any
    task_labels: pd.Series | None


class TaskEstimator(SelectorMixin, BaseEstimator):
    """A linear model for each task. The fitted state is plain NumPy, so it pickles for good."""

    task_column: Any

    @abstractmethod
    def _fit_tasks(self, tasks: Tasks) -> Fit:
        """Fit the model."""

    def _targets(self, y: Any) -> np.ndarray:
        """The targets as floats: one value a row, or one a row and task."""
        return read_array("y", numbers(y) if isinstance(y, pd.Series) else y)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a shared X with a column of y for each task, or a long table with `task_column`.

        NaN in y marks a missing label. float32 X is fitted in float32, and any other in float64.
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X, labels = self._read(X, fitting=True)
        X, y = read_array("X", X), np.asarray(self._targets(y), X.dtype)
        weight = (
            np.ones(len(X)) if sample_weight is None else read_array("sample_weight", sample_weight)
        )
        check_consistent_length(X, y, weight)
        if labels is None:
            self.tasks_ = np.arange(1 if y.ndim == 1 else y.shape[1])
            arrays: list[Any] = [array[0] for array in _padded([X], [y], [np.asarray(weight)])]
        else:
            names = distinct_tasks(labels)
            self.tasks_, y, weight = names.to_numpy(), column_or_1d(y), column_or_1d(weight)
            arrays = _padded(*split_by_task(labels, names, X, y, weight))
        with jax.enable_x64(X.dtype == np.float64):
            fit = jax.tree.map(np.array, self._fit_tasks(make_tasks(*arrays)))
        one_task = labels is None and y.ndim == 1
        self.coef_, self.intercept_ = self._oriented(fit.weights.T, fit.intercept, one_task)
        self.converged_, self.status_ = bool(fit.converged), Status(int(fit.status)).name
        return self

    def transform(self, X: Any) -> Any:
        """The features that any task uses, without the task column."""
        return self._read(X, fitting=False).X[:, self.get_support()]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the features that `transform` keeps."""
        check_is_fitted(self)
        if input_features is not None and len(input_features) == self._n_columns:
            columns = pd.Index(input_features)
            input_features = columns.delete(self._task_place(columns))
        return super().get_feature_names_out(input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = self.task_column is None
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _oriented(self, coef: np.ndarray, intercept: np.ndarray, one_task: bool) -> tuple[Any, Any]:
        return (coef[0], intercept[0]) if one_task else (coef, intercept)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return (np.atleast_2d(self.coef_) != 0).any(axis=0)

    def _linear_response(self, X: Any) -> np.ndarray:
        X, labels = self._read(X, fitting=False)
        if labels is None:
            return X @ self.coef_.T + self.intercept_
        return predict_rows(X, task_numbers(labels, self.tasks_), self.coef_, self.intercept_)

    @property
    def _n_columns(self) -> int:
        return self.n_features_in_ + (self.task_column is not None)

    def _task_place(self, columns: pd.Index) -> list[int]:
        """The position of the task column, if there is one: by name, or else by number."""
        column = self.task_column
        if column is None:
            return []
        if column in columns:
            return [list(columns).index(column)]
        if isinstance(column, int | np.integer) and -len(columns) <= column < len(columns):
            return [int(column) % len(columns)]
        raise ValueError(f"X lacks the task column {column!r}. Give its name, or its position.")

    def _read(self, X: Any, fitting: bool) -> _Rows:
        """The features in the order of the fit, and each row's task."""
        is_frame, names = isinstance(X, pd.DataFrame), []
        if fitting:
            self._columns = list(X.columns) if is_frame else None
        else:
            check_is_fitted(self, "coef_")
        if is_frame or self.task_column is not None:
            frame = X if is_frame else pd.DataFrame(X.toarray() if issparse(X) else X)
            if not is_frame and len(self._columns or ()) == frame.shape[1]:
                frame.columns = self._columns
            columns = pd.Index(self._columns) if is_frame and self._columns else frame.columns
            place = self._task_place(columns)
            require_columns(frame, columns[place])
            names = list(columns.delete(place))
            rows = _Rows(feature_matrix(frame, names), frame[columns[place[0]]] if place else None)
        else:
            floats = [np.float64, np.float32]
            rows = _Rows(check_array(X, ["csr", "csc"], dtype=floats, input_name="X"), None)

        if fitting:
            self.n_features_in_ = rows.X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if names and all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, dtype=object)
        elif rows.X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {rows.X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return rows


def _padded(
    X: list[np.ndarray], y: list[np.ndarray], weight: list[np.ndarray]
) -> list[list[np.ndarray]]:
    """Give small tasks one round length with rows of weight 0, so that folds compile once."""
    n_features = X[0].shape[1]
    wanted = max(*map(len, X), min(256, 4096 // n_features))
    length = 1 << (wanted - 1).bit_length()
    if len(X) * length * n_features > _MAX_PADDED_ENTRIES or not all(map(len, X)):
        return [X, y, weight]

    def pad(arrays: list[np.ndarray], mode: Any) -> list[np.ndarray]:
        return [np.pad(a, [(0, length - len(a))] + [(0, 0)] * (a.ndim - 1), mode) for a in arrays]

    return [pad(X, "edge"), pad(y, "edge"), pad(weight, "constant")]
