"""Reading a matrix for all tasks or for each, and values by feature and task, matched by name."""

from collections.abc import Hashable, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.input_arrays import is_sequence, read_array, task_title
from jaxmtfl._data.name_match import Labels, are_disjoint, comparable, in_order, match, places_of
from jaxmtfl._data.tables.frames import Table, is_dict, is_labelled
from jaxmtfl._data.values import plain
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Names, listed


class Matrix(NamedTuple):
    """A square matrix, with any names of its rows and columns."""

    values: Any
    features: tuple[Hashable, ...] | None


def read_by_feature(name: str, value: Any) -> tuple[Any, Names]:
    """`(d, m)` values. A dict of Series has the features of all, and NaN where one lacks some."""
    if is_dict(value) and value:
        columns = [read_by_feature(f"{name} of task {key!r}", own) for key, own in value.items()]
        return _side_by_side(name, columns, tuple(map(plain, value)))
    table, array = Table.of(value), read_array(name, value)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but must be (d, m): a column a task.")
    return array.reshape(len(array), -1), Names(
        _row_names(value), None if table is None else table.names
    )


def read_matrices(
    name: str, value: Any, tasks: tuple[Hashable, ...] | None, n_tasks: int
) -> tuple[list[Matrix], tuple[Hashable, ...] | None]:
    """One matrix, or one for each task; and the tasks' names, which a dict may be first to give."""
    if is_dict(value):
        tasks, value = tasks or tuple(map(plain, value)), in_order(name, value, tasks)
    elif not (is_sequence(value) and len(value) and np.ndim(next(iter(value))) == 2):
        is_stack = Table.of(value) is None and (value := read_array(name, value)).ndim == 3
        if not is_stack:
            return [_read_matrix(name, value)], tasks
    if len(value) != n_tasks:
        raise ValueError(
            f"{name} has {len(value)} matrices for {n_tasks} tasks. Give one, or one each."
        )
    return [_read_matrix(name, own) for own in value], tasks


def require_one_order(name: str, value: Any, other: str, matrices: Sequence[Matrix]) -> None:
    """Raise if a matrix without names needs an order of the features that `value` does not fix."""
    if not is_dict(value) or all(matrix.features for matrix in matrices):
        return
    orders = [order for own in value.values() if (order := _row_names(own))]
    place = {label: at for at, label in enumerate(dict.fromkeys(chain(*orders)))}
    steps = {(place[a], place[b]) for order in orders for a, b in pairwise(order)}
    advice = f"Give {other} as a table whose columns name the features."
    if any((at, at + 1) not in steps for at in range(len(place) - 1)):
        raise ValueError(f"The tasks of {name} have different features, in no one order. {advice}")
    if any(a > b for a, b in steps):
        warn(
            f"The tasks of {name} order their features differently, and {other} is read in the "
            f"first one's order. {advice}"
        )


def read_by_task(name: str, value: Any, tasks: Labels | None, n_tasks: int) -> Any:
    """`(m,)` from one number, a vector, or a dict or Series by the tasks' names."""
    if is_dict(value):
        value = in_order(name, value, tasks)
    labels, array = _row_names(value), read_array(name, value)
    if array.shape not in ((), (n_tasks,)):
        raise ValueError(f"{name} has shape {array.shape}, but there are {n_tasks} tasks.")
    if labels and tasks and not are_disjoint(labels, tasks):
        array = array[np.array(match(tasks, labels, "tasks", "the data", name))]
    with using_numpy(array):
        return xp.broadcast_to(array, (n_tasks,))


def in_order_of(features: Labels | None, n_features: int, name: str, matrix: Matrix) -> Any:
    """A matrix's values on these features, which it must have."""
    values = matrix.values
    if features and matrix.features and tuple(features) != matrix.features:
        places = np.array(require_places(features, matrix.features, name))
        values = values[places][:, places]
    if len(values) != n_features:
        raise ValueError(
            f"{name} has {len(values)} features, but the other arguments {n_features}."
        )
    return values


def require_places(wanted: Labels, found: Labels, name: str) -> list[int]:
    """Where the argument `name` has each wanted feature."""
    if (places := places_of(wanted, found)) is not None:
        return places
    known = set(comparable(found))
    if absent := [w for w, key in zip(wanted, comparable(wanted), strict=True) if key not in known]:
        raise ValueError(f"{name} lacks the features {listed(absent)}. Add them, or drop them.")
    raise ValueError(f"{name} cannot be matched by name, as names repeat. Make them unique.")


def reject_tasks(name: str, values: Any, is_valid: Any, tasks: Labels | None, mend: str) -> None:
    """Raise for the first task whose concrete value is not valid."""
    if not is_traced(is_valid) and not is_valid.all():
        task = int(np.argmin(is_valid))
        raise ValueError(f"{name} of {task_title(tasks, task)} is {values[task]:g}. {mend}")


def _row_names(value: Any) -> tuple[Hashable, ...] | None:
    """A pandas index, unless it only counts the rows."""
    if not is_labelled(value) or list(value.index) == list(range(len(value))):
        return None
    return tuple(map(plain, value.index))


def _read_matrix(name: str, value: Any) -> Matrix:
    table, values, rows = Table.of(value), read_array(name, value), _row_names(value)
    if values.ndim != 2 or len(values) != values.shape[1]:
        raise ValueError(f"{name} has shape {values.shape}, but must be (d, d) or (m, d, d).")
    if table is None or table.names == tuple(range(len(values))):
        return Matrix(values, rows)
    if rows is not None and rows != table.names:
        values = values[require_places(table.names, rows, f"The index of {name}")]
    return Matrix(values, table.names)


def _side_by_side(
    name: str, columns: Sequence[tuple[Any, Names]], tasks: tuple[Hashable, ...]
) -> tuple[Any, Names]:
    if any(values.shape[1] != 1 for values, _ in columns):
        raise ValueError(f"Each task's entry in {name} must be a vector, with a value a feature.")
    labels = [names.features for _, names in columns]
    if all(labels) and len(set(labels)) > 1:
        features = tuple(dict.fromkeys(label for own in labels for label in own or ()))
        table = np.full((len(features), len(tasks)), np.nan)
        for column, (values, names) in zip(table.T, columns, strict=True):
            column[require_places(names.features or (), features, name)] = values[:, 0]
        return table, Names(features, tasks)
    if len({len(values) for values, _ in columns}) > 1:
        raise ValueError(
            f"The vectors in {name} differ in length. Give Series, indexed by feature."
        )
    with using_numpy(arrays := [values for values, _ in columns]):
        return xp.hstack(arrays), Names(next(filter(None, labels), None), tasks)
