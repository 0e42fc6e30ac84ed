"""Reading `groups`, `times` and `folds`, and making the folds.

A fold is two masks on the rows, so that it has the shapes of the whole and shares its program.
"""

import re
from collections.abc import Hashable, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._arguments import unmasked, whole_number
from jaxmtfl._backend.arrays import constant
from jaxmtfl._backend.dispatch import is_traced, program
from jaxmtfl._data.container import Tasks, require_rows, require_tasks
from jaxmtfl._data.genetics.sample_ids import FAM, by_id
from jaxmtfl._data.missing import is_used, stand_in_rows
from jaxmtfl._data.name_match import in_order, indexes_of, series_as_dict, warn_of_index_order
from jaxmtfl._data.samples import Samples, flat, unflat
from jaxmtfl._data.spellings import warn_of_twins
from jaxmtfl._data.tables.frames import Table, as_numpy
from jaxmtfl._data.values import is_missing
from jaxmtfl._tuning.fold_assignment import (
    NEVER,
    assign_groups,
    assign_rows,
    assign_times,
    assign_traced_rows,
    check_numbers,
    deal,
    shuffler,
)

TUNING_HELP = """
Args:
    model: A model such as `msmtfl_at`, or your own function `model(tasks, lam, **options)` that
        returns a fit. It also gets the keyword `warm_start`.
    tasks: From `make_tasks`.
    n_folds: The number of folds: parts of the rows, which are held out in turn.
    seed: Fixes the folds.
    groups: A label for each row of X, such as its patient: `(n,)` for a shared design, else laid
        out like y. Rows with one label are held out together, in all tasks.
    times: A time for each row, laid out likewise. Each fold trains on earlier rows only.
    folds: Your own fold number for each row, laid out likewise; -1 is never held out. A single
        fold is a validation set. Give at most one of `groups`, `times` and `folds`.
    progress: Show a progress bar; by default on long runs, on a terminal or in a notebook.
    **options: Passed to the model, such as `fit_intercept=True`. Its own help lists them.
"""


class Fold(NamedTuple):
    """Two masks over the entries of `Samples`."""

    train: Any
    held_out: Any


class Splits(NamedTuple):
    """The folds, and the places of the labels that steered them, as `read_labels` gives those."""

    folds: list[Fold]
    groups: np.ndarray | None = None
    times: np.ndarray | None = None


def make_folds(
    tasks: Tasks, n_folds: int, seed: int, groups: Any = None, times: Any = None, folds: Any = None
) -> Splits:
    """The folds that hold something out. Each leaves every task a row to train on."""
    require_tasks(tasks)
    require_rows(tasks, "Cross-validation")
    n_folds, seed = whole_number("n_folds", n_folds, minimum=2), whole_number("seed", seed, 0)
    if sum(labels is not None for labels in (groups, times, folds)) > 1:
        raise ValueError("Give at most one of groups, times and folds.")
    given, tasks = tasks, constant(tasks)  # only the first knows its rows' index
    is_known = not is_traced(tasks)
    samples = Samples.of(tasks) if is_known else Samples.of_shape(tasks)
    if groups is not None:
        groups = read_labels("groups", groups, given)[1]
        numbers = assign_groups(groups, tasks if is_known else None, samples, n_folds, seed)
    elif times is not None:
        times = read_labels("times", times, given)[1]
        numbers = assign_times(times, samples, n_folds)
    elif folds is not None:
        numbers = check_numbers(*read_labels("folds", folds, given), samples)
    elif is_known:
        numbers = assign_rows(tasks, samples, n_folds, seed)
    else:
        hands = deal(max(tasks._packing.sizes), n_folds, seed)
        numbers = assign_traced_rows(tasks, hands, shuffler(tasks, seed))
        return Splits([Fold(numbers != own, numbers == own) for own in np.unique(hands).tolist()])
    used, trains = samples.weight > 0, np.not_equal if times is None else np.less
    distinct = np.unique(numbers[used & (numbers != NEVER)]).tolist()
    found = [Fold(trains(numbers, own) & used, (numbers == own) & used) for own in distinct]
    # The user's own folds stay as they are: one that empties a task fails, as it raises eagerly.
    found = found if is_known or folds is not None else _unless_emptying(found, tasks)
    return Splits(found, groups, times)


@program
def _unless_emptying(folds: list[Fold], tasks: Tasks) -> list[Fold]:
    """Traced gaps could not steer the folds. One that would empty a task holds out nothing."""
    labelled = [bucket.labelled_weight > 0 for bucket in tasks._buckets]

    def checked(fold: Fold) -> Fold:
        pairs = zip(unflat(tasks, fold.train), labelled, strict=True)
        is_sound = flat((train & known).any(axis=-1) for train, known in pairs).all()
        return Fold(fold.train | ~is_sound, fold.held_out & is_sound)

    return list(map(checked, folds))


def read_labels(name: str, labels: Any, tasks: Tasks) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct labels, and for each entry of `Samples` its label's place among them.

    Padding gets place 0.
    """
    if is_traced(labels):
        raise ValueError(f"{name} must be concrete. Close over it, rather than trace it.")
    packing = tasks._packing
    if packing.layout == "list" and getattr(labels, "ndim", None) == 1:
        labels = series_as_dict(labels, tasks._names.tasks)
    if isinstance(labels, Mapping):
        labels = in_order(name, labels, tasks._names.tasks)
    if packing.layout == "shared":
        parts = [labels]
    elif not hasattr(labels, "__len__") or len(labels) != tasks.n_tasks:
        raise ValueError(
            f"{name} must be laid out like y: {tasks.n_tasks} arrays, one a task, each with one "
            "value a row."
        )
    else:
        parts = list(np.asarray(labels) if hasattr(labels, "columns") else labels)
    for task, (known, part) in enumerate(zip(tasks._row_indexes, parts, strict=False)):
        if FAM in known:
            parts[task] = by_id(name, part, known[FAM])
        else:
            warn_of_index_order(known | indexes_of({name: part}))
    vectors = [
        _read_vector(name if packing.layout == "shared" else f"{name} of task {task}", part, used)
        for task, (part, used) in enumerate(zip(parts, _used_rows(tasks), strict=True))
    ]
    distinct, places = _number(name, vectors)
    if name == "groups" and distinct.dtype == object:
        warn_of_twins((label for label in distinct if isinstance(label, str)), name)
    if packing.layout == "shared":
        return distinct, np.tile(places, tasks.n_tasks)
    return distinct, flat(packing.pad(np.split(places, np.cumsum(packing.sizes)[:-1]), int))


def _number(name: str, vectors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    has_text = any(vector.dtype.kind in "SUT" for vector in vectors)
    try:
        values = np.concatenate(vectors, dtype=object if has_text else None)  # 1 is not "1"
        if values.dtype == object and name == "times":
            values = np.fromiter(map(_as_time, values), object)
        if values.dtype == object and name == "groups" and isinstance(values[0], Hashable):
            return _number_by_equality(values)
        return np.unique(values, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"{name} must hold values of one type that can be sorted.") from error


def _number_by_equality(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        distinct = sorted(set(values))
    except TypeError:  # any order will do that is the same in every process
        distinct = sorted(set(values), key=repr)
    place = {label: at for at, label in enumerate(distinct)}
    return np.fromiter(distinct, object), np.array([place[label] for label in values])


def _as_time(label: Any) -> Any:
    """Text as the time that it spells, as its alphabetical order need not be that of time."""
    if not isinstance(label, str | bytes):
        return label
    text = written = label.decode("latin-1") if isinstance(label, bytes) else str(label)
    if re.fullmatch(r"\d{4}(-\d\d)?", text):  # a year or a month
        text = f"{text}-01-01"[:10]
    elif re.match(r"\d\d:", text):  # a time of day
        text = f"0001-01-02T{text}"
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"times has the text {written!r}, which is not ISO 8601 like '2021-01-15'. Parse it "
            "first, as with pandas.to_datetime or float."
        ) from None


def _used_rows(tasks: Tasks) -> list[Any]:
    """For each design, the rows that any task uses; all, if that is traced."""
    packing, samples = tasks._packing, constant([own[1:3] for own in tasks._buckets])
    if is_traced(samples):
        return [
            np.ones(n, bool) for n in packing.sizes[: 1 if packing.layout == "shared" else None]
        ]
    used = [is_used(*map(np.asarray, own)).any(axis=1) for own in samples]
    return list(used[0]) if packing.layout == "shared" else packing.unpad(used)


def _read_vector(name: str, labels: Any, used: np.ndarray) -> np.ndarray:
    labels, n_rows = unmasked(labels), len(used)
    if isinstance(labels, Table) and len(labels.names) == 1:
        labels = labels.column(0).to_native()
    if isinstance(labels, list | tuple) and not all(isinstance(v, int) for v in labels):
        values = np.fromiter(labels, object)  # NumPy would read a NaN among texts as "nan"
    else:
        values = as_numpy(labels)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} has shape {values.shape}, but X has {n_rows} rows. Give one value a row."
        )
    values = values.reshape(-1)
    missing = list(map(is_missing, values)) if values.dtype == object else values != values
    if np.any(lacking := used & missing):
        raise ValueError(f"{name} has no value in row {np.argmax(lacking)}. Give every row one.")
    values = values[stand_in_rows(missing, used)]
    if getattr(getattr(labels, "dtype", None), "ordered", False):
        return np.asarray(labels.dtype.categories.get_indexer(values))  # not in alphabetical order
    return values
