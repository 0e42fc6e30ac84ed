"""The rows that a fold or the final fit trains on, and the ways to standardise them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from jaxmtfl._backend.dispatch import to_host, using_numpy
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, flat, unflat, with_samples
from jaxmtfl._models.standardization import (
    Standardization,
    design_weights,
    feature_scaling,
    standardised,
    typical_where_zero,
)
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._tuning.scorer import softened

_UNSEEN_ROWS = 5


class Units(NamedTuple):
    """How to standardise.

    With `"shared"`, all features have one scale and so keep the proportions that they were given
    in. With `"damped"`, each has the scale `spread √(1 + 5 kurtosis / n)`, as if it varied in a few
    more rows, which keeps a rare one from being inflated.

    `"together"` gives all tasks one origin, and one scale for y. `"balanced"` is `"apart"`, with
    each design grown by the root of its size, so that one λ suits large and small tasks.
    """

    features: Literal["damped", "shared"]
    targets: Literal["together", "apart", "balanced"]
    noise: tuple[float, ...] | None = None  # multiplies each task's scale for y


class Measures(NamedTuple):
    """Statistics of the rows that have weight. Means are 0 if no intercept is fitted."""

    x_mean: np.ndarray  # (m, d), of each task's design
    x_spread: np.ndarray  # (d,), within the tasks
    x_kurtosis: np.ndarray  # (d,), n / k for a feature that is 1 in k of n rows
    n_rows: np.ndarray  # (m,), of each task's design, by weight
    n_designs: int
    y_mean: np.ndarray  # (m,)
    y_spread: np.ndarray  # (m,)
    dtype: np.dtype
    n_features: int  # the other columns are covariates, which always have their own scale

    def scaling(self, units: Units) -> Standardization:
        """The centres and scales for these units. Features get a mean square of 1 on average."""
        x_centre, x_scale = self.x_mean, self.x_spread[: self.n_features]
        y_centre, y_scale = self.y_mean, self.y_spread * (units.noise or 1)
        if units.features == "shared":
            x_scale = np.full_like(x_scale, _root_mean_square(x_scale))
        else:
            n_rows = self.n_rows.mean() * (self.n_designs if units.targets == "together" else 1)
            damping = np.sqrt(1 + _UNSEEN_ROWS * self.x_kurtosis[: self.n_features] / n_rows)
            x_scale = x_scale * damping * _root_mean_square(1 / damping)
        x_scale = np.append(x_scale, self.x_spread[self.n_features :])
        if units.targets == "together":
            x_centre = np.broadcast_to(_mean(x_centre, self.n_rows), x_centre.shape)
            y_centre = np.full_like(y_centre, _mean(y_centre, self.n_rows))
            y_scale = np.full_like(y_scale, _root_mean_square(y_scale))
        elif units.targets == "balanced":
            x_scale = x_scale * np.sqrt(self.n_rows.mean() / self.n_rows)[:, None]
        x_scale = np.broadcast_to(x_scale, x_centre.shape)
        return Standardization(
            *(v.astype(self.dtype) for v in (x_centre, x_scale, y_centre, y_scale))
        )


def measure(tasks: Tasks, fit_intercept: bool) -> Measures:
    """Measure concrete, dense tasks."""
    samples, packing = Samples.of(tasks), tasks._packing
    with using_numpy():
        x_mean, (x_spread, *_), *_ = (
            v.astype(float) for v in feature_scaling(tasks, fit_intercept)
        )
        fourth, n_rows, y_mean = [], [], []
        arrays = design_weights(tasks), packing.split(x_mean), unflat(tasks, samples.weight)
        for bucket, shares, centre, weight, y in zip(
            to_host(tasks._buckets), *arrays, unflat(tasks, samples.y), strict=True
        ):
            squares = np.square(np.square((bucket.columns - centre[:, :1]) / x_spread))
            fourth.append(np.broadcast_to(shares @ squares, centre.shape))
            n_rows.append(np.broadcast_to(weight.sum(-1).mean(1, keepdims=True), y.shape[:2]))
            y_mean.append(np.array([list(map(_mean, *own)) for own in zip(y, weight, strict=True)]))
        centre = packing.join(y_mean) * fit_intercept
        variance = samples.totals(np.square(samples.y - centre[samples.task])) / samples.totals()
        y_spread = typical_where_zero(np.sqrt(variance))
    n_designs, kurtosis = sum(len(g.X) for g in tasks._buckets), packing.join(fourth).mean(axis=0)
    of_x = x_mean, x_spread, kurtosis, packing.join(n_rows), n_designs
    return Measures(*of_x, centre, y_spread, tasks.dtype, tasks.n_features)


def _root_mean_square(values: np.ndarray) -> float:
    return np.sqrt(np.mean(np.square(values)))


def _mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Measured from a real value, the mean of a constant is that constant to the last bit."""
    anchor = values[weight.argmax()]
    return anchor + weight @ (values - anchor) / weight.sum()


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
