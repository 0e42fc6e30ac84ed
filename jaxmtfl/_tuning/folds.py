"""Folds as masks, so that every fold has the shapes of the whole."""

from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._arguments import whole_number
from jaxmtfl._backend.arrays import constant
from jaxmtfl._backend.dispatch import is_traced, program
from jaxmtfl._data.container import Tasks, require_rows, require_tasks
from jaxmtfl._data.samples import Samples, flat, unflat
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
from jaxmtfl._tuning.labels import read_labels


class Fold(NamedTuple):
    """Two masks over the entries of `Samples`."""

    train: Any
    held_out: Any


def make_folds(
    tasks: Tasks, n_folds: int, seed: int, groups: Any = None, times: Any = None, folds: Any = None
) -> list[Fold]:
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
        places = read_labels("groups", groups, given)[1]
        numbers = assign_groups(places, tasks if is_known else None, samples, n_folds, seed)
    elif times is not None:
        numbers = assign_times(read_labels("times", times, given)[1], samples, n_folds)
    elif folds is not None:
        numbers = check_numbers(*read_labels("folds", folds, given), samples)
    elif is_known:
        numbers = assign_rows(tasks, samples, n_folds, seed)
    else:
        hands = deal(max(tasks._packing.sizes), n_folds, seed)
        numbers = assign_traced_rows(tasks, hands, shuffler(tasks, seed))
        return [Fold(numbers != own, numbers == own) for own in np.unique(hands).tolist()]
    used, trains = samples.weight > 0, np.not_equal if times is None else np.less
    distinct = np.unique(numbers[used & (numbers != NEVER)]).tolist()
    found = [Fold(trains(numbers, own) & used, (numbers == own) & used) for own in distinct]
    # The user's own folds stay as they are: one that empties a task fails, as it raises eagerly.
    return found if is_known or folds is not None else _unless_emptying(found, tasks)


@program
def _unless_emptying(folds: list[Fold], tasks: Tasks) -> list[Fold]:
    """Traced gaps could not steer the folds. One that would empty a task holds out nothing."""
    labelled = [bucket.labelled_weight > 0 for bucket in tasks._buckets]

    def checked(fold: Fold) -> Fold:
        pairs = zip(unflat(tasks, fold.train), labelled, strict=True)
        is_sound = flat((train & known).any(axis=-1) for train, known in pairs).all()
        return Fold(fold.train | ~is_sound, fold.held_out & is_sound)

    return list(map(checked, folds))
