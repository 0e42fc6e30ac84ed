"""What regressors and classifiers add to an estimator: how they read y, predict and score."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from scipy.sparse import issparse
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets, unique_labels

from jaxmtfl import losses
from jaxmtfl._arguments import one_of, unmasked
from jaxmtfl._data.checks import warn_of_coded_labels
from jaxmtfl._data.input_arrays import read_columns
from jaxmtfl._data.name_match import task_columns
from jaxmtfl._data.tables.frames import Table, as_numpy
from jaxmtfl._data.tables.long import LongRows
from jaxmtfl._objective.datafits.from_function import name_of
from jaxmtfl._sklearn.estimator import TaskEstimator
from jaxmtfl._sklearn.input_reader import paired


class TaskRegressor(RegressorMixin, TaskEstimator):
    """Real targets."""

    def predict(self, X: Any) -> np.ndarray:
        """The expected y, in its layout: with the Poisson loss counts, and not their logarithms."""
        return self._expected(self._linear_response(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² on the labelled entries, averaged over the columns of y that have two or more."""
        y, sample_weight = paired(X, y=y, sample_weight=sample_weight)
        predicted = self.predict(X)
        y, predicted, weight = self._scored(self._targets(y), predicted, sample_weight)
        labelled = ~np.isnan(y) & (weight > 0)
        if not labelled.any():
            raise ValueError("y has no label with a positive sample_weight. Give at least two.")
        counts = labelled.sum(axis=0)
        scores = [
            r2_score(y[rows, task], predicted[rows, task], sample_weight=weight[rows, task])
            for task, rows in enumerate(labelled.T)
            if counts[task] >= min(2, counts.max())  # one label has no R²: NaN, with a warning
        ]
        return float(np.mean(scores))

    def _loss_for(self, wanted: Any) -> Any:
        if "cox" in (wanted, name_of(wanted)):
            raise ValueError(
                "The estimators take no survival times. Call pandas.from_frame with event=, and "
                "give its tasks to a model or to autofit with loss=losses.cox."
            )
        if callable(wanted):
            return wanted
        one_of("loss", wanted, (None, "squared", "huber", "poisson"))
        return getattr(losses, wanted or "squared")

    def _targets(self, y: Any) -> np.ndarray:
        y = np.asarray(read_columns("y", y, self._target_names))
        return y if self.missing is None else np.where(self._is_coded(y), np.nan, y)

    def _keep(self, fit: Any, rows: LongRows | None, one_task: bool) -> None:
        super()._keep(fit, rows, one_task)
        if one_task:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]


class TaskClassifier(ClassifierMixin, TaskEstimator):
    """Two classes that all tasks share, or a task for each of several classes."""

    def decision_function(self, X: Any) -> np.ndarray:
        """Log-odds of the greater label in y's layout, or a column for each of several classes."""
        scores = self._linear_response(X)
        return scores[:, 0] if self._layout == "binary" and scores.ndim == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest classes, in the layout of y."""
        scores = self.decision_function(X)
        places = scores.argmax(axis=1) if self._layout == "multiclass" else (scores > 0).astype(int)
        return getattr(self, "_labels", self.classes_)[places]  # pickles of 0.1.0 have no _labels

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each class; for a 2-D y, each task's probability of the greater label."""
        scores = self.decision_function(X)
        if self._fitted_loss == "multinomial":
            return self._expected(scores)
        if self._layout == "multiclass":  # each class against the rest, brought to the sum 1
            return scipy.special.softmax(scipy.special.log_expit(scores), axis=1)
        both = np.column_stack([-scores, scores]) if self._layout == "binary" else scores
        return scipy.special.expit(both)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the rows with a label in which every label is predicted."""
        y, sample_weight = paired(X, y=y, sample_weight=sample_weight)
        predicted = self.predict(X)
        y, predicted, weight = self._scored(self._read_classes(y), predicted, sample_weight)
        known = ~pd.isna(y) & ~self._is_coded(y) & (weight > 0)
        if not known.any():
            raise ValueError("y has no label with a positive sample_weight. Give at least one.")
        labels = _typed(y[known])
        unique_labels(labels, predicted.ravel())  # raises for labels of another kind
        wrong = np.zeros(y.shape, bool)
        wrong[known] = labels != predicted[known]
        rows = known.any(axis=1)
        row_weight = weight[rows].mean(axis=1, where=known[rows])
        return accuracy_score(rows[rows], ~wrong[rows].any(axis=1), sample_weight=row_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.task_column is None
        tags.classifier_tags.multi_label = self.task_column is None
        return tags

    def _read_classes(self, y: Any) -> np.ndarray:
        if (table := Table.of(y)) is not None:
            places = task_columns("y", table.names, self._target_names)
            return np.column_stack([as_numpy(table.column(at)) for at in places])
        y = unmasked(y)
        if isinstance(y, list | tuple) and np.asarray(y).dtype.kind == "U":
            return np.array(y, object)  # or a NaN among texts would be the class "nan"
        return y.toarray() if issparse(y) else as_numpy(y)

    def _targets(self, y: Any) -> np.ndarray:
        y = self._read_classes(y)
        y = y.ravel() if y.shape[1:] == (1,) and self.task_column is None else y
        known = ~pd.isna(y) & ~self._is_coded(y)
        labels = _typed(y[known])
        if labels.dtype.kind in "if":
            warn_of_coded_labels("y", labels, self.missing)
        check_classification_targets(labels)
        self._labels, places = np.unique(labels, return_inverse=True)
        n_classes, is_long = len(self._labels), self.task_column is not None
        if n_classes < 2 or (n_classes > 2 and (y.ndim > 1 or is_long)):
            raise ValueError(
                f"y has {n_classes} class{'es' * (n_classes != 1)}, but must have two. Only binary "
                "classification is supported. More are taken only in a 1-D y without task_column."
            )
        is_vector = y.ndim == 1 or is_long
        self._layout = "multiclass" if n_classes > 2 else "binary" if is_vector else "tasks"
        # To scikit-learn, the classes of an indicator matrix are its columns.
        is_indicator = self._layout == "tasks" and self._labels.tolist() == [0, 1]
        self.classes_ = np.arange(y.shape[1]) if is_indicator and y.shape[1] > 2 else self._labels
        targets = np.full((*y.shape, n_classes), np.nan)
        targets[known] = np.eye(n_classes)[places]
        return targets if n_classes > 2 else targets[..., 1]

    def _loss_for(self, wanted: Any) -> Any:
        if "multinomial" not in (wanted, name_of(wanted)):
            if not callable(wanted):
                one_of("loss", wanted, (None, "logistic", "multinomial"))
            return wanted if callable(wanted) else losses.logistic
        if self._layout == "tasks":
            raise ValueError("The multinomial loss takes a 1-D y. Give each row's class.")
        return losses.multinomial if self._layout == "multiclass" else losses.logistic

    def _shared_tasks(self, n_tasks: int) -> np.ndarray:
        return self.classes_ if self._layout == "multiclass" else np.arange(n_tasks)


def _typed(labels: np.ndarray) -> np.ndarray:
    """Objects as numbers, if that is what they are."""
    return pd.Series(labels).infer_objects().to_numpy()
