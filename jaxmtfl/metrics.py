"""Measures of an estimate. Each takes the truth first, and works under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import one_of
from jaxmtfl._assessment.concordance import survival_pairs
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import evaluate, is_traced, using_numpy
from jaxmtfl._data.input_arrays import floating_dtype, read_array, read_columns, read_task_names
from jaxmtfl._data.name_match import in_order, warn_of_row_order
from jaxmtfl._data.rounding import keeping_order
from jaxmtfl._data.tables.frames import is_dict
from jaxmtfl._docstrings import documented

__all__ = [
    "amse",
    "concordance",
    "l21_error",
    "mse",
    "mse_over_variance",
    "nmse",
    "support_precision",
    "support_recall",
]

_HELP = """
Args:
    true_weights: W, the true `(d, m)` weights.
    weights: Ŵ, the estimated ones.
    by: Count `"rows"`, which are features, or single `"entries"`.
    y: The targets, in any layout of `make_tasks`. All tasks are pooled, and NaN is left out.
    predicted: ŷ, the predictions, in the same layout.

Returns:
    One number.
"""


@documented(_HELP)
def l21_error(true_weights: ArrayLike, weights: ArrayLike) -> Array:
    """`‖Ŵ - W‖₂,₁`, the sum of the ℓ2 norms of the difference's rows.

    Examples:
        >>> float(l21_error([[3.0, 4.0]], [[0.0, 0.0]]))
        5.0
    """

    def error(truth: Array, estimate: Array) -> Array:
        squares = ((estimate - truth) ** 2).sum(axis=-1)
        zero = squares == 0  # where the root has no derivative
        return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, squares))).sum()

    return evaluate(error, *_matched(true_weights, weights))


@documented(_HELP)
def support_precision(true_weights: ArrayLike, weights: ArrayLike, by: str = "rows") -> Array:
    """The share of the selected features that are true; 1 if none is selected.

    Examples:
        >>> float(support_precision([[1.0], [0.0]], [[0.9], [0.1]]))
        0.5
    """
    one_of("by", by, ("rows", "entries"))

    def share(truth: Array, estimate: Array) -> Array:
        true, selected = truth != 0, estimate != 0
        if by == "rows":
            true, selected = true.any(axis=1), selected.any(axis=1)
        hits, total = (true & selected).sum(dtype=truth.dtype), selected.sum(dtype=truth.dtype)
        return xp.where(total > 0, hits / xp.maximum(total, 1), 1)

    return evaluate(share, *_matched(true_weights, weights))


@documented(_HELP)
def support_recall(true_weights: ArrayLike, weights: ArrayLike, by: str = "rows") -> Array:
    """The share of the true features that are selected; 1 if none is true.

    Examples:
        >>> float(support_recall([[1.0], [2.0]], [[0.9], [0.0]]))
        0.5
    """
    return support_precision(weights, true_weights, by)


@documented(_HELP)
def mse(y: Any, predicted: Any) -> Array:
    """The mean squared error, `mean((ŷ - y)²)`.

    Examples:
        >>> float(mse(np.array([0.0, 4.0]), np.array([1.0, 3.0])))
        1.0
    """
    return _pooled(lambda y, p, mean: mean((p - y) ** 2), y, predicted)


@documented(_HELP)
def mse_over_variance(y: Any, predicted: Any) -> Array:
    """The mean squared error over the variance of all targets, which is `1 - R²`.

    Examples:
        >>> float(mse_over_variance(np.array([0.0, 4.0]), np.array([1.0, 3.0])))
        0.25
    """
    return _pooled(lambda y, p, mean: mean((p - y) ** 2) / mean((y - mean(y)) ** 2), y, predicted)


@documented(_HELP)
def nmse(y: Any, predicted: Any) -> Array:
    """`n ‖ŷ - y‖² / (‖ŷ‖₁ ‖y‖₁)`, as the paper prints it.

    Examples:
        >>> float(nmse(np.array([0.0, 4.0]), np.array([1.0, 3.0])))
        0.25
    """
    return _pooled(
        lambda y, p, mean: mean((p - y) ** 2) / (mean(abs(p)) * mean(abs(y))), y, predicted
    )


@documented(_HELP)
def amse(y: Any, predicted: Any) -> Array:
    """`‖ŷ - y‖ / ‖y‖`, as the paper prints it.

    Examples:
        >>> float(amse(np.array([0.0, 4.0]), np.array([0.0, 2.0])))
        0.5
    """
    return _pooled(lambda y, p, mean: (mean((p - y) ** 2) / mean(y**2)) ** 0.5, y, predicted)


@documented(_HELP)
def concordance(time: Any, event: Any, risk: Any) -> Array:
    """Harrell's C: the share of the comparable pairs whose earlier event has the higher risk.

    An event is comparable with every later time of its own task, and with one that is censored at
    the same time. Equal risks count a half. The pairs of all tasks are pooled, and without any the
    result is NaN.

    Args:
        time: The survival times: a vector, or a list or dict with one for each task.
        event: 1 for an event and 0 for a censored time, laid out likewise.
        risk: The predictions of a Cox model, laid out likewise.

    Examples:
        >>> float(concordance([1, 2, 3, 4], [1, 0, 1, 1], [3.0, 0.0, 1.0, 2.0]))
        0.75
    """
    tasks = list(time) if is_dict(time) else None
    sides = [in_order("Each argument", v, tasks) if is_dict(v) else v for v in (time, event, risk)]
    if not all(isinstance(side, list | tuple) and side and np.ndim(side[0]) for side in sides):
        sides = [[side] for side in sides]
    _require_equal_shapes([len(sides[0])] * 3, list(map(len, sides)))
    triples = [_read_survival(*own) for own in zip(*sides, strict=True)]

    def share(triples: list[Any]) -> Array:
        pairs = [
            survival_pairs(t, event, risk, xp.ones_like(t)[None]) for t, event, risk in triples
        ]
        concordant, comparable = xp.hstack(pairs).sum(axis=1)
        return concordant / comparable

    return evaluate(share, triples)


def _read_survival(*arguments: Any) -> tuple[Array, Array, Array]:
    warn_of_row_order(**dict(zip(("time", "event", "risk"), arguments, strict=True)))
    arrays = [read_array("Each argument", values) for values in arguments]
    time, event, risk = (values[:, 0] if values.shape[1:] == (1,) else values for values in arrays)
    if time.ndim != 1 or not time.shape == event.shape == risk.shape:
        raise ValueError(
            f"time, event and risk have the shapes {time.shape}, {event.shape} and {risk.shape}, "
            "but must be vectors of one length. For several tasks, give lists of them."
        )
    if not is_traced((time, event)) and not np.isin(event[~np.isnan(time)], (0, 1)).all():
        raise ValueError("event must be 1 for an event, and 0 for a censored time.")
    dtype = floating_dtype(time, risk)
    time, risk = keeping_order(time, dtype), keeping_order(risk, dtype)
    return time.astype(dtype), event.astype(dtype) == 1, risk.astype(dtype)


def _pooled(formula: Callable[..., Array], y: Any, predicted: Any) -> Array:
    """`formula(y, predicted, mean)`, where `mean` averages over the labelled samples."""
    tasks = list(y) if is_dict(y) else None
    y, predicted = (
        in_order("The estimate", side, tasks) if is_dict(side) else side for side in (y, predicted)
    )
    if isinstance(y, list | tuple) and isinstance(predicted, list | tuple):
        for truth, estimate in zip(y, predicted, strict=False):
            warn_of_row_order(y=truth, predicted=estimate)
        sides = [[read_array("each task", task) for task in side] for side in (y, predicted)]
        _require_equal_shapes(*([task.shape for task in side] for side in sides))
        with using_numpy(sides):
            y, predicted = (xp.concatenate([task.ravel() for task in side]) for side in sides)

    def measure(y: Array, predicted: Array) -> Array:
        labelled = ~xp.isnan(y)

        def mean(values: Array) -> Array:
            return xp.where(labelled, values, 0).sum() / labelled.sum(dtype=y.dtype)

        return formula(xp.where(labelled, y, 0), predicted, mean)

    return evaluate(measure, *_matched(y, predicted))


def _matched(truth: Any, estimate: Any) -> tuple[Array, Array]:
    warn_of_row_order(truth=truth, estimate=estimate)
    estimate = read_columns("the estimate", estimate, read_task_names(truth, "shared"))
    truth = read_array("the truth", truth)
    _require_equal_shapes(truth.shape, estimate.shape)
    dtype = floating_dtype(truth, estimate)
    return truth.astype(dtype), estimate.astype(dtype)


def _require_equal_shapes(truth: Any, estimate: Any) -> None:
    if truth != estimate:
        raise ValueError(f"The truth has shape {truth}, but the estimate {estimate}.")
