"""Prediction intervals around a tuned fit."""

import numbers
from typing import Any

from jaxmtfl._arguments import fraction, nonnegative
from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.container import Tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._numerics import highest_precision
from jaxmtfl._predictions.conformal import Calibration, calibrate
from jaxmtfl._predictions.predict import UNKNOWN_LOSS, NewRows, loss_of, predict, require_fit
from jaxmtfl._predictions.residuals import Residuals

_INSTEAD = {
    "": f"The fit {UNKNOWN_LOSS}.",
    "custom": "Fit again with losses.squared or losses.huber.",
    "cox": "For survival times, call predict_survival.",
}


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
        fit: From `cross_validate` or `autofit`, with the squared or the Huber loss.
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


def half_widths(calibration: Calibration, coverage: Any) -> Any:
    """`(m,)`, for a user's `coverage`."""
    if not is_traced(coverage):
        is_array = not isinstance(coverage, numbers.Real) and getattr(coverage, "shape", 1) == ()
        coverage = fraction("coverage", float(coverage) if is_array else coverage)
    coverage = nonnegative("coverage", coverage, calibration.scale.dtype, at_most=1)
    with using_numpy(calibration, coverage):
        return calibration.half_widths(coverage)


def calibration_of(result: Any, tasks: Tasks) -> Calibration:
    """That of a tuned result, once it is clear that these are its tasks."""
    loss = loss_of(require_fit(result))
    if loss not in ("squared", "huber"):
        instead = _INSTEAD.get(loss, 'For classes and counts, give predict scale="response".')
        raise ValueError(f"Intervals are for the squared and the Huber loss. {instead}")
    return calibrate(Residuals.of_result(getattr(result, "_tuned", None) or result, tasks))
