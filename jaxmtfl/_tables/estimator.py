"""What the scikit-learn estimators share: reading both layouts, predicting, selecting."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from jaxmtfl import losses
from jaxmtfl._arguments import unmasked
from jaxmtfl._models.prediction import predict
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import Status
from jaxmtfl._tables.columns import as_labels, as_names, feature_matrix, label_column
from jaxmtfl._tables.long import LongRows, predict_rows, table_names, task_numbers
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.frames import Table
from jaxmtfl._tasks.input_arrays import read_array, read_columns, read_task_names
from jaxmtfl._tasks.make_tasks import make_tasks
from jaxmtfl._tasks.missing_codes import warn_of_missing_codes
from jaxmtfl._tasks.name_match import warn_of_row_order
from jaxmtfl._tasks.streamed.size_limit import is_worth_streaming


class _Rows(NamedTuple):
    X: Any
    task_labels: pd.Series | None


class _Linear(NamedTuple):
    weights: Any
    intercept: Any


class TaskEstimator(SelectorMixin, BaseEstimator):
    """A linear model for each task. The fitted state is plain NumPy, so it pickles for good."""

    task_column: Any
    # These defaults also serve pickles that predate them.
    covariates: Any = None
    loss: Any = None
    _covariate_places: Sequence[int] = ()  # among the columns beside the task's
    _fitted_loss = ""  # its name, if it is a built-in one
    _target_names: tuple[Hashable, ...] | None = None  # the columns of a y that was a table

    @abstractmethod
    def _fit_tasks(self, tasks: Tasks, loss: Any, **study: Any) -> Fit:
        """Fit the model; `study` may hold `groups`, `times` or `folds`."""

    @abstractmethod
    def _loss_for(self, wanted: Any) -> Any:
        """The loss function, once `_targets` has seen y."""

    @abstractmethod
    def _targets(self, y: Any) -> np.ndarray:
        """The targets as floats: one value a row, or one a row and task."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a shared X with a column of y for each task, or a long table with `task_column`.

        NaN in y marks a missing label. float32 X is fitted in float32, and any other in float64.
        """
        return self._fit(X, y, sample_weight)

    def transform(self, X: Any) -> Any:
        """The features that any task uses, without the task column."""
        X = self._read(X).X
        return X[:, self.get_support()].astype(_working_dtype(X), copy=False)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the features that `transform` keeps."""
        check_is_fitted(self)
        if self.task_column is not None and np.size(input_features) == self.n_features_in_ + 1:
            input_features = self._without_task(list(input_features))
        return super().get_feature_names_out(input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = self.task_column is None
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any, **study: Any) -> Self:
        study = {name: labels for name, labels in study.items() if labels is not None}
        warn_of_row_order(X=X, y=y, sample_weight=sample_weight, **study)
        X, labels = self._read(X, y, fitting=True)
        self._target_names = read_task_names(y, "shared") if labels is None else None
        y = np.asarray(self._targets(y), _working_dtype(X))
        weight = self._weights(sample_weight, X.shape[0])
        study = {name: as_labels(values, name) for name, values in study.items()}
        check_consistent_length(X, y, weight, *study.values())
        X, Z, features, covariates = self._take_covariates_apart(X)
        loss = self._loss_for(
            dict(getattr(self, "model_params", None) or {}).get("loss", self.loss)
        )
        self._fitted_loss = loss.__name__ if isinstance(loss, type(losses.squared)) else ""
        with jax.enable_x64(y.dtype == np.float64):
            if labels is None:
                rows, tasks = None, make_tasks(X, y, weight, covariates=Z)
                self.tasks_ = self._shared_tasks(tasks.n_tasks)
                is_named = len(self._target_names or ()) == tasks.n_tasks
                task_names = self._target_names if is_named else self.tasks_
                tasks = replace(tasks, _names=table_names(features, task_names, covariates))
            else:
                rows, y = LongRows.of(labels), column_or_1d(y, warn=True)
                names = table_names(features, rows.tasks, covariates)
                tasks = rows.make_tasks(names, X, y, column_or_1d(weight), covariates=Z)
                self.tasks_ = rows.tasks.to_numpy()
                study = {name: rows.split_labels(name, values) for name, values in study.items()}
            fit = jax.tree.map(np.array, self._fit_tasks(tasks, loss, **study))
        self._keep(fit, rows, one_task=labels is None and y.ndim == 1)
        return self

    def _keep(self, fit: Any, rows: LongRows | None, one_task: bool) -> None:
        """Set the fitted attributes."""
        order = np.argsort([*self._feature_places, *self._covariate_places])
        self.coef_, self.intercept_ = column_weights(fit)[order].T, fit.intercept
        self.converged_, self.status_ = bool(fit.converged), Status(int(fit.status)).name

    def _shared_tasks(self, n_tasks: int) -> np.ndarray:
        return np.arange(n_tasks)

    def _weights(self, sample_weight: Any, n_rows: int) -> np.ndarray:
        given = 1.0 if sample_weight is None else sample_weight
        weight = np.asarray(read_columns("sample_weight", given, self._target_names), float)
        return np.full(n_rows, weight) if weight.ndim == 0 else weight

    def _scored(
        self, y: np.ndarray, predicted: np.ndarray, sample_weight: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The targets, predictions and weights as `(rows, tasks)`."""
        weight = self._weights(sample_weight, len(predicted))
        check_consistent_length(y, predicted, weight)
        y, predicted, weight = (values.reshape(len(y), -1) for values in (y, predicted, weight))
        if y.shape != predicted.shape or weight.shape[1] not in (1, y.shape[1]):
            raise ValueError(
                f"y has {y.shape[1]} columns and sample_weight {weight.shape[1]}, but the "
                f"predictions have {predicted.shape[1]}. Give the tasks that were fitted."
            )
        check_array(weight, ensure_non_negative=True, input_name="sample_weight")
        return y, predicted, np.broadcast_to(weight, y.shape)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        used = (np.atleast_2d(self.coef_) != 0).any(axis=0)
        used[list(self._covariate_places)] = False
        return used

    @property
    def _feature_places(self) -> np.ndarray:
        return np.delete(np.arange(self.n_features_in_), list(self._covariate_places))

    def _take_covariates_apart(self, X: Any) -> tuple[Any, Any, Any, Any]:
        """The features and the covariates of what `_read` gave, and the names of each."""
        columns = self._columns or range(X.shape[1] + (self.task_column is not None))
        wanted = [] if self.covariates is None else as_names(self.covariates)
        places = [_place(column, columns, "covariate") for column in wanted]
        task = len(columns) if self.task_column is None else self._task_place(columns)
        if task in places or len(set(places)) < len(places):
            raise ValueError("covariates must name each column once, and not the task column.")
        self._covariate_places = [place - (place > task) for place in places]
        names = self._columns and self._without_task(columns)
        if not places:
            return X, None, names, None
        parts = self._feature_places, self._covariate_places
        labels = [names and [names[place] for place in part] for part in parts]
        return X[:, parts[0]], read_array("covariates", X[:, parts[1]]), *labels  # type: ignore[return-value]

    def _linear_response(self, X: Any) -> np.ndarray:
        X, labels = self._read(X)
        numbers = None if labels is None else task_numbers(labels, self.tasks_)
        if is_worth_streaming([X]):
            return self._streamed_response(X, numbers)
        if numbers is None:
            warn_of_missing_codes([X], self._columns)
            return X @ self.coef_.T + self.intercept_
        return predict_rows(X, numbers, self.coef_, self.intercept_)

    def _streamed_response(self, X: Any, numbers: np.ndarray | None) -> np.ndarray:
        linear = _Linear(np.atleast_2d(self.coef_).T, np.atleast_1d(self.intercept_))
        with jax.enable_x64(True):
            values = np.array(predict(linear, X))
        if numbers is not None:
            return values[np.arange(len(values)), numbers]
        return values[:, 0] if self.coef_.ndim == 1 else values

    def _task_place(self, columns: Sequence[Hashable]) -> int:
        return _place(self.task_column, columns, "task column")

    def _without_task(self, columns: Sequence[Hashable]) -> list[Hashable]:
        place = None if self.task_column is None else self._task_place(columns)
        return [name for at, name in enumerate(columns) if at != place]

    def _read(self, X: Any, y: Any = "no_validation", fitting: bool = False) -> _Rows:
        """The features in the order of the fit, and each row's task."""
        table = Table.of(X)
        if fitting:
            self._columns = None if table is None else list(table.names)
        else:
            check_is_fitted(self, "coef_")
        X, labels = self._take_array_apart(X) if table is None else self._take_table_apart(table)
        is_large = is_worth_streaming([X])  # then it stays as it is, and the passes check it
        X = validate_data(
            self,
            X,
            None
            if y is None
            else "no_validation",  # y may hold NaN, so only its absence is checked
            reset=fitting,
            ensure_min_samples=int(fitting or table is None),
            accept_sparse=["csr", "csc"],
            dtype="numeric" if is_large else [np.float64, np.float32],
            ensure_all_finite=not is_large,
        )
        return _Rows(X, labels)

    def _take_table_apart(self, table: Table) -> _Rows:
        columns = self._columns or table.names
        labels = None
        if self.task_column is not None:
            labels = label_column(table, columns[self._task_place(columns)])
        names = self._without_task(columns)
        X = feature_matrix(table, names)
        has_names = all(isinstance(name, str) for name in names)  # as scikit-learn counts them
        return _Rows(pd.DataFrame(X, columns=names, copy=False) if has_names else X, labels)

    def _take_array_apart(self, X: Any) -> _Rows:
        X, labels = unmasked(X, np.nan), None
        if self.task_column is not None and issparse(X) and is_worth_streaming([X]):
            X, place = X.tocsr(), self._task_place(range(X.shape[1]))
            labels = pd.Series(X[:, [place]].toarray().ravel(), name=self.task_column)
            X = X[:, np.delete(np.arange(X.shape[1]), place)]
        elif self.task_column is not None:
            X = np.array(X, object) if isinstance(X, list | tuple) else X
            X = X.toarray() if issparse(X) else X
            cells = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_features=2)
            is_as_fitted = len(self._columns or ()) == cells.shape[1]
            columns = self._columns if is_as_fitted else range(cells.shape[1])
            place = self._task_place(columns)  # type: ignore[arg-type]
            labels = pd.Series(cells[:, place], name=self.task_column).infer_objects()
            X = np.delete(cells, place, axis=1)
        return _Rows(read_array("X", X) if _would_be_misread(X) else X, labels)


def _place(column: Any, columns: Sequence[Hashable], role: str) -> int:
    """The position of a column: by name, or else by number."""
    if column in columns:
        return columns.index(column)
    if isinstance(column, int | np.integer) and -len(columns) <= column < len(columns):
        return int(column) % len(columns)
    raise ValueError(f"X lacks the {role} {column!r}. Give its name, or its position.")


def _working_dtype(X: Any) -> type:
    return np.float32 if X.dtype == np.float32 else np.float64


def _would_be_misread(X: Any) -> bool:
    """scikit-learn reads dates and text as numbers without a word."""
    if not isinstance(X, np.ndarray):
        return False
    if X.dtype == object:
        return any(isinstance(cell, str | np.datetime64 | np.timedelta64) for cell in X.flat)
    return X.dtype.kind in "mM"
