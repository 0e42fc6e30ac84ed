"""Survival times, of which only the order matters."""

from typing import Any

import numpy as np

from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._results.failures import warn


def keeping_order(times: Any, dtype: np.dtype) -> Any:
    """An array or a list of them; their ranks if rounding to `dtype` would make two times equal."""
    parts = times if isinstance(times, list) else [times]
    if is_traced(parts):
        return times
    distinct = np.unique(np.concatenate(parts, axis=None))
    distinct = distinct[np.isfinite(distinct)]
    with np.errstate(over="ignore"):
        if len(np.unique(distinct.astype(dtype))) == len(distinct):
            return times
    lowest = np.searchsorted(distinct, 0)  # so that a negative time stays so
    ranks = [
        np.where(np.isfinite(own), np.searchsorted(distinct, own) - lowest, own) for own in parts
    ]
    return ranks if isinstance(times, list) else ranks[0]


def warn_of_start_times(times: Any, event: Any) -> None:
    """Warn if `(m, n)` times beside a shared X, with one column of events, look like intervals."""
    if is_traced(times) or len(times) < 2 or np.shape(event)[1:] not in ((), (1,)):
        return
    start, stop = np.asarray(times[:2])
    if np.ndim(event) > 0 and not (start > stop).any() and (start < stop).any():
        warn(
            "y has several columns but event has one, and the first column of y never exceeds the "
            "second. They are read as the times of separate tasks: start times are not supported."
        )
