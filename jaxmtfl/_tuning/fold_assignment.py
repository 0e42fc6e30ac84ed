"""Giving each sample the number of the fold that holds it out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._backend.dispatch import program, using_numpy
from jaxmtfl._data.container import Bucket, Tasks
from jaxmtfl._data.samples import Samples, flat, on_one_design, unflat
from jaxmtfl._results.failures import warn
from jaxmtfl._tuning.row_ranks import Digests, rank_rows

NEVER = -1
"""The number of a sample that is never held out."""


def assign_rows(tasks: Tasks, samples: Samples, n_folds: int, seed: int) -> np.ndarray:
    """Assign each design's rows by their content, not their position.

    So their order does not matter, and duplicates share a fold, just as one row of greater weight
    would. A row that several tasks share is held out of all of them at once.
    """
    tasks = on_one_design(tasks)
    design, rank, is_table = _rank_rows(tasks, samples, shuffler(tasks, seed))
    if is_table.mean() >= 0.5:
        warn(
            "The rows look like a table of counts, in which a row's weight stands for many "
            "samples. Folds cannot split a row, so their errors can make every feature look "
            "useless. Give each sample a row of its own, as np.repeat(X, counts, axis=0) does."
        )
    used, rows = samples.weight > 0, design * len(rank) + rank
    is_shared = tasks._packing.layout == "shared"
    has_gaps = is_shared and np.ptp(unflat(tasks, used)[0].astype(int), axis=1).any()
    if has_gaps or _classes(samples) is not None:
        return _spare_lone_tasks(_balance(rows, samples, n_folds, seed), rows, samples)[0]
    return _spare_lone_tasks(deal(rank.max() + 1, n_folds, seed)[rank], rows, samples)[0]


def deal(n_rows: int, n_folds: int, seed: int) -> np.ndarray:
    """A fold for each rank. Each hand of `n_folds` neighbours goes to as many different folds."""
    order = np.tile(np.arange(n_folds, dtype=np.int32), (-(-n_rows // n_folds), 1))
    return np.random.default_rng(seed).permuted(order, axis=1).ravel()[:n_rows]


def shuffler(tasks: Tasks, seed: int) -> np.ndarray:
    """The random numbers that `rank_rows` takes."""
    return np.random.default_rng([seed, 1]).random((max(tasks._packing.sizes), 2), np.float32)


@program
def assign_traced_rows(tasks: Tasks, hands: Any, noise: Any) -> Any:
    """The `deal` of `assign_rows`, whatever the values are. Its balancing cannot be traced."""

    def of_bucket(bucket: Bucket) -> Array:
        used = bucket.labelled_weight > 0
        rank = rank_rows(Digests.of(bucket), noise.astype(tasks.dtype))[0][:, None]
        numbers = hands[rank]
        # As in `_spare_lone_tasks`.
        first = jnp.where(used, rank, used.shape[2] - 1).min(axis=2, keepdims=True)
        is_lone = (~used | (numbers == hands[first])).all(axis=2, keepdims=True)
        numbers = jnp.where((is_lone & (rank == first)).any(axis=1, keepdims=True), NEVER, numbers)
        return jnp.where(used, numbers, NEVER)

    return flat(map(of_bucket, tasks._buckets))


def assign_groups(
    groups: np.ndarray, tasks: Tasks | None, samples: Samples, n_folds: int, seed: int
) -> np.ndarray:
    """Assign whole groups. Their names do not matter, nor the order of the rows of any `tasks`."""
    used = samples.weight > 0
    n_groups = len(np.unique(groups[used]))
    if n_groups < n_folds:
        raise ValueError(
            f"groups has {n_groups} different values on labelled rows, too few for "
            f"n_folds={n_folds}. Lower n_folds, which must be at least 2, or give finer groups."
        )
    rows = np.arange(len(groups))
    if tasks is not None:
        design, rank, _ = _rank_rows(on_one_design(tasks), samples)
        rows = design * len(rank) + rank
    first_row = np.full(groups.max() + 1, np.iinfo(int).max)
    np.minimum.at(first_row, groups[used], rows[used])
    groups = np.argsort(np.argsort(first_row, kind="stable"))[groups]
    numbers, spared = _spare_lone_tasks(_balance(groups, samples, n_folds, seed), groups, samples)
    if len(np.unique(numbers[used & (numbers != NEVER)])) < 2:
        raise ValueError(
            f"Holding out a group would leave a task empty (task {spared[0]}, for one), and too "
            "few other groups are left. Give groups that split each task's rows."
        )
    if spared:
        warn(
            f"A fold would hold out every row of {len(spared)} tasks (the first is task "
            f"{spared[0]}), so one group of each is never held out, in any task."
        )
    return numbers


def assign_times(times: np.ndarray, samples: Samples, n_folds: int) -> np.ndarray:
    """Cut time into a first period, which every task has begun in, and one period a fold."""
    used = samples.weight > 0
    times = np.searchsorted(np.unique(times[used]), times)
    elapsed = np.cumsum(np.bincount(times[used], samples.weight[used]))
    if len(elapsed) < 3:
        raise ValueError(
            f"times has {len(elapsed)} different values on labelled rows, but two folds need 3."
        )
    starts = np.full(samples.task.max() + 1, len(elapsed))
    np.minimum.at(starts, samples.task[used], times[used])
    if starts.max() > len(elapsed) - 3:
        raise ValueError(
            f"By times, task {starts.argmax()} begins so late that no two folds can train on it. "
            "Remove it, or count each task's time from its own start."
        )
    n_folds = min(n_folds, len(elapsed) - 1 - starts.max())
    ends: list[int] = []  # the last time of each period but the last
    for n_left in range(n_folds, 0, -1):
        done = elapsed[ends[-1]] if ends else 0
        even = np.abs(elapsed - done - (elapsed[-1] - done) / (n_left + 1)).argmin()
        earliest = ends[-1] + 1 if ends else starts.max()
        ends.append(np.clip(even, earliest, len(elapsed) - 1 - n_left))
    if elapsed[starts.max()] > elapsed[-1] / 2 and starts.max() > 0:
        warn(
            f"By times, task {starts.argmax()} begins after most rows. Only the rows after its "
            "first are held out."
        )
    return np.searchsorted(ends, times) - 1


def check_numbers(distinct: np.ndarray, places: np.ndarray, samples: Samples) -> np.ndarray:
    """The user's own fold numbers, once it is certain that each fold leaves every task a row."""
    try:
        whole = distinct.astype(int)
        is_valid = (whole == distinct).all() and whole.min() >= NEVER
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            "folds must hold whole numbers from 0, or -1 for a row that is never held out. For "
            "other labels, use groups."
        )
    numbers = whole[places]
    if len(np.unique(numbers[samples.weight > 0])) < 2:
        raise ValueError(
            "folds must name at least two folds among the labelled rows, or one fold beside rows "
            "of -1 to train on."
        )
    for task, number in _lone_tasks(numbers, samples).items():
        raise ValueError(
            f"folds puts every labelled row of task {task} in fold {number}, which leaves it "
            "nothing to train on. Spread its rows over the folds, or give them -1."
        )
    return numbers


def _balance(units: np.ndarray, samples: Samples, n_folds: int, seed: int) -> np.ndarray:
    """Give each unit in turn to the fold that has least of its tasks and classes so far."""
    import scipy.sparse  # slow to import

    used, classes = samples.weight > 0, _classes(samples)
    strata = (samples.task if classes is None else 2 * samples.task + classes)[used]
    units = np.unique(units[used], return_inverse=True)[1]
    counts = scipy.sparse.coo_array((samples.weight[used], (units, strata))).tocsr()
    shares = counts.data / np.bincount(strata, samples.weight[used])[counts.indices]
    # Those that hold most of a stratum go first, as they are the hardest to make up for.
    largest = np.maximum.reduceat(shares, counts.indptr[:-1]).round(9)
    shuffled = np.random.default_rng(seed).permutation(len(largest))
    load, size = np.zeros((counts.shape[1], n_folds)), np.zeros(n_folds)
    assigned = np.empty(len(largest), int)
    for unit in shuffled[np.argsort(-largest[shuffled], kind="stable")]:
        own = slice(*counts.indptr[unit : unit + 2])
        crowding = (shares[own] @ load[counts.indices[own]]).round(12)
        assigned[unit] = number = np.lexsort((size, crowding))[0]
        load[counts.indices[own], number] += shares[own]
        size[number] += 1
    numbers = np.full(len(used), NEVER)
    numbers[used] = assigned[units]
    return numbers


def _classes(samples: Samples) -> np.ndarray | None:
    """0 or 1 for each sample: its event, or its class if no task has more than two targets."""
    if samples.event.any():
        return samples.event.astype(int)
    low, high = _range_by_task(samples.y, samples)
    is_low, is_high = samples.y == low[samples.task], samples.y == high[samples.task]
    return is_high.astype(int) if (is_low | is_high)[samples.weight > 0].all() else None


def _spare_lone_tasks(
    numbers: np.ndarray, units: np.ndarray, samples: Samples
) -> tuple[np.ndarray, list[int]]:
    """Never hold out one unit of each task that a fold would leave empty. Also gives the tasks."""
    lone = list(_lone_tasks(numbers, samples))
    kept = _range_by_task(units, samples)[0][lone]
    return np.where(np.isin(units, kept), NEVER, numbers), lone


def _lone_tasks(numbers: np.ndarray, samples: Samples) -> dict[int, int]:
    """The tasks whose rows are all in one fold, with that fold."""
    low, high = _range_by_task(numbers, samples)
    return {int(task): low[task] for task in np.flatnonzero((low == high) & (low != NEVER))}


def _range_by_task(values: np.ndarray, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    used = samples.weight > 0
    values, task = values[used], samples.task[used]
    low, high = (np.full(task.max() + 1, start) for start in (values.max(), values.min()))
    np.minimum.at(low, task, values)
    np.maximum.at(high, task, values)
    return low, high


def _rank_rows(tasks: Tasks, samples: Samples, noise: Any = None) -> tuple[Any, Any, Any]:
    """Each sample's design and its row's rank there, and which designs are tables of counts."""
    with using_numpy():
        buckets = jax.device_get(tasks._buckets)
        ranks, is_table = zip(*(rank_rows(Digests.of(own), noise) for own in buckets), strict=True)
    pairs = zip(ranks, buckets, strict=True)
    rank = flat(np.broadcast_to(own[:, None], bucket.y.shape) for own, bucket in pairs)
    return samples.task * (tasks._packing.layout != "shared"), rank, np.concatenate(is_table)
