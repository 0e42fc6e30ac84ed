"""Ordinary dense tasks from some of the columns of streamed ones."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxmtfl._data.container import Tasks, is_streamed, with_row_indexes
from jaxmtfl._data.make_tasks import build_tasks
from jaxmtfl._data.streamed.design import StreamedDesign, require_eager
from jaxmtfl._data.streamed.row_compression import COPIES, Rows, Shorten, require_room
from jaxmtfl._data.streamed.size_limit import MAX_DENSE_BYTES
from jaxmtfl._memory import TooLargeError, capacity, format_bytes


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
