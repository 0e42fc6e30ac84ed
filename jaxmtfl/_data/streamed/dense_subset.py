"""Ordinary dense tasks from some of the columns of streamed ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmtfl._backend.linalg import scipy_linalg
from jaxmtfl._data.container import Tasks, is_streamed, with_row_indexes
from jaxmtfl._data.input_arrays import MAX_DENSE_BYTES
from jaxmtfl._data.make_tasks import build_tasks
from jaxmtfl._data.streamed.design import StreamedDesign, require_eager
from jaxmtfl._environment import TooLargeError, capacity, format_bytes

_LEAST_VARIANCE = 1e-4  # of a column's mean square; below it the sparse sums lose too many digits
COPIES = 4
"""Of a dense X that a fit may hold at once."""


class Rows(NamedTuple):
    """`(k, n)` float64 values for the k tasks on a design. Without a label, all are 0."""

    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    event: np.ndarray | None = None


Shortened = tuple[np.ndarray, Rows] | None
Shorten = Callable[[Any, Rows], Shortened]
"""Takes a CSC matrix, and gives `None` where it does not apply."""


def same_moments(X: Any, rows: Rows) -> Shortened:
    """About a row for each column, with the same means and covariances: for the squared loss."""
    weight, (n_rows, n_columns) = rows.weight[0], X.shape
    if n_columns + len(rows.y) >= n_rows / 2 or (rows.weight != weight).any():
        return None
    require_room(n_columns, n_columns, 8)
    X, share = X.astype(float), weight / weight.sum()
    weighted = X.multiply(share[:, None]).T.tocsr()
    x_mean, squares = X.T @ share, (weighted @ X).toarray()
    if (np.square(x_mean) > (1 - _LEAST_VARIANCE) * squares.diagonal()).any():
        return None
    squares -= np.outer(x_mean, x_mean)
    # Measured from a real value, the mean of a constant is that constant to the last bit.
    target = rows.y - rows.offset
    anchor = target[:, share.argmax()]
    y_mean = anchor + (target - anchor[:, None]) @ share
    y = target - y_mean[:, None]
    mixed = weighted @ y.T
    sample = _centred_sample(np.block([[squares, mixed], [mixed.T, (share * y) @ y.T]]))
    sample += np.concatenate([x_mean, y_mean])
    y = sample[:, n_columns:].T
    return sample[:, :n_columns], Rows(y, np.full_like(y, weight.sum() / len(sample)), 0 * y)


def same_classes(X: Any, rows: Rows) -> Shortened:
    """One row a class for all the rows that are 0: for the logistic loss without an offset."""
    is_used = np.bincount(X.indices, minlength=X.shape[0]) > 0
    if rows.offset.any() or is_used.all():
        return None
    require_room(int(is_used.sum()), X.shape[1], 8)
    dense = X.tocsr()[np.flatnonzero(is_used)]
    dense.resize(dense.shape[0] + 2, X.shape[1])
    blank = rows.weight * ~is_used
    totals = [(blank * share).sum(axis=1) for share in (1 - rows.y, rows.y)]
    y = np.hstack([rows.y[:, is_used], np.tile([0, 1], (len(blank), 1))])
    return dense.toarray(), Rows(y, np.column_stack([rows.weight[:, is_used], *totals]), 0 * y)


def require_room(n_rows: int, n_columns: int, itemsize: int) -> None:
    """Raise unless a fit on a dense part of this shape could run."""
    size = n_rows * n_columns * itemsize
    if COPIES * size > capacity():
        raise TooLargeError(
            f"This fit needs {n_columns:,} columns of X at once, which take {format_bytes(size)} "
            f"as dense floats, and a few copies of them would not fit in "
            f"{format_bytes(capacity())}. Raise lam, so that fewer features are selected."
        )


def _centred_sample(covariance: np.ndarray) -> np.ndarray:
    """Equally likely rows with mean 0 and this covariance, which is overwritten."""
    spread = np.sqrt(covariance.diagonal())
    for unit in (spread[:, None], spread):
        covariance /= np.where(unit > 0, unit, 1)
    factor, order, rank, _ = scipy_linalg().lapack.dpstrf(covariance.T, overwrite_a=True)
    size = max(rank, 1) + 1
    sample = np.zeros((size, len(spread)))
    sample[:rank] = np.triu(factor[:rank])[:, np.argsort(order)]
    # The last row is 0, so this reflection of it onto a constant vector centres every column.
    normal = np.full(size, -1 / np.sqrt(size))
    normal[-1] += 1
    sample -= np.outer(normal / normal[-1], normal @ sample)
    sample *= spread * np.sqrt(size)
    return sample


class DesignTasks(NamedTuple):
    """One design, and the tasks on it."""

    design: StreamedDesign
    members: list[int]
    rows: Rows


def blocks(tasks: Tasks) -> list[DesignTasks]:
    """Each design of streamed tasks, in the order of the tasks."""
    require_eager()
    found = []
    for bucket, members in zip(tasks._buckets, tasks._packing.members, strict=True):
        weight = np.asarray(bucket.labelled_weight)
        given = [bucket.y, weight, 0 if bucket.offset is None else bucket.offset, bucket.event]
        arrays = [np.where(weight > 0, np.asarray(v, float), 0) for v in given if v is not None]
        owners = np.reshape(members, weight.shape[:2]).tolist()
        for design, own, *values in zip(bucket.X, owners, *arrays, strict=True):
            found.append(DesignTasks(design, own, Rows(*(v[:, : design.n_rows] for v in values))))
    return sorted(found, key=lambda block: block.members)


def gather(tasks: Tasks, columns: np.ndarray, shorten: Shorten | None = None) -> Tasks:
    """The tasks on ascending `columns`; sparse ones with fewer rows where `shorten` applies.

    Covariates among them become features.
    """
    X, samples, n_rows = [], [], 0
    for design, _, rows in blocks(tasks):
        short = None
        if shorten is not None and design.is_sparse:
            short = shorten(design.matrix.take_sparse(columns), rows)
        n_rows += design.n_rows if short is None else len(short[0])
        require_room(n_rows, len(columns), tasks.dtype.itemsize)
        part, rows = short or (design.matrix.take(columns), rows)
        X.append(design.in_units(part, columns))
        samples.append([values.T.astype(tasks.dtype) for values in rows if values is not None])
    is_shared = tasks._packing.layout == "shared"
    y, weight, offset, *event = samples[0] if is_shared else zip(*samples, strict=True)
    known = None if tasks._buckets[0].offset is None else offset
    with jax.enable_x64(tasks.dtype == np.float64):  # a part may be wider than the tasks
        given = X[0] if is_shared else X, y, weight, known, *event
        return build_tasks(*given, stream=False, is_new=False)


def in_memory(tasks: Tasks, call: str) -> Tasks:
    """The tasks with a dense X, for a call that cannot stream, or a quick refusal."""
    if not is_streamed(tasks):
        return tasks
    designs = [block.design for block in blocks(tasks)]
    size = sum(design.n_rows for design in designs) * tasks.n_features * tasks.dtype.itemsize
    is_sparse = any(design.is_sparse for design in designs)
    if COPIES * size > capacity() or (is_sparse and size > MAX_DENSE_BYTES):
        raise TooLargeError(
            f"{call} needs all of X as dense floats, which would take {format_bytes(size)}. Call "
            "cross_validate(msmtfl_at, tasks, grid), or lasso or l21, which stream X. Then "
            "make_tasks of the selected columns serves every call."
        )
    arrays = tasks.X, tasks.y, tasks.sample_weight, tasks.offset, tasks.event, tasks.covariates
    dense = build_tasks(*arrays, stream=False, is_new=False)
    return with_row_indexes(
        replace(dense, _names=tasks._names, _filling=tasks._filling), tasks._row_indexes
    )
