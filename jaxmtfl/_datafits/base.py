"""What a solver may ask of a loss."""

from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._numerics import root_mean_square


class Targets(NamedTuple):
    """What a loss compares the predictions with. Arrays are `(..., n)`, a row for each task."""

    y: Array
    weight: Array  # each row sums to 1
    offset: Array | None  # `None` also if it came off y

    def shifted(self, prediction: Array) -> Array:
        """The prediction with the offset."""
        return prediction if self.offset is None else prediction + self.offset


class Scales(NamedTuple):
    """A task's typical magnitudes, which make tolerances and steps free of units."""

    gradient: Array  # the root mean square of the loss's derivative
    residual: Array  # that of the distance from the null prediction to y
    curvature: Array  # that of the second derivative, if it can exceed their ratio; else 0


class Datafit:
    """A task's loss, as a convex function of its whole predictor.

    The defaults are those of a weighted mean over the samples, whose class gives only the first
    three methods. A loss that couples the samples overrides `value` and the two that follow.
    """

    is_built_in: ClassVar[bool] = True
    is_quadratic: ClassVar[bool] = False
    of_residual: ClassVar[bool] = False  # it sees only `prediction - target`
    classifies: ClassVar[bool] = False  # it may have no minimum: see `separates`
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
        return self._weighted(self(targets.shifted(prediction), targets.y), targets).sum(axis=-1)

    def gradient(self, prediction: Array, targets: Targets) -> Array:
        """Its gradient in the predictions. Implicit derivatives take Hessian products from this."""
        return self._weighted(self.derivative(targets.shifted(prediction), targets.y), targets)

    def hessian_weights(self, prediction: Array, targets: Targets, damping: Any = 0) -> Array:
        """The diagonal that Newton steps take for its Hessian."""
        curvature = self.second_derivative(targets.shifted(prediction), targets.y, damping)
        return self._weighted(curvature, targets)

    def null_intercept(self, targets: Targets) -> Array:
        """A first guess at each task's intercept."""
        return xp.zeros_like(targets.y[..., 0])

    def null_scales(self, intercept: Array, targets: Targets) -> Scales:
        """The scales without any feature."""
        null = xp.broadcast_to(intercept[..., None], targets.y.shape)
        gradient = self._size(self.derivative(targets.shifted(null), targets.y), targets)
        return Scales(gradient, self._size(targets.y - null, targets), xp.zeros_like(gradient))

    def scales(self, null: Scales, prediction: Array, targets: Targets) -> Scales:
        """The scales near a prediction."""
        return null

    def rejects(self, y: Array) -> Array:
        """Which targets the loss does not take."""
        return xp.zeros_like(y, bool)

    def separates(self, change: Array, targets: Targets) -> Array:
        """For each task, whether the loss falls without end along this change of predictions."""
        return xp.zeros_like(change[..., 0], bool)

    def _weighted(self, values: Array, targets: Targets) -> Array:
        return targets.weight * values

    def _size(self, values: Array, targets: Targets) -> Array:
        values = xp.where(targets.weight > 0, values, 0)
        return root_mean_square(values, targets.weight, any_size=not self.is_built_in)
