"""What a solver may ask of a loss."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.checks import reject
from jaxmtfl._data.container import Tasks, has_events, require_rows
from jaxmtfl._data.make_tasks import task_labels
from jaxmtfl._numerics import epsilon, root_mean_square, sqrt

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
    """A task's loss, as a convex function of its `(..., n)` linear predictions p.

    By default that is the weighted mean `Σ_i weight_i f(p_i + offset_i, y_i)`. A new loss of that
    form is a frozen dataclass with `register_by_class`, whose fields are its positive parameters.
    It has to give f and two derivatives, which are the first three methods. All else has a default,
    and says when to override it. A loss that couples the samples, as Cox's does, overrides `value`,
    `gradient` and `curvature` instead.

    Methods use `xp`, so that they run in NumPy and under a trace. They do not branch on values, and
    stay finite on padding, where the weight and y are 0.
    """

    is_built_in: ClassVar[bool] = True
    """Whether `xp` can run it. Only a user's function sets this to false."""
    is_quadratic: ClassVar[bool] = False
    """Whether it is `(p - y)²`, which one Newton step solves and centring frees of an intercept."""
    of_residual: ClassVar[bool] = False
    """Whether it sees only `p - y`. The offset and the mean then come off y before the solve."""
    is_entrywise: ClassVar[bool] = True
    """Whether each sample's term depends on its own prediction alone."""
    couples_tasks: ClassVar[bool] = False
    """Whether a row's term depends on all tasks, and not on what they all add to that row."""
    sees_intercept: ClassVar[bool] = True
    """Whether it changes when all predictions are shifted. If not, the intercept is 0."""
    takes_events: ClassVar[bool] = False
    """Whether y are survival times, which come with `event`."""
    is_steep: ClassVar[bool] = False
    """Whether its curvature has no bound. Such a loss overrides `scales`."""
    can_separate: ClassVar[bool] = False
    """Whether it may have no minimum. Such a loss overrides `separates`."""
    classifies: ClassVar[bool] = False
    """Whether y is the probability of the second of two classes."""
    valid_targets: ClassVar[str] = ""
    """The sentence of the error for targets that it `rejects`."""

    @property
    def name(self) -> str:
        """That of its function in `jaxmtfl.losses`, by which a fit remembers it."""
        return type(self).__name__.lower() if self.is_built_in else "custom"

    def __call__(self, prediction: Array, target: Array) -> Array:
        """f, entry by entry. The offset is already in the prediction."""
        raise NotImplementedError

    def derivative(self, prediction: Array, target: Array) -> Array:
        """`∂f/∂p`, entry by entry."""
        raise NotImplementedError

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        """`∂²f/∂p²`, entry by entry, which is never negative.

        `damping` falls from 1 to 0 as a solver converges. Where f is nearly straight, a Newton step
        would overshoot. So move by that share towards a curvature that is safe, such as a bound.
        """
        raise NotImplementedError

    def inverse_link(self, prediction: Array) -> Array:
        """The expected y at a linear prediction. Override it if they are not on one scale."""
        return prediction

    def value(self, prediction: Array, targets: Targets) -> Array:
        """`(...)` each task's loss. Here and below, predictions come without the offset."""
        terms = self(self._predictor(prediction, targets), targets.y)
        return self._weighted(terms, targets).sum(axis=-1)

    def gradient(self, prediction: Array, targets: Targets) -> Array:
        """`(..., n)` that of `value`. JAX differentiates it for the derivatives of a fit."""
        slopes = self.derivative(self._predictor(prediction, targets), targets.y)
        return self._weighted(slopes, targets)

    def hessian_weights(self, prediction: Array, targets: Targets, damping: Any = 0) -> Array:
        """`(..., n)` the diagonal of the Hessian of `value`."""
        curvature = self.second_derivative(self._predictor(prediction, targets), targets.y, damping)
        return self._weighted(curvature, targets)

    def curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        """Each task's whole Hessian; a bound on it, if the loss couples the tasks."""
        weights = self.hessian_weights(prediction, targets, damping)
        return Curvature(weights.sum(axis=-1), sqrt(weights))

    def joint_curvature(self, prediction: Array, targets: Targets, damping: Any) -> Curvature:
        """The Hessian of all tasks, on `(..., k, m, n)` vectors. Only `couples_tasks` needs it."""
        raise NotImplementedError

    def targets(self, y: Array, weight: Array, offset: Any = None, event: Any = None) -> Targets:
        """The samples as the other methods take them. Shared work, such as a sort, goes here."""
        return Targets(y, weight, offset)

    def identified(self, intercept: Array) -> Array:
        """Of the `(..., m)` intercepts that have the same loss, the shortest."""
        if self.couples_tasks:
            return intercept - intercept.mean(axis=-1, keepdims=True)
        return intercept if self.sees_intercept else 0 * intercept + 0

    def least(self, target: Array) -> Array:
        """The least of f over p for each target. Held-out errors are measured from it."""
        return xp.zeros_like(target)

    def null_intercept(self, targets: Targets) -> Array:
        """`(...)` where the solvers start the intercept. Override it if 0 can be far off."""
        return xp.zeros_like(targets.y[..., 0])

    def null_scales(self, intercept: Array, targets: Targets) -> Magnitudes:
        """The magnitudes without features. A KKT violation is relative to their `gradient`."""
        null = xp.broadcast_to(intercept[..., None], targets.y.shape)
        gradient = self._size(self.derivative(targets.shifted(null), targets.y), targets)
        return Magnitudes(gradient, self._size(targets.y - null, targets), xp.zeros_like(gradient))

    def scales(self, null: Magnitudes, prediction: Array, targets: Targets) -> Magnitudes:
        """The magnitudes near a prediction. A steep loss gives its `curvature` there."""
        return null

    def rejects(self, y: Array, weight: Array) -> Array:
        """Which targets are invalid, NaN aside. They raise an error, or fail a traced fit."""
        return xp.zeros_like(y, bool)

    def is_flat(self, targets: Targets) -> Array:
        """`(...)` whether all predictions have the same loss, as for a task without events."""
        return xp.zeros(targets.y.shape[:-1], bool)

    def separates(self, change: Array, targets: Targets) -> Array:
        """`(...)` whether the loss falls for ever along this change of the predictions.

        The task's unpenalised weights then get a weak ridge. `is_one_sided` helps to decide it.
        """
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
