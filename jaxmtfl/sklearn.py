"""scikit-learn estimators. Needs the `sklearn` extra.

Each takes a shared X with one column of y a task, or, with `task_column`, a long table with one
row a sample. A DataFrame's columns are matched by name. Once fitted, each has:

- `coef_`, `(m, d)`, and `intercept_`, `(m,)`; a regressor drops the first axis for a 1-D y;
- `tasks_`, the label of each row of `coef_`;
- `feature_names_in_` and `n_features_in_`, which leave out the task column;
- `converged_`, and `status_`, the name of a `Status`;
- `get_support`, `get_feature_names_out` and `transform`, for the features that any task uses.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.special

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._autofit.autofit import autofit
from jaxmtfl._extras import needs_extra
from jaxmtfl._models.convex import dirty, l21, rmtfl
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._models.multistage import lasso, msmtfl, msmtfl_at
from jaxmtfl._models.refine import refine
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks

with needs_extra("sklearn"):
    import pandas as pd
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets

    from jaxmtfl._tables.estimator import TaskEstimator

__all__ = ["MTFLAutoRegressor", "MTFLClassifier", "MTFLRegressor"]

# Each model, and the penalty whose lambda_max its first parameter is measured by.
_MODELS: dict[str, tuple[Any, Any]] = {
    "msmtfl_at": (msmtfl_at, "l1"),
    "msmtfl": (msmtfl, "l1"),
    "lasso": (lasso, "l1"),
    "l21": (l21, "l21"),
    "rmtfl": (rmtfl, "l21"),
    "dirty": (dirty, "l1inf"),
}
_DEFAULT_SHARE = 0.05  # of lambda_max


class _Penalised(TaskEstimator):
    """An estimator of one model with given parameters."""

    def __init__(
        self,
        lam: float | None = None,
        *,
        model: str = "msmtfl_at",
        model_params: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        task_column: Any = None,
    ) -> None:
        self.lam = lam
        self.model = model
        self.model_params = model_params
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.task_column = task_column

    def _fit_model(self, tasks: Tasks, **loss: Any) -> Fit:
        one_of("model", self.model, _MODELS)
        model, penalty = _MODELS[self.model]
        options = {"fit_intercept": self.fit_intercept, "penalty_factor": self.penalty_factor}
        options |= {**loss, **(self.model_params or {})}
        self.lam_ = self.lam
        if self.lam is None:
            names = options.keys() & {"fit_intercept", "penalty_factor", "loss"}
            shaping = {name: options[name] for name in names}
            self.lam_ = _DEFAULT_SHARE * float(lambda_max(tasks, penalty=penalty, **shaping))
        return model(tasks, self.lam_, **options)


class MTFLRegressor(RegressorMixin, _Penalised):
    """Sparse multi-task regression with given parameters.

    Args:
        lam: The model's first parameter; by default 0.05 of `lambda_max`. `lam_` is the one used.
        model: `"msmtfl_at"`, `"msmtfl"`, `"lasso"`, `"l21"`, `"rmtfl"` or `"dirty"`.
        model_params: Its other arguments, such as `{"theta": 1.0}` or `{"tau_scale": 2.0}`.
        fit_intercept: Fit an intercept for each task.
        penalty_factor: As in the models, without an entry for the task column.
        task_column: The name or position of the column of X that gives each row's task.
        refine: Clean the support with `refine`.
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        model: str = "msmtfl_at",
        model_params: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        task_column: Any = None,
        refine: bool = False,
    ) -> None:
        super().__init__(
            lam,
            model=model,
            model_params=model_params,
            fit_intercept=fit_intercept,
            penalty_factor=penalty_factor,
            task_column=task_column,
        )
        self.refine = refine

    def predict(self, X: Any) -> np.ndarray:
        """Predictions in the layout of y."""
        return self._linear_response(X)

    def _fit_tasks(self, tasks: Tasks) -> Fit:
        fit = self._fit_model(tasks)
        return refine(tasks, fit) if self.refine else fit


class MTFLAutoRegressor(RegressorMixin, TaskEstimator):
    """Sparse multi-task regression by `autofit`, whose arguments it takes.

    Once fitted, `summary_` is the report in the table's own names, and `candidates_` has a dict
    for each `Candidate`, the chosen one first.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        task_column: Any = None,
        n_folds: int = 5,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.task_column = task_column
        self.n_folds = n_folds
        self.seed = seed
        self.progress = progress

    def predict(self, X: Any) -> np.ndarray:
        """Predictions in the layout of y."""
        return self._linear_response(X)

    def _fit_tasks(self, tasks: Tasks) -> Fit:
        options = self.get_params()
        del options["task_column"]
        fit = autofit(tasks, **options)
        self.candidates_ = list(map(asdict, fit.candidates))
        self.summary_ = fit.summary(getattr(self, "feature_names_in_", None), list(self.tasks_))
        return fit


class MTFLClassifier(ClassifierMixin, _Penalised):
    """Sparse multi-task logistic regression, with the arguments of `MTFLRegressor` but `refine`.

    A 2-D y and a long table hold two classes, which all tasks share. A 1-D y with more classes
    becomes one task for each class against the rest.
    """

    def decision_function(self, X: Any) -> np.ndarray:
        """Log-odds of `classes_[1]` in the layout of y, or a column for each of several classes."""
        scores = self._linear_response(X)
        return scores[:, 0] if self._layout == "binary" and scores.ndim == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest classes, in the layout of y."""
        scores = self.decision_function(X)
        places = scores.argmax(axis=1) if self._layout == "multiclass" else (scores > 0).astype(int)
        return self.classes_[places]

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each class; for a 2-D y, each task's probability of `classes_[1]`."""
        scores = self.decision_function(X)
        if self._layout == "multiclass":
            return scipy.special.softmax(scipy.special.log_expit(scores), axis=1)
        both = np.column_stack([-scores, scores]) if self._layout == "binary" else scores
        return scipy.special.expit(both)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.task_column is None
        tags.classifier_tags.multi_label = self.task_column is None
        return tags

    def _targets(self, y: Any) -> np.ndarray:
        y = np.asarray(y)
        y = y.ravel() if y.shape[1:] == (1,) else y
        known = ~pd.isna(y)
        labels = pd.Series(y[known]).infer_objects().to_numpy()
        check_classification_targets(labels)
        self.classes_, places = np.unique(labels, return_inverse=True)
        n_classes = len(self.classes_)
        if n_classes < 2 or (n_classes > 2 and (y.ndim > 1 or self.task_column is not None)):
            raise ValueError(
                f"y has {n_classes} class{'es' * (n_classes != 1)}, but must have two. More are "
                "taken only in a 1-D y without task_column."
            )
        self._layout = "multiclass" if n_classes > 2 else "binary" if y.ndim == 1 else "tasks"
        targets = np.full((*y.shape, n_classes), np.nan)
        targets[known] = np.eye(n_classes)[places]
        return targets if n_classes > 2 else targets[..., 1]

    def _oriented(self, coef: np.ndarray, intercept: np.ndarray, one_task: bool) -> tuple[Any, Any]:
        return coef, intercept

    def _fit_tasks(self, tasks: Tasks) -> Fit:
        if self._layout == "multiclass":
            self.tasks_ = self.classes_
        return self._fit_model(tasks, loss=losses.logistic)
