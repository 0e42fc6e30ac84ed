"""scikit-learn's own checks of the estimators, on a shared design and on a long table."""

import os

import numpy as np
import pytest
import scipy.sparse
import sklearn
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

from jaxmtfl.sklearn import MTFLAutoClassifier, MTFLAutoRegressor, MTFLClassifier, MTFLRegressor


class WithTasks:
    """The checks' X has no task column, so it gains one as it is read: a large first feature."""

    def _read(self, X, y="no_validation", fitting=False):
        cells = X.toarray() if scipy.sparse.issparse(X) else np.asarray(X)
        if cells.ndim != 2 or not cells.size or cells.dtype.kind == "c":
            return super()._read(X, y, fitting)
        if fitting:
            self._has_two_tasks = len(cells) >= 40  # fewer rows may leave a task without weight
        is_large = (cells[:, 0].astype(float) > 0.5) & getattr(self, "_has_two_tasks", False)
        if hasattr(X, "columns"):
            return super()._read(X.assign(task=is_large), y, fitting)
        return super()._read(np.column_stack([cells, is_large.astype(cells.dtype)]), y, fitting)


class LongRegressor(WithTasks, MTFLRegressor):
    pass


class LongClassifier(WithTasks, MTFLClassifier):
    pass


@parametrize_with_checks(
    [
        MTFLRegressor(),
        MTFLClassifier(),
        LongRegressor(task_column=-1),
        LongClassifier(task_column=-1),
    ]
)
def test_estimator(estimator, check):
    is_binary = isinstance(estimator, LongClassifier)
    if is_binary and "weight_equiv" in check.func.__name__ and sklearn.__version__[:4] == "1.6.":
        pytest.skip("this scikit-learn codes two classes by the first row, which it then drops")
    check(estimator)


# The other checks try the reading and predicting that these estimators share with those above.
ABOUT_TUNING = ("weight_equivalence_on_dense", "1sample", "1feature", "one_label", "pickle", "init")
AUTOMATIC_CHECKS = [
    pytest.param(estimator, check, id=f"{type(estimator).__name__}-{check.func.__name__}")
    for automatic in (MTFLAutoRegressor(n_folds=3), MTFLAutoClassifier(n_folds=2))
    for estimator, check in estimator_checks_generator(automatic)
    if "JAXMTFL_ALL_CHECKS" in os.environ  # which takes four minutes
    or any(part in check.func.__name__ for part in ABOUT_TUNING)
]


@pytest.mark.parametrize(("estimator", "check"), AUTOMATIC_CHECKS)
def test_automatic_estimator(estimator, check):
    check(estimator)
