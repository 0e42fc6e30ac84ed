"""scikit-learn estimators. Needs the `sklearn` extra.

Each takes a shared X with one column of y a task, or, with `task_column`, a long table with one
row a sample. The columns of a pandas, polars or Arrow table are matched by name.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np

from jaxmtfl._arguments import one_of
from jaxmtfl._data.container import Tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import needs_extra
from jaxmtfl._models.convex import dirty, l21, rmtfl
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._models.multistage import lasso, msmtfl, msmtfl_at
from jaxmtfl._models.options import OF_LAMBDA_MAX
from jaxmtfl._models.refine import refine
from jaxmtfl._predictions.conformal import Calibration
from jaxmtfl._predictions.intervals import calibration_of, half_widths
from jaxmtfl._results.fit import Fit
from jaxmtfl._tuning.autofit.autofit import autofit
from jaxmtfl._tuning.autofit.structures import selects_features

with needs_extra("sklearn"):
    from jaxmtfl._data.tables.long import LongRows
    from jaxmtfl._sklearn.estimator import TaskEstimator
    from jaxmtfl._sklearn.targets import TaskClassifier, TaskRegressor

__all__ = ["MTFLAutoClassifier", "MTFLAutoRegressor", "MTFLClassifier", "MTFLRegressor"]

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
_HELP = """
Args:
    task_column: The name or position of the column of X that gives each row's task. Without it,
        each column of y is a task on all of X.
    covariates: The names or positions of the columns of X to adjust for. They are never
        penalised, have their weights in `coef_`, and do not count as selected.
    penalty_factor: As in the models, without entries for the task column and the covariates.
    loss: For a regressor `"squared"`, which is the default, `"huber"`, `"poisson"`, or a function.
        For a classifier `"logistic"`, which is the default, or `"multinomial"`.
    missing: The value that marks a gap in a feature, such as `np.nan`, as in `make_tasks`.
    unseen_tasks: What a row gets whose task was not fitted: an `"error"`, or with `"prior"` the
        prediction of `learn_prior` for a task with no rows.

Attributes:
    coef_: `(m, d)` the weights. A regressor drops the first axis for a 1-D y.
    intercept_: `(m,)` the intercepts.
    tasks_: The label of each row of `coef_`.
    feature_names_in_: The names of the `n_features_in_` columns of `coef_`. They leave out the task
        column, and have the indicators of a text or categorical column in its place.
    converged_: Whether the optimum was reached.
    status_: The name of the fit's `Status`.

Notes:
    `get_support`, `get_feature_names_out` and `transform` give the features that any task uses.
"""


class _Penalised(TaskEstimator):
    """An estimator of one model with given parameters."""

    penalty = "l1"  # by which `SelectFromModel` knows to keep the nonzero weights
    standardize = False  # for pickles that predate it

    def __init__(
        self,
        lam: float | None = None,
        *,
        model: str = "msmtfl_at",
        model_params: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        task_column: Any = None,
        covariates: Any = None,
        loss: Any = None,
        missing: float | None = None,
        standardize: bool = False,
        unseen_tasks: str = "error",
    ) -> None:
        self.lam = lam
        self.model = model
        self.model_params = model_params
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.task_column = task_column
        self.covariates = covariates
        self.loss = loss
        self.missing = missing
        self.standardize = standardize
        self.unseen_tasks = unseen_tasks

    def _fit_tasks(self, tasks: Tasks, loss: Any, **_: Any) -> Fit:
        one_of("model", self.model, _MODELS)
        model, penalty = _MODELS[self.model]
        options = {"fit_intercept": self.fit_intercept, "penalty_factor": self.penalty_factor}
        options |= {"standardize": self.standardize, **(self.model_params or {}), "loss": loss}
        self.lam_ = self.lam
        if self.lam is None:
            shaping = {name: options[name] for name in options.keys() & OF_LAMBDA_MAX}
            self.lam_ = _DEFAULT_SHARE * float(lambda_max(tasks, penalty=penalty, **shaping))
        return model(tasks, self.lam_, **options)


@documented(lasso, _HELP)
class MTFLRegressor(TaskRegressor, _Penalised):
    """Sparse multi-task regression with given parameters.

    Args:
        lam: The model's first parameter; by default 0.05 of `lambda_max`. `lam_` is the one used.
        model: `"msmtfl_at"`, `"msmtfl"`, `"lasso"`, `"l21"`, `"rmtfl"` or `"dirty"`.
        model_params: Its other arguments, such as `{"theta": 1.0}`, `{"bounds": (0, None)}` or
            `{"feature_groups": labels}`. They have no entries for the task column or covariates.
        refine: Clean the support with `refine`.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(50, 4))
        >>> MTFLRegressor().fit(X, X[:, [1]] * [2, 3]).get_support().tolist()
        [False, True, False, False]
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
        covariates: Any = None,
        loss: Any = None,
        missing: float | None = None,
        standardize: bool = False,
        refine: bool = False,
        unseen_tasks: str = "error",
    ) -> None:
        super().__init__(
            lam,
            model=model,
            model_params=model_params,
            fit_intercept=fit_intercept,
            penalty_factor=penalty_factor,
            task_column=task_column,
            covariates=covariates,
            loss=loss,
            missing=missing,
            standardize=standardize,
            unseen_tasks=unseen_tasks,
        )
        self.refine = refine

    def _fit_tasks(self, tasks: Tasks, loss: Any, **_: Any) -> Fit:
        fit = super()._fit_tasks(tasks, loss)
        return refine(tasks, fit) if self.refine else fit


@documented(MTFLRegressor, _HELP)
class MTFLClassifier(TaskClassifier, _Penalised):
    """Sparse multi-task logistic regression with given parameters.

    A 2-D y and a long table hold two classes, which all tasks share. A 1-D y with more classes
    becomes one task for each class: against the rest, or all together with `loss="multinomial"`.
    For a 2-D y of 0 and 1, `classes_` numbers the columns, as in scikit-learn's multilabel
    estimators; otherwise it holds the labels.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(50, 4))
        >>> MTFLClassifier().fit(X, X[:, 1] > 0).predict([[0, 2, 0, 0]]).tolist()
        [True]
    """


class _Automatic(TaskEstimator):
    """An estimator that tunes itself."""

    # Groups that are routed to an outer splitter hold for the inner folds too.
    __metadata_request__fit: ClassVar = {"groups": True}
    # For pickles that predate them.
    blend = sparse = False
    _calibration: tuple[np.ndarray, ...] = ()

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        penalty_factor: Any = None,
        task_column: Any = None,
        covariates: Any = None,
        loss: Any = None,
        missing: float | None = None,
        sparse: bool = False,
        blend: bool = False,
        n_folds: int = 5,
        seed: int = 0,
        progress: bool | None = None,
        unseen_tasks: str = "error",
    ) -> None:
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.task_column = task_column
        self.covariates = covariates
        self.loss = loss
        self.missing = missing
        self.sparse = sparse
        self.blend = blend
        self.n_folds = n_folds
        self.seed = seed
        self.progress = progress
        self.unseen_tasks = unseen_tasks

    @property
    def penalty(self) -> str:
        """For `SelectFromModel`: `"l1"` if the fit selects features, and else `"l2"`."""
        return "l1" if self.sparse or selects_features(self.candidates_[0]["structure"]) else "l2"

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        times: Any = None,
        folds: Any = None,
    ) -> Self:
        """Tune and fit. `groups`, `times` and `folds` are `autofit`'s, with one value a row of X.

        NaN in y marks a missing label. float32 X is fitted in float32, and any other in float64.
        """
        return self._fit(X, y, sample_weight, groups=groups, times=times, folds=folds)

    def _fit_tasks(self, tasks: Tasks, loss: Any, **study: Any) -> Fit:
        options = self.get_params() | {"loss": loss}
        del (
            options["task_column"],
            options["covariates"],
            options["missing"],
            options["unseen_tasks"],
        )
        fit = autofit(tasks, **options, **study)
        has_residuals = fit._held_out is not None and fit.null_error is not None
        self._calibration = (
            tuple(map(np.array, calibration_of(fit, tasks))) if has_residuals else ()
        )
        return fit

    def _keep(self, fit: Any, rows: LongRows | None, one_task: bool) -> None:
        super()._keep(fit, rows, one_task)
        self.candidates_ = list(map(asdict, fit.candidates))
        self.summary_ = fit.summary(fit._names.features, fit._names.tasks)
        held_out = fit.out_of_fold if rows is None else rows.in_table_order(fit.out_of_fold)
        held_out = self._expected(held_out) if isinstance(self, TaskRegressor) else held_out
        self.out_of_fold_ = held_out[:, 0] if one_task else held_out


@documented(autofit, _HELP)
class MTFLAutoRegressor(TaskRegressor, _Automatic):
    """Sparse multi-task regression, with the model and its parameters chosen by `autofit`.

    Once fitted, `summary_` is the report in the table's own names, `candidates_` has a dict for
    each `Candidate`, the chosen one first, and `out_of_fold_` has the held-out predictions in the
    layout of y.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(50, 4))
        >>> MTFLAutoRegressor().fit(X, X[:, [1]] * [2, 3]).coef_.shape
        (2, 4)
    """

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of `jaxmtfl.predict_interval`, each laid out like `predict`."""
        linear, numbers = self._linear_by_task(X)
        if not self._calibration:
            raise ValueError(
                "Intervals need the squared or the Huber loss, and rows to hold out. If this "
                "estimator had both, it is from an earlier release: fit it again."
            )
        if numbers is not None and (numbers < 0).any():
            raise ValueError("An unseen task has no interval. Give transfer a few of its rows.")
        widths = half_widths(Calibration(*self._calibration), coverage)
        widths = widths if numbers is None else widths[numbers]
        return linear - widths, linear + widths


@documented(autofit, _HELP)
class MTFLAutoClassifier(TaskClassifier, _Automatic):
    """Sparse multi-task logistic regression, tuned by `autofit`.

    It has the attributes of `MTFLAutoRegressor`, and takes the y of `MTFLClassifier`.
    `out_of_fold_` holds log-odds, laid out like `decision_function`.

    Examples:
        >>> classifier = MTFLAutoClassifier(task_column="clinic", sparse=True)
    """
