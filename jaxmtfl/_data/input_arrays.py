"""From whatever the user holds to numeric arrays."""

import math
import mmap
import sys
from collections.abc import Hashable, Sequence, ValuesView
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmtfl._arguments import unmasked
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import is_eager, is_traced, to_host, using_numpy
from jaxmtfl._data.genetics.genotypes import Genotypes, recoded_like, variant_names
from jaxmtfl._data.name_match import (
    Labels,
    in_order,
    match,
    places_of,
    series_as_dict,
    task_columns,
)
from jaxmtfl._data.packing import Layout
from jaxmtfl._data.streamed.design import require_eager
from jaxmtfl._data.streamed.matrices import is_sparse
from jaxmtfl._data.tables.frames import (
    Table,
    as_numpy,
    is_dict,
    is_labelled,
    require_rows_and_columns,
)
from jaxmtfl._data.values import plain, real_numbers
from jaxmtfl._environment import require_memory, require_own_process
from jaxmtfl._results.names import Names, listed

_NO_NAMES = Names()
MAX_DENSE_BYTES = 2e9


class Designs(NamedTuple):
    """X, as read."""

    layout: Layout
    arrays: Any  # `(designs, n, d)`, or a list of `(n_i, d)` arrays or of one other matrix
    names: Names
    streamed: bool = False
    has_genotypes: bool = False  # whose gaps are NaN

    @property
    def sizes(self) -> list[int]:
        """The number of rows of each design."""
        if isinstance(self.arrays, list):
            return [array.shape[0] for array in self.arrays]
        return [self.arrays.shape[1]] * len(self.arrays)

    @property
    def n_features(self) -> int:
        """The number of columns."""
        return (self.arrays[0] if isinstance(self.arrays, list) else self.arrays).shape[-1]


def read_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers, copied only if it has to be."""
    if is_sparse(value):
        require_memory(8 * math.prod(value.shape), f"Sparse {name} as a dense array")
        value = value.toarray()
    elif (table := Table.of(value)) is not None:
        return table.matrix(name)
    try:
        value = unmasked(value, np.nan)
        if isinstance(value, jax.Array):
            array: Any = to_host(value)
        elif isinstance(value, list | tuple) and is_traced(value):
            array = jnp.asarray(value)
        else:
            array = as_numpy(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    return real_numbers(array, name)


def read_designs(
    X: Any, wanted: Names = _NO_NAMES, stream: bool | None = None, name: str = "X"
) -> Designs:
    """X in any layout. A table's columns, or a file's variants, are matched to any `wanted`."""
    require_own_process()
    if is_dict(X):
        if not X:
            raise ValueError(f"{name} holds no task. Give at least one.")
        return _read_design_list(name, list(X.values()), tuple(map(plain, X)), wanted, stream)
    if is_sequence(X) and len(X) > 0 and _is_matrix(next(iter(X))):
        return _read_design_list(name, list(X), None, wanted, stream)
    require_rows_and_columns(name, X)
    stream = _streams([X], stream)
    array, names = _read_design(name, X, wanted, stream)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be (m, n, d), a list or dict of m arrays "
            "(n_i, d), or (n, d) for a design that all tasks share."
        )
    if array.ndim == 2:
        is_file = isinstance(array, Genotypes)
        array = np.asarray(array) if is_file and not stream else array
        arrays = [array] if is_sparse(array) or (is_file and stream) else array[None]
        return Designs("shared", arrays, names, stream, is_file)
    return Designs("stacked", array, Names(), stream)


def read_task_names(y: Any, layout: Layout) -> tuple[Hashable, ...] | None:
    """The names that y gives its tasks: the keys of a dict, or the columns beside a shared X."""
    if is_dict(y):
        return tuple(map(plain, y))
    table = Table.of(y) if layout == "shared" else None
    return None if table is None else table.names


def read_per_sample(
    name: str, value: Any, layout: Layout, sizes: Sequence[int], tasks: Labels | None = None
) -> Any:
    """One value a row of designs of these sizes, as `(m, n)` or as a list of `(n_i,)` arrays.

    A dict's keys, and a table's columns beside a shared X, are matched to the names of `tasks`.
    """
    if layout == "list":
        value = series_as_dict(value, tasks)
    if is_dict(value) and value:
        sizes = [sizes[0]] * len(value) if layout == "shared" else sizes
        vectors = _read_vector_list(name, in_order(name, value, tasks), sizes, tasks)
        with using_numpy(vectors):
            return vectors if layout == "list" else xp.stack(vectors)
    if layout == "list":
        return _read_vector_list(name, value, sizes, tasks)
    array = read_columns(name, value, tasks) if layout == "shared" else read_array(name, value)
    n_designs, n_rows = len(sizes), sizes[0]
    if layout == "stacked" and array.shape != (n_designs, n_rows):
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {n_designs} tasks of {n_rows} rows. "
            f"Give {name} the shape {(n_designs, n_rows)}."
        )
    if layout == "shared" and (array.ndim not in (1, 2) or len(array) != n_rows):
        raise ValueError(
            f"{name} has shape {array.shape}, but the shared X has {n_rows} rows. Give {name} "
            f"the shape ({n_rows}, m), one column a task."
        )
    return array if layout == "stacked" else (array[None] if array.ndim == 1 else array.T)


def read_columns(name: str, value: Any, tasks: Labels | None) -> Any:
    """`read_array`, but a table whose columns are named after `tasks` is put in their order."""
    table = Table.of(value)
    if table is None:
        return read_array(name, value)
    return table.matrix(name, task_columns(name, table.names, tasks))


def task_title(tasks: Labels | None, task: int) -> str:
    """How a message names a task."""
    return f"task {task if tasks is None else tasks[task]!r}"


def floating_dtype(*values: Any) -> np.dtype:
    """The widest floating dtype among the arrays that JAX allows; its default if none is."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(values)]
    widths = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(widths, default=8) < 8 else np.float64)


def is_sequence(value: Any) -> bool:
    """Whether `value` is a list or the like, whose items may differ in shape."""
    is_cell_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return is_cell_array or isinstance(value, list | tuple | ValuesView)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and np.ndim(value[0]) > 0
    return len(np.shape(value)) >= 2


def _streams(items: Sequence[Any], stream: bool | None) -> bool:
    if stream:
        require_eager()
    elif stream is not None or not is_worth_streaming(items):
        size = sum(8 * math.prod(item.shape) for item in items if is_sparse(item))
        require_memory(size, "Sparse X as a dense array")
        return False
    return True


def _read_design(name: str, value: Any, wanted: Names, stream: bool) -> tuple[Any, Names]:
    """One array of features, and the names of its columns if it has any."""
    features = wanted.features
    if isinstance(value, Genotypes):
        if wanted.variants:
            return recoded_like(value, Names(features, variants=wanted.variants), "the fit", name)
        if features is None:
            return value, variant_names(value)
        places = match(features, tuple(value.variants), "variants", "the fit", name)
        return value[:, places], Names(features)
    if stream and is_sparse(value) and value.ndim == 2:
        return real_numbers(value, name), _NO_NAMES
    if isinstance(value, list | tuple) and value and all(map(is_labelled, value)):
        value = sys.modules["pandas"].DataFrame(list(value))  # rows, each with the features' names
    table = Table.of(value)
    if table is None:
        return read_array(name, value), _NO_NAMES
    if features is None:
        return table.matrix(name), Names(table.names)
    places = match(features, table.names, "columns", "the fit", name)
    return table.matrix(name, places), Names(features)


def _read_design_list(
    argument: str,
    items: list[Any],
    tasks: tuple[Hashable, ...] | None,
    wanted: Names,
    stream: bool | None,
) -> Designs:
    stream = _streams(items, stream)
    designs: list[Any] = []
    first = _NO_NAMES
    for task, item in enumerate(items):
        name = f"{argument} of {task_title(tasks, task)}"
        design, names = _read_design(name, item, wanted, stream)
        width = designs[0].shape[1] if designs else design.shape[-1] if design.ndim == 2 else "d"
        if design.shape[1:] != (width,):
            raise ValueError(
                f"{name} has shape {design.shape}, but must be (n_i, {width}). Give every task "
                "the same features."
            )
        if first.features is None:
            first = names
        elif first.variants and names.variants:
            design, first = recoded_like(design, first, "the tasks before it", name)
        elif first.features and names.features:
            places = places_of(first.features, names.features)
            if places is None:
                raise ValueError(
                    f"{name} has other columns than the tasks before it: {listed(names.features)} "
                    f"for {listed(first.features)}. Give every task the same features."
                )
            design = design if names.features == first.features else design[:, places]
            if names.variants:  # the first file, after a table
                first = replace(first, variants=variant_names(design).variants)
        designs.append(design)
    has_files = any(isinstance(own, Genotypes) for own in designs)
    designs = [np.asarray(v) if isinstance(v, Genotypes) and not stream else v for v in designs]
    return Designs("list", designs, replace(first, tasks=tasks), stream, has_files)


def _read_vector_list(
    name: str, value: Any, sizes: Sequence[int], tasks: Labels | None
) -> list[Any]:
    if not hasattr(value, "__len__") or len(value) != len(sizes):
        raise ValueError(f"X lists {len(sizes)} tasks, so {name} must list {len(sizes)} arrays.")
    vectors = []
    for task, (item, size) in enumerate(zip(value, sizes, strict=True)):
        title = f"{name} of {task_title(tasks, task)}"
        vector = read_array(title, item)
        if vector.shape not in ((size,), (size, 1)):
            raise ValueError(
                f"{title} has shape {vector.shape}, but its X has {size} rows. Give one value a "
                "row."
            )
        vectors.append(vector.reshape(-1))
    return vectors


def is_worth_streaming(arrays: Sequence[Any]) -> bool:
    """Whether they are too large as float64, and at least one is held in a cheaper way."""
    size = sum(8 * math.prod(getattr(array, "shape", ())) for array in arrays)
    return size > MAX_DENSE_BYTES and any(map(_is_compact, arrays)) and is_eager()


def _is_compact(array: Any) -> bool:
    if not isinstance(array, np.ndarray):
        return is_sparse(array) or isinstance(array, Genotypes)
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return array.dtype.kind in "biu" or isinstance(owner, mmap.mmap)
