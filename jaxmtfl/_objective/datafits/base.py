"""What a solver may ask of a loss."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.checks import reject
from jaxmtfl._data.container import Tasks, has_events, require_rows
from jaxmtfl._data.make_tasks import task_labels
from jaxmtfl._numerics import epsilon, root_mean_square

NEGLIGIBLE_MARGIN = 1e-4  # of the largest, in a test of separation


class Targets(NamedTuple):
    """What a loss compares the predictions with. Arrays are `(..., n)`, a row for each task."""

    y: Array
    weight: Array  # each row sums to 1
    offset: Array | None  # `None` also if it came off y
    risk_sets: Any = None  # of survival times

    def shifted(self, prediction: Array) -> Array:
        """The prediction with the offset."""
        return prediction if self.offset is None else prediction + self.offset


class Magnitudes(NamedTuple):
    """A task's typical magnitudes, which make tolerances and steps free of units."""

    gradient: Array  # the root mean square of the loss's derivative
    residual: Array  # that of the distance from the null prediction to y
    curvature: Array  # that of the second derivative, if it can exceed their ratio; else 0


class Curvature(NamedTuple):
    """A task's Hessian in its predictions, as `R'R`. R is a diagonal, and then any `mixing`."""

    total: Array  # about the Hessian's trace
    diagonal: Array
    mixing: Any = None  # a linear map of `(..., k, n)` rows, with a method `transposed`

    def scaled(self, factor: Array | float) -> "Curvature":
        """With R times a diagonal, from the right."""
        return self._replace(diagonal=self.diagonal * factor)

    def root(self, vectors: Array) -> Array:
        """R times each of `(..., k, n)` vectors."""
        vectors = vectors * self.diagonal[..., None, :]
        return vectors if self.mixing is None else self.mixing(vectors)

    def transposed(self, vectors: Array) -> Array:
        """The transpose of `root`."""
        vectors = vectors if self.mixing is None else self.mixing.transposed(vectors)
        return vectors * self.diagonal[..., None, :]


class Datafit:
    """A task's loss, as a convex function of its whole predictor.

    The defaults are those of a weighted mean over the samples, whose class gives only the first
    three methods. A loss that couples the samples overrides `value`, `gradient` and `curvature`.
    """

    is_built_in: ClassVar[bool] = True
    is_quadratic: ClassVar[bool] = False
    of_residual: ClassVar[bool] = False  # it sees only `prediction - target`
    is_entrywise: ClassVar[bool] = True
    couples_tasks: ClassVar[bool] = False  # and does not see what they all add to a row
    sees_intercept: ClassVar[bool] = True
    takes_events: ClassVar[bool] = False
    is_steep: ClassVar[bool] = False  # its curvature has no bound: see `scales`
    can_separate: ClassVar[bool] = False  # it may have no minimum: see `separates`
    classifies: ClassVar[bool] = False  # into two classes
    valid_targets: ClassVar[str] = ""  # in words, if `rejects` can hold

    def __call__(self, prediction: Array, target: Array) -> Array:
        """The loss of each entry."""
        raise NotImplementedError

    def derivative(self, prediction: Array, target: Array) -> Array:
        """Its derivative in the prediction."""
        raise NotImplementedError

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        """The next one, moved by the share `damping` towards one that does not overshoot."""
        raise NotImplementedError

    def value(self, prediction: Array, targets: Targets) -> Array:
        """Each task's loss."""
        return self._weighted(self(self._predictor(prediction, targets), targets.y), targets).sum(
            axis=-1
        )

    def gradient(self, prediction: Array, targets: Targets) -> Array:
        """Its gradient in the predictions. Implicit derivatives take Hessian products from this."""
        return self._weighted(
            self.derivative(self._predictor(prediction, targets), targets.y), targets
        )

    def hessian_weights(self, prediction: Array, targets: Targets, damping: Any = 0) -> Array:
        """The diagonal that `curvature` takes for its Hessian."""
        curvature = self.second_derivative(self._predictor(prediction, targets), targets.y, damping)
        return self._weighted(curvature, targets)

    def curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        """Each task's whole Hessian; a bound on it, if the loss couples the tasks."""
        weights = self.hessian_weights(prediction, targets, damping)
        return Curvature(weights.sum(axis=-1), xp.sqrt(weights))

    def joint_curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        """If the loss couples the tasks, the Hessian of all. It mixes `(..., k, m, n)` vectors."""
        raise NotImplementedError

    def targets(self, y: Array, weight: Array, offset: Any = None, event: Any = None) -> Targets:
        """The samples in the form that the other methods take."""
        return Targets(y, weight, offset)

    def identified(self, intercept: Array) -> Array:
        """Of the `(..., m)` intercepts that have the same loss, the shortest."""
        if self.couples_tasks:
            return intercept - intercept.mean(axis=-1, keepdims=True)
        return intercept if self.sees_intercept else 0 * intercept + 0

    def least(self, target: Array) -> Array:
        """The loss of each entry if it were predicted perfectly."""
        return xp.zeros_like(target)

    def null_intercept(self, targets: Targets) -> Array:
        """A first guess at each task's intercept."""
        return xp.zeros_like(targets.y[..., 0])

    def null_scales(self, intercept: Array, targets: Targets) -> Magnitudes:
        """The scales without any feature."""
        null = xp.broadcast_to(intercept[..., None], targets.y.shape)
        gradient = self._size(self.derivative(targets.shifted(null), targets.y), targets)
        return Magnitudes(gradient, self._size(targets.y - null, targets), xp.zeros_like(gradient))

    def scales(self, null: Magnitudes, prediction: Array, targets: Targets) -> Magnitudes:
        """The scales near a prediction."""
        return null

    def rejects(self, y: Array, weight: Array) -> Array:
        """Which targets the loss does not take."""
        return xp.zeros_like(y, bool)

    def is_flat(self, targets: Targets) -> Array:
        """For each task, whether no prediction is better than any other."""
        return xp.zeros(targets.y.shape[:-1], bool)

    def separates(self, change: Array, targets: Targets) -> Array:
        """For each task, whether the loss falls without end along this change of predictions."""
        return xp.zeros_like(change[..., 0], bool)

    def _predictor(self, prediction: Array, targets: Targets) -> Array:
        return targets.shifted(prediction)

    def _weighted(self, values: Array, targets: Targets) -> Array:
        return targets.weight * values

    def _size(self, values: Array, targets: Targets) -> Array:
        values = xp.where(targets.weight > 0, values, 0)
        return root_mean_square(values, targets.weight, any_size=self.is_steep)


def is_one_sided(margin: Array, change: Array, targets: Targets, axis: Any = -1) -> Array:
    """Whether a change with these margins helps some samples and harms none."""
    margin = xp.where(targets.weight > 0, margin, 0)
    best, worst = margin.max(axis=axis), margin.min(axis=axis)
    return (best > rounding_of(change, targets, axis)) & (worst >= -NEGLIGIBLE_MARGIN * best)


def rounding_of(change: Array, targets: Targets, axis: Any = -1) -> Array:
    """The margin that rounding may give a change which the loss does not see, such as a shift."""
    return 256 * epsilon(targets.y) * xp.where(targets.weight > 0, xp.abs(change), 0).max(axis=axis)


def check_layout(tasks: Tasks, datafit: Datafit) -> None:
    """Raise unless the loss takes tasks of this kind."""
    if not datafit.is_quadratic:
        require_rows(tasks, "Any loss but the squared one")
    if datafit.takes_events and not has_events(tasks):
        raise ValueError(
            "losses.cox needs to know the events. Call make_tasks(X, time, event=...)."
        )
    if has_events(tasks) and not datafit.takes_events:
        raise ValueError(
            "These tasks hold survival times, which only losses.cox can read. Give a model, "
            "cross_validate or autofit loss=losses.cox."
        )
    if datafit.couples_tasks and (tasks._packing.layout != "shared" or tasks.n_tasks < 2):
        raise ValueError(
            "losses.multinomial takes one X, and a one-hot y with a column for each of two or "
            "more classes. For tasks with rows of their own, call losses.logistic."
        )


def check_targets(tasks: Tasks, datafit: Datafit) -> None:
    """That, and their values. Traced ones are judged by `prepare` instead."""
    check_layout(tasks, datafit)
    for bucket, members in zip(tasks._buckets, tasks._packing.members, strict=True):
        if datafit.valid_targets and not is_traced(bucket.y):
            weight = np.ones(bucket.y.shape) if is_traced(bucket.weight) else bucket.weight
            y, weight = (np.asarray(v).reshape(len(members), -1) for v in (bucket.y, weight))
            with using_numpy():
                bad: Any = datafit.rejects(y, weight)  # type: ignore[arg-type]
            reject("y", y, bad, datafit.valid_targets, task_labels(members, tasks._names))
