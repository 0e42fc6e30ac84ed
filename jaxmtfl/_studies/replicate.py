"""What is kept of one fit: its status and its metrics."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import using_jax
from jaxmtfl._data.container import Tasks
from jaxmtfl._results.cross_validation import held_fit

_BY_STAGE = "weights", "intercept", "covariate_weights"


def tasks_of(data: Any) -> Any:
    """The tasks that a draw begins with, or else the whole draw."""
    has_tasks = isinstance(data, tuple | list) and len(data) > 0 and isinstance(data[0], Tasks)
    return data[0] if has_tasks else data


def measure(
    result: Any, data: Any, metrics: Sequence[Callable[..., Any]], by_stage: bool
) -> tuple[Any, list[Any]]:
    """The status, and each metric's value. After those come the sizes of y and of the weights."""
    fit = held_fit(result)

    def of_stage(fields: dict[str, Any]) -> list[Any]:
        with using_jax():
            own = replace(fit, **jax.tree.map(xp.asarray, fields)) if by_stage else fit
            values = [metric(own, data) for metric in metrics]
        return [*map(_as_numbers, values), _size(tasks_of(data)), _size(own)]

    if not by_stage:
        return _status(fit), of_stage({})
    if getattr(getattr(fit, "history", None), "weights", None) is None:
        raise ValueError("by_stage=True needs a model that passes keep_weights on to its fit.")
    return _status(fit), each(of_stage, {name: getattr(fit.history, name) for name in _BY_STAGE})


def _status(fit: Any) -> Any:
    """A peer's result has none, and has converged."""
    status = getattr(fit, "status", None)
    has_code = isinstance(status, jax.Array | np.ndarray | np.integer)
    return xp.asarray(status if has_code else 0).max().astype("int32")


def _as_numbers(value: Any) -> Any:
    if value is not None and not isinstance(value, str | dict):
        array = xp.asarray(value)
        if array.dtype.kind not in "OUSc":
            return array
    raise ValueError(f"A metric must give a real number or an array of them, not {value!r}.")


def _size(value: Any) -> Any:
    """By which a checkpoint knows the data and the fit again, even if its metrics are coarse."""
    is_tasks = isinstance(value, Tasks)
    arrays = [own.y for own in value._buckets] if is_tasks else [getattr(value, "weights", None)]
    sizes = (
        xp.nansum(xp.abs(xp.asarray(array, "float32")))
        for array in arrays
        if isinstance(array, jax.Array | np.ndarray)
    )
    return sum(sizes, xp.float32(0))
