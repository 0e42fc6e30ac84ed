"""The loss of held-out predictions, and its mean over folds of unequal weight.

With L_t the summed loss of task t's held-out rows, less that of perfect predictions, an error is
`Σ_t c_t L_t`. The caller gives the tasks' weights c.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, widened, xp
from jaxmtfl._backend.loops import settle
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, flat, task_sums, unflat
from jaxmtfl._numerics import centred, divide, epsilon, sqrt
from jaxmtfl._objective.datafits.base import Datafit, Targets

_MAX_NEWTON_STEPS = 100


@dataclass(frozen=True)
class Scorer:
    """Scores flat predictions, with the offset in them, on the rows of a flat mask."""

    loss: Datafit
    tasks: Tasks
    samples: Samples
    least: Any  # each sample's loss if it were predicted perfectly

    @classmethod
    def of(cls, loss: Datafit, tasks: Tasks) -> "Scorer":
        """A user's loss sees its targets in the dtype that it was fitted in."""
        samples = Samples.of(tasks)
        if not loss.is_built_in:
            samples = samples._replace(y=samples.y.astype(tasks.dtype))
        return cls(loss, tasks, samples, widened(loss.least(samples.y)))

    def weights(self, rows: Any) -> Any:
        """`(m,)` the weight of each task's rows."""
        return task_sums(self.tasks, xp.where(rows, self.samples.weight, 0))

    def losses(self, predicted: Any, rows: Any, train: Any = None) -> Any:
        """`(m,)` each task's L_t. Predictions for other rows may hold anything.

        A few survival times make poor risk sets alone. Given the `train` rows and their
        predictions, L_t is what the rows add to the loss of those (Verweij and van Houwelingen).
        """
        if train is not None and self.loss.takes_events:
            return self.losses(predicted, rows | train) - self.losses(predicted, train)
        totals = [self.loss.value(*pair) for pair in self._by_bucket(predicted, rows)]
        least = task_sums(self.tasks, xp.where(rows, self.samples.weight * self.least, 0))
        return self.tasks._packing.join(totals) - least

    def gradient(self, predicted: Any, rows: Any) -> Any:
        """That of the sum of `losses` in the predictions."""
        return flat(self.loss.gradient(*pair) for pair in self._by_bucket(predicted, rows))

    def null_predictions(self, train: Any) -> Any:
        """Those of each task's intercept alone, fitted on these rows: for most losses, the mean."""
        samples = self.samples.only(train)
        if not self.loss.sees_intercept:
            return samples.offset
        y = softened(samples, self.loss, self.tasks).astype(samples.y.dtype)
        arrays = (unflat(self.tasks, values) for values in (y, samples.weight, samples.offset))
        found = [_null_intercept(self.loss, *own) for own in zip(*constant([*arrays]), strict=True)]
        return samples.offset + self.tasks._packing.join(found)[samples.task]

    def _by_bucket(self, predicted: Any, rows: Any) -> Iterator[tuple[Array, Targets]]:
        weight = xp.where(rows, self.samples.weight, 0)
        flats = (
            xp.where(weight > 0, widened(predicted), 0),
            self.samples.y,
            weight,
            self.samples.event,
        )
        for own, y, weight, event in zip(*(unflat(self.tasks, a) for a in flats), strict=True):
            yield own, self.loss.targets(y, weight, None, event)


def mean_and_standard_error(by_fold: Any, shares: Any) -> tuple[Any, Any]:
    """Over the last axis, for K folds with shares a that sum to 1, as glmnet has them.

    The mean is `ē = Σ a e`. Its standard error is `√(Σ a (e - ē)² / (K - 1))`, or NaN if K = 1.
    """
    n_folds, shares = (shares > 0).sum(dtype=shares.dtype), xp.broadcast_to(shares, by_fold.shape)
    by_fold = xp.where(shares > 0, by_fold, 0)
    mean = (shares * by_fold).sum(axis=-1)
    variance = (shares * xp.square(by_fold - mean[..., None])).sum(axis=-1)
    return mean, xp.where(n_folds > 1, sqrt(divide(variance, n_folds - 1)), np.nan)


def softened(samples: Samples, loss: Datafit, tasks: Tasks) -> Any:
    """y, where a task of one class, or without a count, gets half of one for a finite intercept."""
    if not (loss.can_separate and loss.is_entrywise):
        return samples.y
    n_samples, n_ones = (task_sums(tasks, samples.weight * own) for own in (1, samples.y))
    is_lone = (n_ones == 0) | (n_ones == n_samples) & loss.classifies
    rate = (n_ones + 0.5) / (n_samples + 1)
    return xp.where(is_lone[samples.task], rate[samples.task], samples.y)


class _Newton(NamedTuple):
    intercept: Array
    step: Array
    radius: Array  # the longest step allowed


def _null_intercept(loss: Datafit, y: Array, weight: Array, offset: Array) -> Array:
    """By Newton steps in a trust region, which grows until a step overshoots and then shrinks."""
    targets = loss.targets(y, divide(weight, weight.sum(axis=-1, keepdims=True)), offset)
    start = (
        centred(y - offset, targets.weight)[1] if loss.of_residual else loss.null_intercept(targets)
    )
    if loss.is_quadratic:
        return start

    def next_step(_: Array, last: _Newton) -> tuple[_Newton, Array]:
        predicted = xp.broadcast_to(last.intercept[..., None], y.shape)
        terms = loss.gradient(predicted, targets)
        slope, curvature = terms.sum(axis=-1), loss.hessian_weights(predicted, targets).sum(axis=-1)
        radius = xp.where(slope * last.step > 0, xp.abs(last.step) / 2, 2 * last.radius)
        length = xp.fmin(xp.abs(slope) / curvature, radius)
        is_far = xp.abs(slope) > epsilon(slope) ** 0.6 * xp.abs(terms).sum(axis=-1)
        step = xp.where(is_far, -xp.sign(slope) * length, 0)
        radius = xp.where(is_far, length, radius)
        return _Newton(last.intercept + step, step, radius), is_far.any()

    start = widened(start)
    return settle(next_step, _Newton(start, 0 * start, 0 * start + 1), _MAX_NEWTON_STEPS).intercept
