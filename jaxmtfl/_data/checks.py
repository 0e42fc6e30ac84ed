"""Errors and warnings for values that no model should take. `prepare` judges traced ones."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.input_arrays import task_title
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.derived_matrices import like_code
from jaxmtfl._data.streamed.design import Streamed
from jaxmtfl._data.streamed.matrices import is_sparse
from jaxmtfl._data.values import plain
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Names

_CODES = (-9, -99, -127, -128, -999, -9999)
_UNSIGNED_CODES = (2**8 - 1, 2**16 - 1, 2**32 - 1, 2**32, 2**64)  # the last two are rounded
_ALL_CODES = np.array([*_CODES, *_UNSIGNED_CODES], float)
_SMALL = -1, 8  # the range of the real values beside a code
_N_INSPECTED = 32  # columns


def check_not_empty(sizes: Sequence[int], n_features: int, names: Names) -> None:
    """Raise if there is no task, no feature, or a task without rows."""
    if not sizes:
        raise ValueError("X and y hold no task. Give at least one.")
    if n_features == 0:
        raise ValueError("X has no columns. Give at least one feature.")
    if 0 in sizes:
        task = task_title(names.tasks, sizes.index(0))
        raise ValueError(f"X and y of {task} are empty. Remove the task.")


def check_features(stacks: Sequence[Any], packing: Packing, names: Names, name: str) -> None:
    """Raise on NaN or infinity in each bucket's X or covariates."""
    for stack, members in zip(stacks, packing.members, strict=True):
        found = None if is_traced(stack) else _first_not_finite(stack)
        if found is not None:
            slot, row, column, value = found
            is_shared = packing.layout == "shared"
            owner = "all tasks" if is_shared else task_title(names.tasks, members[slot])
            label = int(column) if names.features is None else names.features[column]
            mend = "Impute the value or drop the row."
            mend += " make_tasks fills it with missing=np.nan." * bool(
                name == "X" and value != value
            )
            mend += " If yours is finite, it overflows: rescale the column." * bool(
                np.isinf(value) and stack.dtype != np.float64
            )
            raise ValueError(
                f"{name} of {owner} has {value} (as {stack.dtype}) in row {row}, column "
                f"{label!r}. {mend}"
            )


def _first_not_finite(stack: Any) -> tuple[Any, ...] | None:
    """Its design, row, column and value."""
    if isinstance(stack, Streamed):
        for slot, (matrix, *_) in enumerate(stack):
            if place := matrix.first_beyond(float(np.finfo(stack.dtype).max)):
                return slot, *place, matrix.take(np.array(place[1:]))[place[0], 0]
        return None
    X = np.asarray(stack)
    # Two reductions find a bad value without a mask as large as X.
    if not X.size or np.isfinite([X.min(), X.max()]).all():
        return None
    where = tuple(np.argwhere(~np.isfinite(X))[0])
    return *where, X[where]


def check_samples(
    tasks: Sequence[Hashable],
    y: Any = None,
    weight: Any = None,
    offset: Any = None,
    event: Any = None,
    *,
    rows: Any = None,
) -> None:
    """Raise on a bad value in a used row of these `(tasks, rows)` arrays, or an empty task."""
    y, weight, offset, event = (
        None if values is None or is_traced(values) else np.asarray(values).reshape(len(tasks), -1)
        for values in (y, weight, offset, event)
    )
    check, usable = partial(reject, tasks=tasks, rows=rows), np.ones((len(tasks), 1), bool)
    usable = usable & (y is None or ~np.isnan(y)) & (weight is None or weight != 0)
    if y is not None:
        check("y", y, usable & np.isinf(y), "Use NaN for a missing label.")
    if weight is not None:
        bad = ~np.isfinite(weight) | (weight < 0)
        check("sample_weight", weight, usable & bad, "Use finite weights >= 0.")
    if offset is not None:
        mend = "Give a finite one. To leave out a row, as one without exposure, give it NaN in y."
        check("offset", offset, usable & ~np.isfinite(offset), mend)
    if event is not None and y is not None:
        bad = usable & (event != 0) & (event != 1)
        check("event", event, bad, "Use 1 for an event, and 0 for a censored time.")
        check("y", y, usable & (y < 0), "A survival time cannot be negative.")
    if not usable.any(axis=1).all():
        task = tasks[int(np.argmin(usable.any(axis=1)))]
        raise ValueError(
            f"task {task!r} is empty: each of its rows has NaN in y or a zero sample_weight. "
            "Remove the task."
        )


def reject(
    name: str,
    values: np.ndarray,
    bad: np.ndarray,
    mend: str,
    tasks: Sequence[Hashable],
    rows: Any = None,
) -> None:
    """Raise for the first `bad` entry of a `(tasks, rows)` array. Rows go by number or by label."""
    if bad.any():
        slot, place = np.argwhere(bad)[0]
        row = plain(place if rows is None else rows[place])
        raise ValueError(
            f"{name} of task {tasks[slot]!r} has {values[slot, place]} in row {row!r}. {mend}"
        )


def warn_of_missing_codes(designs: Sequence[Any], features: Sequence[Hashable] | None) -> None:
    """Warn once of a code in `(..., d)` arrays, or CSR or CSC matrices, of the same features."""
    for sign, limit in ((-1, -_SMALL[0]), (1, _SMALL[1])):
        sizes = np.maximum.reduce([_column_extremes(design, sign) for design in designs])
        columns = np.flatnonzero(np.isin(sign * sizes, _ALL_CODES))
        # Among counts some columns end at a code by chance, but more end elsewhere.
        if 2 * len(columns) < np.count_nonzero((sizes > limit) & (sizes == sizes.round())):
            continue
        inspected = columns[:_N_INSPECTED].tolist()
        coded = [column for column in inspected if _is_coded(designs, column, sign)]
        if 2 * len(coded) > len(inspected):
            codes = [f"{code:.0f}" for code in np.unique(sign * sizes[coded])]
            label = coded[0] if features is None else features[coded[0]]
            warn(
                f"X has {' and '.join(codes)} among small values such as 0, 1 and 2, as in column "
                f"{label!r}. It is read as a number. If it marks a missing value, give "
                f"missing={sign * sizes[coded[0]]:.0f}, which fills it with its column's mean."
            )
            return


def is_missing_label(values: Any, code: Any) -> Any:
    """Where y or a covariate has the code of `missing`. One above -9 could be a real value."""
    return (values == code) & (code <= max(_CODES))


def coded_as_nan(name: str, values: Any, code: Any, by_column: bool = True) -> Any:
    """An array or a list of them, with NaN for such a code, and a warning of any other."""

    def unmarked(array: Any) -> Any:
        with using_numpy(array, code):
            is_gap = is_missing_label(like_code(array, code), code)
            return xp.where(is_gap, np.nan, array) if is_traced(is_gap) or is_gap.any() else array

    values = values if code is None else jax.tree.map(unmarked, values)
    if not is_traced((values, code)):
        for array in jax.tree.leaves(values):
            if warn_of_coded_labels(name, np.asarray(array.mT if by_column else array), code):
                break
    return values


def warn_of_coded_labels(name: str, values: np.ndarray, code: Any) -> bool:
    """Warn if a vector along the last axis ends at a code, far below its other values."""
    codes = [*_CODES, *([code] if code is not None and code < 0 else [])]
    if not values.size or not (values <= max(codes)).any():
        return False
    for own in values.reshape(-1, values.shape[-1]).astype(float):
        lowest, *others = np.unique(own)  # of which NaN is the last
        if lowest in codes and len(others) > 1 and others[0] > lowest / 2:
            advice = f", or give missing={lowest:g}" * bool(lowest in _CODES)
            warn(
                f"{name} has {lowest:g}, far below its other values. It is read as a number. If it "
                f"marks a missing value, put NaN there{advice}."
            )
            return True
    return False


def _column_extremes(design: Any, sign: int) -> np.ndarray:
    """How far each goes from 0 in this direction; or 0 if no entry is as far as a code."""
    entries, extreme = design.data if is_sparse(design) else design, "max" if sign > 0 else "min"
    nearest = min(abs(code) for code in _ALL_CODES if sign * code > 0)
    is_ruled_out = entries.dtype.kind in "bu" if sign < 0 else entries.dtype in (bool, np.int8)
    if is_ruled_out or sign * float(getattr(entries, extreme)(initial=0)) < nearest:
        return np.zeros(design.shape[-1])
    if is_sparse(design):
        found = getattr(design, extreme)(axis=0).toarray().ravel()
    else:
        found = getattr(design, extreme)(axis=tuple(range(design.ndim - 1)), initial=0)
    return (sign * found.astype(float)).clip(0)


def _is_coded(designs: Sequence[Any], column: int, sign: int) -> bool:
    parts = [X[:, [column]].toarray() if is_sparse(X) else X[..., column] for X in designs]
    values = np.concatenate(parts, axis=None).astype(float)
    others = values[~np.isin(values, _ALL_CODES)]
    is_mask = sign > 0 and not others.any()  # as an image of 0 and 255 is
    return (
        len(others) > 0 and _SMALL[0] <= others.min() <= others.max() <= _SMALL[1] and not is_mask
    )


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
