"""What the scikit-learn estimators share: fitting, predicting and selecting."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, column_or_1d

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.checks import is_missing_label, warn_of_missing_codes
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.input_arrays import is_worth_streaming, read_array, read_columns, read_task_names
from jaxmtfl._data.make_tasks import make_tasks
from jaxmtfl._data.tables.columns import as_labels
from jaxmtfl._data.tables.indicators import indicator_names
from jaxmtfl._data.tables.long import (
    LongRows,
    filled_rows,
    predict_rows,
    table_names,
    task_numbers,
    used_rows,
)
from jaxmtfl._objective.datafits.from_function import as_datafit, name_of
from jaxmtfl._predictions.predict import predict
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.failures import Status
from jaxmtfl._results.fit import Filling, Fit
from jaxmtfl._results.names import FOR_NEW_TASKS
from jaxmtfl._sklearn.input_reader import InputReader, Rows, paired
from jaxmtfl._sklearn.selectors import refuse_misreading
from jaxmtfl._transfer.learn_prior import learn_prior


@dataclass
class _Linear:
    weights: Any
    intercept: Any
    _filling: Filling | None


class TaskEstimator(SelectorMixin, InputReader):
    """A linear model for each task. The fitted state is plain NumPy, so it pickles for good."""

    # These defaults also serve pickles that predate them.
    loss: Any = None
    unseen_tasks = "error"
    _for_unseen: tuple[np.ndarray, ...] = ()  # a row each of `coef_`, `intercept_` and the means
    _filling: Filling | None = None
    _covariate_places: Sequence[int] = ()  # among the columns beside the task's
    _fitted_loss = ""  # its name, if it is a built-in one
    _target_names: tuple[Hashable, ...] | None = None  # the columns of a y that was a table

    @property
    def coef_(self) -> np.ndarray:
        """`(m, d)` the weights, without any for the task column."""
        if "coef_" not in vars(self):
            raise AttributeError("coef_ is set by fit.")
        refuse_misreading(self, n_frames=3)
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, value: np.ndarray) -> None:
        self.__dict__["coef_"] = value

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
        rows = self._read(X)
        self._require_finite(rows, may_have_gaps=True)
        return rows.X[:, self.get_support()].astype(_working_dtype(rows.X), copy=False)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the features that `transform` keeps."""
        check_is_fitted(self)
        if (
            any(self._levels)
            and input_features is not None
            and list(input_features) == self._columns
        ):
            input_features = None
        if self.task_column is not None and np.size(input_features) == self.n_features_in_ + 1:
            input_features = self._without_task(list(input_features))
        return super().get_feature_names_out(input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = isinstance(self.missing, float) and bool(np.isnan(self.missing))
        tags.target_tags.multi_output = self.task_column is None
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any, **study: Any) -> Self:
        one_of("unseen_tasks", self.unseen_tasks, ("error", "prior"))
        study = {name: labels for name, labels in study.items() if labels is not None}
        y, sample_weight, *labelled = paired(X, y=y, sample_weight=sample_weight, **study)
        X, labels, index = self._read(X, y, fitting=True)
        refuse_misreading(self, n_frames=9)
        self._target_names = read_task_names(y, "shared") if labels is None else None
        y = np.asarray(self._targets(y), _working_dtype(X))
        weight = self._weights(sample_weight, X.shape[0])
        study = {
            name: as_labels(values, name) for name, values in zip(study, labelled, strict=True)
        }
        check_consistent_length(X, y, weight, *study.values())
        used, code = used_rows(y, weight, self.missing), self._code
        self._require_finite(Rows(X, labels, index), used, may_have_gaps=True)
        X, Z, features, covariates = self._take_covariates_apart(X)
        loss = self._loss_for(
            dict(getattr(self, "model_params", None) or {}).get("loss", self.loss)
        )
        self._fitted_loss = name_of(loss)
        with jax.enable_x64(y.dtype == np.float64):
            if labels is None:
                rows, tasks = None, make_tasks(X, y, weight, covariates=Z, missing=code)
                self.tasks_ = self._shared_tasks(tasks.n_tasks)
                is_named = len(self._target_names or ()) == tasks.n_tasks
                task_names = self._target_names if is_named else self.tasks_
                tasks = replace(tasks, _names=table_names(features, task_names, covariates))
            else:
                rows, y = LongRows.of(labels, used), column_or_1d(y, warn=True)
                names = table_names(features, rows.tasks, covariates)
                tasks = rows.make_tasks(
                    names, X, y, column_or_1d(weight), covariates=Z, missing=code
                )
                self.tasks_ = rows.tasks.to_numpy()
                study = {
                    name: rows.split_labels(name, values, used) for name, values in study.items()
                }
            fit = jax.tree.map(np.array, self._fit_tasks(tasks, loss, **study))
            wants_prior = self.unseen_tasks == "prior" and labels is not None
            self._for_unseen = self._learn_for_unseen(fit, tasks) if wants_prior else ()
        self._keep(fit, rows, one_task=labels is None and y.ndim == 1)
        return self

    def _keep(self, fit: Any, rows: LongRows | None, one_task: bool) -> None:
        """Set the fitted attributes."""
        self.coef_, self.intercept_ = self._as_coef(fit), fit.intercept
        self._filling = fit._filling
        self.converged_, self.status_ = bool(fit.converged), Status(int(fit.status)).name

    def _as_coef(self, fit: Any) -> np.ndarray:
        order = np.argsort([*self._feature_places, *self._covariate_places])
        return column_weights(fit)[order].T

    def _learn_for_unseen(self, fit: Fit, tasks: Tasks) -> tuple[np.ndarray, ...]:
        prior = learn_prior(fit, tasks)
        model, means = prior._any_task(), prior._centre[None, : tasks.n_features]
        return tuple(map(np.array, (self._as_coef(model), model.intercept, means)))

    def _expected(self, linear: Any) -> Any:
        """The mean of y at `(n, ...)` linear predictions. A user's loss has no known link."""
        with using_numpy():
            datafit = as_datafit(getattr(losses, self._fitted_loss or "squared"), linear.dtype)
            return datafit.inverse_link(linear.T).T

    def _is_coded(self, y: np.ndarray) -> np.ndarray:
        """Where `missing` marks a missing label."""
        if self.missing is None:
            return np.zeros(y.shape, bool)
        return is_missing_label(np.where(pd.isna(y), 0, y), float(self.missing))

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
        wanted = indicator_names(self._covariate_columns(columns), self._levels[1])
        names = self._names
        places = [(names or self._without_task(columns)).index(name) for name in wanted]
        self._covariate_places = places
        if not places:
            return X, None, names, None
        parts = self._feature_places, self._covariate_places
        labels = [names and [names[place] for place in part] for part in parts]
        return X[:, parts[0]], read_array("covariates", X[:, parts[1]]), *labels  # type: ignore[return-value]

    def _linear_response(self, X: Any) -> np.ndarray:
        return self._linear_by_task(X)[0]

    def _linear_by_task(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The linear predictor, and for a long table each row's place among the tasks."""
        X, labels, index = self._read(X)
        coef, intercept, filling = self.coef_, self.intercept_, self._filling
        if self._for_unseen:  # which become the last task, and have the number -1
            its_coef, its_intercept, its_means = self._for_unseen
            coef, intercept = np.vstack([coef, its_coef]), np.append(intercept, its_intercept)
            filling = filling and replace(filling, means=np.vstack([filling.means, its_means]))
        advice = None if self._for_unseen else f'Fit with unseen_tasks="prior". {FOR_NEW_TASKS}'
        numbers = None if labels is None else task_numbers(labels, self.tasks_, advice)
        if is_worth_streaming([X]):
            return self._streamed_response(X, numbers, _Linear(coef.T, intercept, filling)), numbers
        if filling is None:
            warn_of_missing_codes([X], self._names)
        else:
            X = filled_rows(X, numbers, filling, self._feature_places)
        self._require_finite(Rows(X, labels, index))
        if numbers is None:
            return X @ coef.T + intercept, numbers
        return predict_rows(X, numbers, coef, intercept), numbers

    def _streamed_response(self, X: Any, numbers: np.ndarray | None, fit: _Linear) -> np.ndarray:
        weights, intercept = fit.weights.reshape(len(fit.weights), -1), np.atleast_1d(fit.intercept)

        def response(X: Any, tasks: Any) -> np.ndarray:
            filling = fit._filling
            if filling is not None:
                means = np.full((1, len(weights)), np.nan)
                means[:, self._feature_places] = filling.means[tasks][:1]
                filling = Filling(filling.code, means)
            with jax.enable_x64(True):
                return np.array(predict(_Linear(weights[:, tasks], intercept[tasks], filling), X))

        if numbers is None:
            return response(X, slice(None))[:, 0 if self.coef_.ndim == 1 else slice(None)]
        values = np.empty(len(numbers))
        for task in np.unique(numbers):
            values[numbers == task] = response(X[numbers == task], [task])[:, 0]
        return values


def _working_dtype(X: Any) -> type:
    return np.float32 if X.dtype == np.float32 else np.float64
