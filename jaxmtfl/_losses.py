"""What a solver knows of a loss: its derivatives, its labels, and whether an optimum exists."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, cast

import jax
from jax import Array
from jax.tree_util import Partial

from jaxmtfl._arguments import as_pytree, nonnegative, unbind
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.pytrees import register_by_class

F = TypeVar("F", bound=Callable[..., Any])

_NEGLIGIBLE_MARGIN = 1e-4  # of the largest


class Loss:
    """A convex function of each prediction. Derivatives are in the prediction."""

    is_declared: ClassVar[bool] = True  # else it is a user's function, which only JAX can run
    is_quadratic: ClassVar[bool] = False
    of_residual: ClassVar[bool] = False  # it sees only `prediction - target`
    classifies: ClassVar[bool] = False  # labels are from 0 to 1, and the classes may separate

    def __call__(self, prediction: Array, target: Array) -> Array:
        """The loss of each entry."""
        raise NotImplementedError

    def slope(self, prediction: Array, target: Array) -> Array:
        """The first derivative."""
        raise NotImplementedError

    def curvature(self, prediction: Array, target: Array, caution: Any = 0) -> Array:
        """The second derivative, moved by the share `caution` towards one that never overshoots."""
        raise NotImplementedError


@register_by_class
@dataclass(frozen=True)
class Squared(Loss):
    """`losses.squared`."""

    is_quadratic = of_residual = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        return xp.square(prediction - target)

    def slope(self, prediction: Array, target: Array) -> Array:
        return 2 * (prediction - target)

    def curvature(self, prediction: Array, target: Array, caution: Any = 0) -> Array:
        return xp.full_like(prediction, 2)


@register_by_class
@dataclass(frozen=True)
class Huber(Loss):
    """`losses.huber`."""

    delta: Any = 1.0
    of_residual = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        residual = prediction - target
        beyond = self.delta * (2 * xp.abs(residual) - self.delta)
        return xp.where(xp.abs(residual) <= self.delta, xp.square(residual), beyond)

    def slope(self, prediction: Array, target: Array) -> Array:
        return 2 * xp.clip(prediction - target, -self.delta, self.delta)

    def curvature(self, prediction: Array, target: Array, caution: Any = 0) -> Array:
        distance = xp.abs(prediction - target)
        return 2 * xp.where(distance <= self.delta, 1, caution * divide(self.delta, distance))


@register_by_class
@dataclass(frozen=True)
class Logistic(Loss):
    """`losses.logistic`."""

    classifies = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        return target * xp.logaddexp(0, -prediction) + (1 - target) * xp.logaddexp(0, prediction)

    def slope(self, prediction: Array, target: Array) -> Array:
        positive = prediction >= 0
        odds = xp.exp(xp.where(positive, -prediction, prediction))  # of the less likely class
        return xp.where(positive, (1 - target) - target * odds, (1 - target) * odds - target) / (
            1 + odds
        )

    def curvature(self, prediction: Array, target: Array, caution: Any = 0) -> Array:
        odds = xp.exp(-xp.abs(prediction))
        return (1 - caution) * odds / xp.square(1 + odds) + caution / 4


@register_by_class
@dataclass(frozen=True)
class PlainLoss(Loss):
    """A user's function, of which nothing is known but that it is smooth and convex."""

    function: Partial
    is_declared = False

    def __call__(self, prediction: Array, target: Array) -> Array:
        return self.function(prediction, target)

    def slope(self, prediction: Array, target: Array) -> Array:
        return jax.grad(lambda values: self.function(values, target).sum())(prediction)

    def curvature(self, prediction: Array, target: Array, caution: Any = 0) -> Array:
        # By differences, as the function need not have a second derivative.
        step = epsilon(prediction) ** 0.5 * xp.abs(prediction).max(axis=-1, keepdims=True)
        rise = self.slope(prediction + step, target) - self.slope(prediction - step, target)
        return divide(rise, 2 * step)


def escapes(change: Array, label: Array, weight: Array) -> Array:
    """For each task, whether this change of its log-odds helps some samples and harms none."""
    # A label between 0 and 1 is harmed by any lasting change.
    margin = xp.where(label > 0.999, change, xp.where(label < 0.001, -change, -abs(change)))
    margin = xp.where(weight > 0, margin, 0)
    best = margin.max(axis=-1)
    return (best > 0) & (margin.min(axis=-1) >= -_NEGLIGIBLE_MARGIN * best)


class _Declared:
    """A public loss function, with the class that describes it."""

    def __init__(self, function: Callable[..., Array], kind: type[Loss]) -> None:
        functools.update_wrapper(self, function)
        self._function, self.kind, self._name = function, kind, function.__name__

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        return self._function(*args, **kwargs)

    def __reduce__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"losses.{self._name}"


def declares(kind: type[Loss]) -> Callable[[F], F]:
    """Attach a `Loss` to a function, whose keywords are that class's fields."""

    def declare(function: F) -> F:
        return cast(F, _Declared(function, kind))

    return declare


def as_loss(function: Callable[..., Array], dtype: Any) -> Loss:
    """The `Loss` that a function declares, with any bound parameters; else a plain one."""
    inner, parameters = unbind(function)
    if not isinstance(inner, _Declared):
        return PlainLoss(as_pytree("loss", function))
    fields = vars(inner.kind(**parameters))
    checked = {k: nonnegative(k, value, dtype, allow_zero=False) for k, value in fields.items()}
    return inner.kind(**checked)
