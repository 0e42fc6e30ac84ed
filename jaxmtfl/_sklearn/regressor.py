"""What the regressors share."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from jaxmtfl import losses
from jaxmtfl._arguments import one_of
from jaxmtfl._data.input_arrays import read_columns
from jaxmtfl._data.tables.long import LongRows
from jaxmtfl._sklearn.estimator import TaskEstimator
from jaxmtfl._sklearn.input_reader import paired


class TaskRegressor(RegressorMixin, TaskEstimator):
    """Real targets."""

    def predict(self, X: Any) -> np.ndarray:
        """Predictions in the layout of y: with the Poisson loss, the expected counts."""
        linear = self._linear_response(X)
        return np.exp(linear) if self._fitted_loss == "poisson" else linear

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
        if wanted in ("cox", losses.cox):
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
