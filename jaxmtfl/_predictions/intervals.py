"""Prediction intervals around a tuned fit."""

import numbers
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmtfl._arguments import fraction, nonnegative
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import is_traced, on_host, to_host, using_numpy
from jaxmtfl._data.container import Tasks, require_tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._numerics import highest_precision
from jaxmtfl._predictions.conformal import Calibration, calibrate
from jaxmtfl._predictions.predict import (
    UNKNOWN_LOSS,
    NewRows,
    loss_of,
    predict,
    require_fit,
    task_places,
)
from jaxmtfl._predictions.residuals import Residuals
from jaxmtfl._results.prior import TransferFit

_INSTEAD = {
    "": f"The fit {UNKNOWN_LOSS}.",
    "custom": "Fit again with losses.squared or losses.huber.",
    "cox": "For survival times, call predict_survival.",
}


class _NormalErrors(NamedTuple):
    """Normal residuals, whose log standard deviation has the mean μ and the variance τ²."""

    mean: Any  # (m,)
    variance: Any

    def half_widths(self, coverage: Any) -> Any:
        """About `z exp(μ + τ² (z² - 1) / 2)` for the normal quantile z, and linear in a large τ."""
        quantile = NormalDist().inv_cdf if on_host() else jax.scipy.special.ndtri
        z = quantile((1 + coverage) / 2)
        widening = self.variance * (z**2 - 1) / (1 + xp.sqrt(1 + self.variance * z**2))
        return z * xp.exp(self.mean + widening)


@documented(predict)
@highest_precision
def predict_interval(
    fit: Any,
    tasks: Tasks,
    X: Any,
    coverage: float = 0.9,
    *,
    offset: Any = None,
    covariates: Any = None,
) -> tuple[Any, Any]:
    """An interval around each prediction, which holds the targets of a given share of new rows.

    The widths come from the residuals of the rows that the folds held out, so they are for new
    groups if the folds had `groups`. Each task has one width for all rows. The share is
    approximate, and a mean over rows like those of `tasks`. It works under `jit` and `vmap`.

    Args:
        fit: From `cross_validate` or `autofit`, with the squared or the Huber loss. Or from
            `transfer`, whose widths come from its posterior.
        tasks: The tasks that it was fitted on.
        coverage: That share, between 0 and 1.

    Returns:
        The lower and the upper ends, each laid out like the result of `predict`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> lower, upper = mtfl.predict_interval(mtfl.autofit(tasks), tasks, tasks.X)
        >>> lower.shape, bool((lower < upper).all())
        ((4, 30), True)
    """
    calibration = calibration_of(fit, tasks)
    rows = NewRows.of(require_fit(fit), X, offset, covariates)
    widths = half_widths(calibration, coverage)[rows.places].astype(rows.weights.dtype)
    pairs = list(zip(rows.linear(), rows.tasks._packing.split(widths[:, None]), strict=True))
    lower, upper = (rows.laid_out([p + sign * own for p, own in pairs]) for sign in (-1, 1))
    return lower, upper


def half_widths(calibration: Calibration | _NormalErrors, coverage: Any) -> Any:
    """`(m,)`, for a user's `coverage`."""
    if not is_traced(coverage):
        is_array = not isinstance(coverage, numbers.Real) and getattr(coverage, "shape", 1) == ()
        coverage = fraction("coverage", float(coverage) if is_array else coverage)
    coverage = nonnegative("coverage", coverage, calibration[0].dtype, at_most=1)
    with using_numpy(calibration, coverage):
        return calibration.half_widths(coverage)


def calibration_of(result: Any, tasks: Tasks) -> Calibration | _NormalErrors:
    """That of a tuned result, once it is clear that these are its tasks."""
    loss = loss_of(require_fit(result))
    if loss not in ("squared", "huber"):
        instead = _INSTEAD.get(loss, 'For classes and counts, give predict scale="response".')
        raise ValueError(f"Intervals are for the squared and the Huber loss. {instead}")
    if isinstance(result, TransferFit):
        require_tasks(tasks)
        if not np.array_equal(task_places(result, tasks), range(result.weights.shape[-1])):
            raise ValueError("Give the new tasks that transfer was given, in the same order.")
        return _NormalErrors(*to_host(result._log_error))
    return calibrate(Residuals.of_result(getattr(result, "_tuned", None) or result, tasks))
