"""scikit-learn's own checks of the estimators, on a shared design and on a long table."""

import numpy as np
import scipy.sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxmtfl.sklearn import MTFLAutoRegressor, MTFLClassifier, MTFLRegressor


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
        MTFLAutoRegressor(n_folds=3),
        LongRegressor(task_column=-1),
        LongClassifier(task_column=-1),
    ]
)
def test_estimator(estimator, check):
    check(estimator)
