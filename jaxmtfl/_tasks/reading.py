"""From whatever the user holds to numeric arrays."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmtfl._arguments import is_traced
from jaxmtfl._memory import TooLargeError, format_bytes
from jaxmtfl._programs.host import to_host
from jaxmtfl._tasks.packing import Layout

MAX_DENSIFIED_BYTES = 2e9


def read_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers, copied only if it has to be."""
    if is_sparse(value):
        _limit_densified([value])
        value = value.toarray()
    elif isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    elif hasattr(value, "columns") and hasattr(value, "items"):
        columns = [read_array(f"column {key!r} of {name}", item) for key, item in value.items()]
        value = np.column_stack(columns) if columns else np.empty(value.shape)
    try:
        if isinstance(value, jax.Array):
            array: Any = to_host(value)
        elif hasattr(value, "isna") and value.isna().any():  # pandas, whose NA is not a float
            array = value.to_numpy(dtype=float, na_value=np.nan)
        else:
            nested = isinstance(value, list | tuple) and is_traced(value)
            array = jnp.asarray(value) if nested else np.asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}. Encode it first.")
    return array


def read_designs(X: Any) -> tuple[Layout, Any]:
    """The layout of X, and X as `(designs, n, d)` or as a list of `(n_i, d)` arrays."""
    if _is_sequence(X) and len(X) > 0 and _is_matrix(X[0]):
        return "list", _read_design_list(list(X))
    array = read_array("X", X)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"X has shape {array.shape}, but must be (m, n, d), a list of m arrays (n_i, d), or "
            "(n, d) for a design that all tasks share."
        )
    return ("shared", array[None]) if array.ndim == 2 else ("stacked", array)


def read_per_sample(name: str, value: Any, layout: Layout, sizes: Sequence[int]) -> Any:
    """One value a row of designs of these sizes, as `(m, n)` or as a list of `(n_i,)` arrays."""
    if layout == "list":
        return _read_vector_list(name, value, sizes)
    array = read_array(name, value)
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


def floating_dtype(*values: Any) -> np.dtype:
    """The widest floating dtype among the arrays that JAX allows; its default if none is."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(values)]
    widths = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(widths, default=8) < 8 else np.float64)


def is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy sparse matrix, without the cost of importing them."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def _is_sequence(value: Any) -> bool:
    is_cell_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return is_cell_array or isinstance(value, list | tuple)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and np.ndim(value[0]) > 0
    return np.ndim(value) >= 2


def _limit_densified(matrices: Sequence[Any]) -> None:
    sparse = [matrix for matrix in matrices if is_sparse(matrix)]
    size = sum(8 * np.prod(matrix.shape, dtype=float) for matrix in sparse)
    if size > MAX_DENSIFIED_BYTES:
        raise TooLargeError(
            f"Sparse X would take {format_bytes(size)} as a dense float64 array, and the limit is "
            f"{format_bytes(MAX_DENSIFIED_BYTES)}. Drop features, or call .toarray() yourself."
        )


def _read_design_list(items: list[Any]) -> list[Any]:
    _limit_densified(items)
    designs = [read_array(f"X of task {task}", item) for task, item in enumerate(items)]
    names = [list(item.columns) for item in items if hasattr(item, "columns")]
    for task, design in enumerate(designs):
        if design.ndim != 2 or design.shape[1] != designs[0].shape[1]:
            raise ValueError(
                f"X of task {task} has shape {design.shape}, but must be (n_i, "
                f"{designs[0].shape[1]}). Give every task the same features."
            )
        if len(names) == len(items) and names[task] != names[0]:
            raise ValueError(
                f"X of task {task} has other columns than task 0, or another order. Reorder "
                "them, or match them by name with jaxmtfl.pandas."
            )
    return designs


def _read_vector_list(name: str, value: Any, sizes: Sequence[int]) -> list[Any]:
    if not hasattr(value, "__len__") or len(value) != len(sizes):
        raise ValueError(f"X lists {len(sizes)} tasks, so {name} must list {len(sizes)} arrays.")
    vectors = [read_array(f"{name} of task {task}", item) for task, item in enumerate(value)]
    for task, (vector, size) in enumerate(zip(vectors, sizes, strict=True)):
        if vector.shape not in ((size,), (size, 1)):
            raise ValueError(
                f"{name} of task {task} has shape {vector.shape}, but its X has {size} rows. "
                "Give one value a row."
            )
    return [vector.reshape(-1) for vector in vectors]
