"""Folds as masks, so that every fold has the shapes of the whole."""

from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._arguments import whole_number
from jaxmtfl._tasks.container import Tasks, require_rows
from jaxmtfl._tuning.assignment import (
    NEVER,
    assign_groups,
    assign_rows,
    assign_times,
    check_numbers,
)
from jaxmtfl._tuning.labels import read_labels
from jaxmtfl._tuning.samples import Samples, with_samples


class Fold(NamedTuple):
    """Two masks over the entries of `Samples`."""

    train: np.ndarray
    held_out: np.ndarray

    def training_tasks(self, tasks: Tasks, samples: Samples) -> Tasks:
        """The tasks with weight on the training rows only."""
        return with_samples(tasks, weight=samples.only(self.train).weight)


def make_folds(
    tasks: Tasks, n_folds: int, seed: int, groups: Any = None, times: Any = None, folds: Any = None
) -> list[Fold]:
    """The folds that hold something out. Each leaves every task a row to train on."""
    samples = Samples.of(tasks)
    require_rows(tasks, "Cross-validation")
    n_folds, seed = whole_number("n_folds", n_folds, minimum=2), whole_number("seed", seed, 0)
    if sum(labels is not None for labels in (groups, times, folds)) > 1:
        raise ValueError("Give at most one of groups, times and folds.")
    if groups is not None:
        places = read_labels("groups", groups, tasks)[1]
        numbers = assign_groups(places, tasks, samples, n_folds, seed)
    elif times is not None:
        numbers = assign_times(read_labels("times", times, tasks)[1], samples, n_folds)
    elif folds is not None:
        numbers = check_numbers(*read_labels("folds", folds, tasks), samples)
    else:
        numbers = assign_rows(tasks, samples, n_folds, seed)
    used = samples.weight > 0
    trains = np.not_equal if times is None else np.less
    return [
        Fold(used & trains(numbers, number), used & (numbers == number))
        for number in np.unique(numbers[used & (numbers != NEVER)])
    ]
