"""The rows that a fold, or the final fit, trains on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, flat, unflat, with_samples
from jaxmtfl._models.standardization import Standardization, standardised
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._tuning.autofit.measures import Measures, Units, measure
from jaxmtfl._tuning.scorer import softened


@dataclass
class TrainingSet:
    """Tasks with weight on some rows only, and their statistics."""

    tasks: Tasks
    measures: Measures
    keeps_copy: bool
    _last: tuple[Units, Standardization, Tasks] | None = None

    def in_units(self, units: Units) -> tuple[Standardization, Tasks]:
        """The tasks, standardised."""
        if self._last is not None and self._last[0] == units:
            return self._last[1:]
        scaling = self.measures.scaling(units)
        found = scaling, standardised(self.tasks, scaling)
        self._last = (units, *found) if self.keeps_copy else None
        return found


def training_sets(
    tasks: Tasks, masks: Sequence[np.ndarray], loss: Datafit, fit_intercept: bool, keeps_copy: bool
) -> list[TrainingSet]:
    """One for each mask. The copies of a row become one row, so that they cannot pass for more."""
    samples = Samples.of(tasks)
    first_copy = _first_copies(tasks, samples)

    def training_set(mask: np.ndarray) -> TrainingSet:
        weight = np.bincount(first_copy, samples.weight * mask, len(mask))
        train = with_samples(tasks, weight=weight)
        measures = measure(train, fit_intercept or not loss.sees_intercept)
        if not loss.is_quadratic:  # any other loss depends on the units of y
            ones = np.ones(tasks.n_tasks)
            measures = measures._replace(y_mean=0 * ones, y_spread=ones)
        if loss.can_separate and loss.is_entrywise:
            train = with_samples(train, y=softened(samples._replace(weight=weight), loss, tasks))
        return TrainingSet(train, measures, keeps_copy)

    return list(map(training_set, masks))


def _first_copies(tasks: Tasks, samples: Samples) -> np.ndarray:
    """For each entry, that of the first row of its design with the same contents."""
    entries = unflat(tasks, np.arange(len(samples.y)))
    y = unflat(tasks, np.where(samples.weight > 0, samples.y, np.nan))
    offsets, events = unflat(tasks, samples.offset), unflat(tasks, samples.event)
    for bucket, *arrays in zip(tasks._buckets, entries, y, offsets, events, strict=True):
        for X, own, *per_task in zip(np.asarray(bucket.X), *arrays, strict=True):
            first: dict[bytes, int] = {}
            rows = map(np.ndarray.tobytes, np.hstack([X, np.vstack(per_task).T]))
            own[:] = own[:, [first.setdefault(row, place) for place, row in enumerate(rows)]]
    return flat(entries)
