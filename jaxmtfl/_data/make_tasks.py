"""`make_tasks`: three layouts in, one pytree out."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmtfl._backend.arrays import widened, xp
from jaxmtfl._backend.dispatch import is_on_host, is_traced, to_device, using_numpy
from jaxmtfl._data.checks import (
    check_features,
    check_not_empty,
    check_samples,
    coded_as_nan,
    warn_of_missing_codes,
    warn_of_start_times,
)
from jaxmtfl._data.container import Bucket, Tasks, with_row_indexes
from jaxmtfl._data.covariates import side_by_side, with_coded_covariates_as_nan, with_covariates
from jaxmtfl._data.genetics.sample_ids import in_order_of_samples, row_indexes_of
from jaxmtfl._data.input_arrays import (
    Designs,
    floating_dtype,
    read_array,
    read_designs,
    read_per_sample,
    read_task_names,
)
from jaxmtfl._data.missing import filled, harmless_rows, harmless_samples, learn_filling, read_code
from jaxmtfl._data.name_match import in_order, indexes_of, warn_of_index_order
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.rounding import keeping_order, near_zero
from jaxmtfl._data.spellings import warn_of_twins
from jaxmtfl._data.streamed.design import Streamed, StreamedDesign
from jaxmtfl._data.streamed.matrices import as_matrix
from jaxmtfl._data.tables.frames import is_dict
from jaxmtfl._data.tables.indicators import with_indicators
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import require_memory
from jaxmtfl._results.names import Names


@documented()
def make_tasks(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    covariates: Any = None,
    event: Any = None,
    missing: float | None = None,
    stream: bool | None = None,
) -> Tasks:
    """Gather m regression tasks over the same d features.

    A matrix may be a pandas, polars or Arrow table, and a list of tasks may be a dict. Their
    names stay with the tasks and with every fit of them. A column of text or categories becomes an
    indicator for each level. Rows are paired by position, but by their ids if X is a PLINK file.
    A row that is left out may hold anything.

    Args:
        X: `(m, n, d)` for one design a task, a list of m arrays `(n_i, d)` for tasks of
            different sizes, or `(n, d)` for a design that all tasks share.
        y: `(m, n)`, a list of m arrays `(n_i,)`, or `(n, m)`, to match `X`. NaN marks a
            missing label.
        sample_weight: Laid out like `y`; `(n,)` serves all tasks of a shared design, and one
            number all rows. Weight 2 counts a row twice, and 0 leaves it out.
        offset: A known part of the linear predictor, laid out like `sample_weight`.
        covariates: q columns to adjust for, laid out like `X`; a vector counts as one column.
            No model penalises them or counts them as selected.
        event: For `losses.cox`, whose y are times: 1 for an event and 0 for a censored time,
            laid out like `sample_weight`.
        missing: The value that marks a missing entry of X, such as -127 or `np.nan`. Such entries
            get their column's mean over the task's labelled rows, and `predict` gives new rows the
            same means. A code of -9 or less also marks a missing label in y.
        stream: Keep X as it is and read it in passes, rather than copy it to dense floats; do not
            change it afterwards. By default, a SciPy sparse matrix, an integer array, a memory
            map or a PLINK file that would take more than 2 GB as float64 is streamed.

    Returns:
        A `Tasks`, which every model takes as its first argument.

    Raises:
        ValueError: For shapes that disagree and for values that no model can take. Where a
            value is traced, the fit has `Status.INVALID_INPUT` instead.

    Examples:
        >>> make_tasks([np.ones((5, 3)), np.ones((8, 3))], [np.ones(5), np.ones(8)])
        Tasks(2 tasks, 5 to 8 rows, 3 features, list)
    """
    given = {"y": y, "sample_weight": sample_weight, "offset": offset}
    given = {"X": X} | in_order_of_samples(X, given | {"event": event, "covariates": covariates})
    tasks = build_tasks(**given, missing=missing, stream=stream, is_new=True)
    indexes = dict(enumerate(warn_of_rows(tasks._packing, tasks._names, **given)))
    return with_row_indexes(tasks, list((indexes | row_indexes_of(X)).values()))


def build_tasks(
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any,
    event: Any = None,
    covariates: Any = None,
    *,
    missing: Any = None,
    stream: bool | None,
    is_new: bool,
) -> Tasks:
    """`make_tasks`. An X that is not new comes from other tasks, and has had its warnings."""
    code = None if missing is None else read_code(missing)
    X, levels = with_indicators("X", X, gap=np.nan if code is None else code)
    designs = read_designs(X, stream=stream)
    layout, sizes, n_features = designs.layout, designs.sizes, designs.n_features
    task_names = designs.names.tasks or read_task_names(y, layout)
    names = replace(designs.names, tasks=task_names, levels=levels)
    names = replace(
        names, has_offset=offset is not None and not (np.isscalar(offset) and offset == 0)
    )
    warn_of_twins((task_names or ()) if is_new else (), "The list of tasks")
    check_not_empty(sizes, n_features, designs.names)
    targets = read_per_sample("y", y, layout, sizes, names.tasks)
    parts, names, n_covariates = with_covariates(designs._replace(names=names), covariates)
    packing = Packing.of(
        layout, sizes * len(targets) if layout == "shared" else sizes, n_covariates
    )
    check_not_empty(packing.sizes, n_features, names)
    dtype = floating_dtype(designs.arrays, targets)
    if is_new:
        targets = coded_as_nan("y", targets, code, by_column=False)
        parts = with_coded_covariates_as_nan(parts, code)
    if event is not None:
        targets = keeping_order(targets, dtype)
    buckets = _pack_targets(targets, sample_weight, offset, event, packing, dtype, names)
    if is_new and event is not None and layout == "shared":
        warn_of_start_times(targets, event)

    origins = filling = None
    if not designs.streamed:
        require_memory(sum(sizes) * n_features * dtype.itemsize, "X", on_device=True)
    code = read_code(np.nan) if designs.has_genotypes else code
    parts = [
        harmless_rows(own, buckets, packing, code if own is parts[0] else None) for own in parts
    ]
    if code is not None:
        filling = learn_filling(parts[0], code, _row_weights(packing, buckets), dtype)
        parts[0] = filled(parts[0], code, filling.means)
    if not designs.streamed:
        parts, origins = near_zero(parts, dtype)

    stacks = pack_designs(parts, packing, dtype, is_new and filling is None)
    for at, (members, stack) in enumerate(zip(packing.members, stacks, strict=True)):
        origin = None if origins is None else origins[list(members[: len(stack)])]
        placed = stack if designs.streamed else _to_device(stack, X)
        buckets[at] = jax.tree.map(_to_device, buckets[at]._replace(X=placed, origin=origin))
    return Tasks(tuple(buckets), packing, names, to_device(filling))


def _pack_targets(
    y: Any, weight: Any, offset: Any, event: Any, packing: Packing, dtype: np.dtype, names: Names
) -> list[Bucket]:
    """The buckets, checked, but still without their designs."""

    def packed(name: str, value: Any) -> list[Any]:
        if value is None:
            return [None] * len(packing.members)
        return _pack_like_y(name, value, packing, dtype, names)

    buckets = []
    for members, own_y, own_weight, own_offset, own_event in zip(
        packing.members,
        _pack_samples(y, packing, dtype),
        packed("sample_weight", 1 if weight is None else weight),
        packed("offset", offset),
        packed("event", event),
        strict=True,
    ):
        check_samples(task_labels(members, names), own_y, own_weight, own_offset, own_event)
        buckets.append(
            harmless_samples(Bucket(None, own_y, own_weight, None, own_offset, own_event))
        )
    return buckets


def pack_designs(
    parts: Sequence[Designs], packing: Packing, dtype: np.dtype, is_new: bool = True
) -> list[Any]:
    """Each bucket's design, checked, from the features and any covariates."""
    X = parts[0]
    if X.streamed:
        each = [StreamedDesign(as_matrix(values)) for values in X.arrays]
        whole = None if isinstance(X.arrays, list) or X.layout != "stacked" else X.arrays
        owners = [members[: len(each)] for members in packing.members]
        stacks = [Streamed(tuple(each[task] for task in own), dtype, whole) for own in owners]
    else:
        stacks = _pack(X.arrays, packing, dtype)
    check_features(stacks, packing, X.names, "X")
    if is_new and not is_traced(stacks):
        held = [one.values for one in each] if X.streamed else list(map(np.asarray, stacks))
        warn_of_missing_codes(held, X.names.features)
    if not packing.n_covariates:
        return stacks
    covariates = _pack(parts[1].arrays, packing, dtype)
    check_features(covariates, packing, parts[1].names, "covariates")
    return list(map(Streamed.beside if X.streamed else side_by_side, stacks, covariates))


def pack_offset(offset: Any, packing: Packing, dtype: np.dtype, names: Names) -> list[Any]:
    """Each bucket's offset, checked in all rows."""
    offsets = _pack_like_y("offset", offset, packing, dtype, names)
    for values, members in zip(offsets, packing.members, strict=True):
        check_samples(task_labels(members, names), offset=values)
    return offsets


def warn_of_rows(packing: Packing, names: Names, **arguments: Any) -> list[dict[str, Any]]:
    """`warn_of_row_order` for each task, of arguments that have been read in this layout.

    Returns:
        For each task, or once for all, the first index, which the others were compared with.
    """
    per_task: dict[str, list[Any]] = {}
    for name, value in arguments.items():
        if is_dict(value):
            per_task[name] = in_order(name, value, names.tasks)
        elif packing.layout != "shared" and isinstance(value, list | tuple):
            per_task[name] = list(value)
    firsts = []
    for task in range(min(map(len, per_task.values()), default=1)):
        indexes = indexes_of(arguments | {name: parts[task] for name, parts in per_task.items()})
        warn_of_index_order(indexes)
        firsts.append(dict(list(indexes.items())[:1]))
    return firsts


def task_labels(members: tuple[int, ...], names: Names) -> list[Hashable]:
    """What an error calls these tasks."""
    return [task if names.tasks is None else names.tasks[task] for task in members]


def _row_weights(packing: Packing, buckets: list[Bucket]) -> list[Any]:
    """For each design, the most that any task on it weighs each row."""
    with using_numpy(buckets):
        stacks = [widened(bucket.labelled_weight.max(axis=1)) for bucket in buckets]
    return list(stacks[0]) if packing.layout == "shared" else packing.unpad(stacks)


def _pack_like_y(
    name: str, value: Any, packing: Packing, dtype: np.dtype, names: Names
) -> list[Any]:
    """Pack an argument that has y's layout, or that several tasks or rows have in common."""
    shape = (len(packing.sizes), packing.sizes[0])
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        values = read_array(name, value)
    else:
        values = read_per_sample(name, value, packing.layout, packing.sizes, names.tasks)
    with using_numpy(values):
        broadcast = xp.broadcast_to
    if packing.layout != "list":
        if values.ndim and len(values) not in (1, shape[0]):
            raise ValueError(
                f"{name} has {len(values)} columns, but there are {shape[0]} tasks. Give it the "
                f"shape {shape[::-1]} or ({shape[1]},)."
            )
        values = broadcast(values, shape)
    elif not isinstance(values, list):
        values = [broadcast(values, (size,)) for size in packing.sizes]
    return _pack_samples(values, packing, dtype)


def _pack_samples(values: Any, packing: Packing, dtype: np.dtype) -> list[Any]:
    stacks = _pack(values, packing, dtype)
    return [stack[None] if packing.layout == "shared" else stack[:, None] for stack in stacks]


def _pack(values: Any, packing: Packing, dtype: np.dtype) -> list[Any]:
    with np.errstate(over="ignore"):  # the checks report what overflows
        if packing.layout == "list":
            return packing.pad(values, dtype)
        return [values if values.dtype == dtype else values.astype(dtype)]


def _to_device(array: Any, source: Any = None) -> jax.Array:
    if isinstance(array, jax.Array):
        return array
    if isinstance(source, jax.Array):  # which cannot change, so its memory can be shared
        return jax.device_put(array, source.device if source.committed else None)
    # Tasks must not change when the user later writes into the array. JAX shares the memory of
    # one that happens to be aligned, even with `may_alias=False`.
    placed = jax.block_until_ready(jax.device_put(array))
    is_shared = is_on_host(placed) and np.may_share_memory(np.asarray(placed), array)
    return jax.device_put(array.copy()) if is_shared else placed
