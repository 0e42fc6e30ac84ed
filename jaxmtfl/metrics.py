"""Measures of an estimate. Each takes the truth first, and works under `jit` and `vmap`.

Targets and predictions may have any of y's layouts. They are pooled over all tasks, and
samples whose target is NaN are left out.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import is_traced, one_of
from jaxmtfl._tasks.reading import floating_dtype, read_array
from jaxmtfl.penalties import l21

__all__ = [
    "amse",
    "l21_error",
    "mse",
    "mse_over_variance",
    "nmse",
    "support_precision",
    "support_recall",
]


def l21_error(true_weights: ArrayLike, weights: ArrayLike) -> Array:
    """`‖Ŵ - W‖₂,₁`, the sum of the ℓ2 norms of the difference's rows."""
    truth, estimate = _matched(true_weights, weights)
    return l21(estimate - truth, 1.0)


def support_precision(true_weights: ArrayLike, weights: ArrayLike, by: str = "rows") -> Array:
    """The share of the selected `"rows"` or `"entries"` that are true; 1 if none is selected."""
    one_of("by", by, ("rows", "entries"))
    truth, estimate = _matched(true_weights, weights)
    true, selected = truth != 0, estimate != 0
    if by == "rows":
        true, selected = true.any(axis=1), selected.any(axis=1)
    hits, total = (true & selected).sum(dtype=truth.dtype), selected.sum(dtype=truth.dtype)
    return jnp.where(total > 0, hits / jnp.maximum(total, 1), 1)


def support_recall(true_weights: ArrayLike, weights: ArrayLike, by: str = "rows") -> Array:
    """The share of the true `"rows"` or `"entries"` that are selected; 1 if none is true."""
    return support_precision(weights, true_weights, by)


def mse(y: Any, predicted: Any) -> Array:
    """The mean squared error."""
    y, predicted = _pooled(y, predicted)
    return jnp.square(predicted - jnp.nan_to_num(y)).mean(where=~jnp.isnan(y))


def mse_over_variance(y: Any, predicted: Any) -> Array:
    """The mean squared error over the variance of all targets, which is `1 - R²`."""
    y, predicted = _pooled(y, predicted)
    return mse(y, predicted) / jnp.nanvar(y)


def nmse(y: Any, predicted: Any) -> Array:
    """`n ‖ŷ - y‖² / (‖ŷ‖₁ ‖y‖₁)`, as the paper prints it."""
    y, predicted = _pooled(y, predicted)
    mean_size = jnp.abs(predicted).mean(where=~jnp.isnan(y))
    return mse(y, predicted) / (mean_size * jnp.nanmean(jnp.abs(y)))


def amse(y: Any, predicted: Any) -> Array:
    """`‖ŷ - y‖ / ‖y‖`, as the paper prints it."""
    y, predicted = _pooled(y, predicted)
    return jnp.sqrt(mse(y, predicted) / jnp.nanmean(jnp.square(y)))


def _matched(truth: Any, estimate: Any) -> tuple[Array, Array]:
    truth, estimate = read_array("the truth", truth), read_array("the estimate", estimate)
    _require_equal_shapes(truth.shape, estimate.shape)
    dtype = floating_dtype(truth, estimate)
    return jnp.asarray(truth, dtype), jnp.asarray(estimate, dtype)


def _pooled(y: Any, predicted: Any) -> tuple[Array, Array]:
    if isinstance(y, list | tuple) and isinstance(predicted, list | tuple):
        _require_equal_shapes(list(map(np.shape, y)), list(map(np.shape, predicted)))
        xp: Any = jnp if is_traced((y, predicted)) else np
        y, predicted = (xp.concatenate(list(map(xp.ravel, side))) for side in (y, predicted))
    return _matched(y, predicted)


def _require_equal_shapes(truth: Any, estimate: Any) -> None:
    if truth != estimate:
        raise ValueError(f"The truth has shape {truth}, but the estimate {estimate}.")
