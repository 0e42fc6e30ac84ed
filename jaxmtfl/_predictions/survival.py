"""Survival curves of a Cox fit: `S(t | x) = exp(-H(t) exp p)`.

p is the row's linear predictor, and H its task's cumulative baseline hazard. Both can be far out of
range for features that are far from 0, so they meet as logarithms.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._arguments import nonnegative
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import (
    dispatched,
    is_traced,
    on_host,
    using_numpy,
)
from jaxmtfl._data.container import Bucket, Tasks, has_events, require_tasks, without_features
from jaxmtfl._data.rounding import are_crowded
from jaxmtfl._data.samples import flat
from jaxmtfl._docstrings import documented
from jaxmtfl._numerics import highest_precision
from jaxmtfl._objective.datafits.cox import Cox
from jaxmtfl._predictions.predict import NewRows, loss_of, predict, require_fit
from jaxmtfl._results.cross_validation import CrossValidation
from jaxmtfl._results.fit import Fit

_LARGEST_LOG_HAZARD = 7  # S is 0 beyond it, and its derivative stays finite


@documented(predict)
@highest_precision
def predict_survival(
    fit: Fit | CrossValidation,
    tasks: Tasks,
    X: Any,
    times: Any,
    *,
    offset: Any = None,
    covariates: Any = None,
) -> Any:
    """The probability that each row has had no event up to and including each time.

    Each task has its own baseline hazard, by Breslow's estimate. A curve is 1 before its task's
    first event. It stays flat after the last one, also beyond the task's last time, where the data
    say nothing and it is too high. It works under `jit` and `vmap`.

    Args:
        fit: From any model, `cross_validate` or `autofit`, with `losses.cox`.
        tasks: The tasks that it was fitted on.
        times: A vector of times in any order, or one time.

    Returns:
        The layout that y would have beside X, with a last axis over a vector of times.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[[0], [1], [0]]], [[10, 20, 30]], event=[[1, 1, 0]])
        >>> fit = mtfl.lasso(tasks, 1.0, loss=mtfl.losses.cox)
        >>> print(mtfl.predict_survival(fit, tasks, [[[1]]], [5, 10, 25])[0].round(2))
        [[1.   0.72 0.43]]
    """
    baseline = log_baseline(fit, tasks, times)
    rows = NewRows.of(require_fit(fit), X, offset, covariates, in_float64=True)
    pairs = zip(rows.linear(), rows.tasks._packing.split(baseline[rows.places]), strict=True)
    return rows.laid_out([survival(linear, own[:, :, None], tasks.dtype) for linear, own in pairs])


def log_baseline(result: Fit | CrossValidation, tasks: Tasks, times: Any) -> Any:
    """`(m, *times.shape)` log H, in the order of the fit's tasks."""
    fit = require_fit(result)
    require_tasks(tasks)
    # An older file has no loss, but only Cox's can have been fitted to tasks with events.
    if loss_of(fit) not in ("cox", "") or not has_events(tasks):
        raise ValueError(
            "predict_survival needs a fit with loss=losses.cox, and the tasks that it was fitted "
            "on, from make_tasks(X, time, event=...)."
        )
    rows = NewRows.of(fit, tasks, name="tasks", in_float64=True)
    if tasks.n_tasks != fit.weights.shape[1]:
        raise ValueError("tasks lacks some of the fit's tasks. Give those that it was fitted on.")
    # Rounded like the tasks' own times, so that an event at one of these times counts.
    times = nonnegative("times", times, tasks.dtype, shape=None, allow_infinite=True)
    if times.ndim > 1:
        raise ValueError(f"times has shape {times.shape}, but must be one vector for all rows.")
    _require_clear_times(tasks)
    return _log_baseline(without_features(tasks), rows.linear(), times)[np.argsort(rows.places)]


def survival(linear: Any, log_baseline: Any, dtype: Any) -> Any:
    """S, from predictors and their tasks' log H, which may have a further axis over the times."""
    with using_numpy(linear, log_baseline):
        if not on_host():
            linear, log_baseline = (xp.asarray(own, dtype) for own in (linear, log_baseline))
        linear = linear[..., None] if log_baseline.ndim > linear.ndim else linear
        log_hazard = xp.minimum(linear + log_baseline, _LARGEST_LOG_HAZARD)
        return xp.exp(-xp.exp(log_hazard)).astype(dtype)


@dispatched
def _log_baseline(tasks: Tasks, fitted: Sequence[Array], times: Array) -> Array:
    def of_bucket(bucket: Bucket, linear: Array) -> Array:
        weight, event = (
            xp.asarray(a, linear.dtype) for a in (bucket.labelled_weight, bucket.event)
        )
        targets = Cox().targets(xp.nan_to_num(bucket.y), weight, None, event)
        return Cox().log_cumulative_hazard(linear, targets, times.ravel())

    found = tasks._packing.join(list(map(of_bucket, tasks._buckets, fitted)))
    return xp.where(xp.isnan(times)[None], np.nan, found.reshape(len(found), *times.shape))


def _require_clear_times(tasks: Tasks) -> None:
    times = [bucket.y for bucket in tasks._buckets]
    if is_traced(times):
        return
    times = flat(map(np.asarray, times))
    if are_crowded(times[times > 0]):
        raise ValueError(
            f"The survival times lie too close together for {tasks.dtype} to hold them. Count them "
            "from the start of the follow-up, or use float64."
        )
