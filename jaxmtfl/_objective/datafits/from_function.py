"""From a loss function to its `Datafit`: the one that it declares, or one that JAX derives."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmtfl._arguments import as_pytree, nonnegative, unbind
from jaxmtfl._backend.arrays import constant, possibly, xp
from jaxmtfl._backend.dispatch import on_host, program
from jaxmtfl._backend.loops import repeat, settle
from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._backend.snapshots import smooth_snapshot
from jaxmtfl._numerics import centred, divide, epsilon, root_mean_square
from jaxmtfl._objective.datafits.base import Datafit, Magnitudes, Targets

F = TypeVar("F", bound=Callable[..., Any])
_MAX_HALVINGS, _N_BISECTIONS = 12, 30
_WIDEST_SEARCH = 20  # the arcsinh of the largest prediction at which a least loss is sought
_ENTRIES_A_CALL = 2048  # the host always passes so many, and thus compiles a function once


class _Declared:
    """A public loss function, with the class that describes it."""

    def __init__(self, function: Callable[..., Array], kind: type[Datafit]) -> None:
        functools.update_wrapper(self, function)
        self._function, self.kind, self._name = function, kind, function.__name__

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        return self._function(*args, **kwargs)

    def __reduce__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"losses.{self._name}"


def declares(kind: type[Datafit]) -> Callable[[F], F]:
    """Attach a `Datafit` to a function, whose keywords are that class's fields."""

    def declare(function: F) -> F:
        return cast(F, _Declared(function, kind))

    return declare


def name_of(function: Any) -> str:
    """That of a built-in loss, with or without bound parameters; empty for anything else."""
    inner = unbind(function)[0]
    return inner._name if isinstance(inner, _Declared) else ""


def as_datafit(function: Callable[..., Array], dtype: Any) -> Datafit:
    """The `Datafit` that a function declares, with any bound parameters; else a custom one."""
    inner, parameters = unbind(function)
    if not isinstance(inner, _Declared):
        return CustomDatafit.of(as_pytree("loss", function), dtype)
    if unknown := parameters.keys() - vars(inner.kind()).keys():
        raise ValueError(f"A model cannot take {inner!r} with {', '.join(unknown)} bound to it.")
    fields = vars(inner.kind(**parameters))
    checked = {k: nonnegative(k, value, dtype, allow_zero=False) for k, value in fields.items()}
    return inner.kind(**checked)


@register_by_class
@dataclass(frozen=True)
class CustomDatafit(Datafit):
    """A function of which nothing is known but that it is smooth and convex, entry by entry."""

    function: Partial
    is_built_in, is_steep = False, True

    @classmethod
    def of(cls, function: Partial, dtype: Any) -> "CustomDatafit":
        """Of the function as it is now."""
        entries = jax.ShapeDtypeStruct((_ENTRIES_A_CALL,), dtype)
        return cls(smooth_snapshot(function, entries, entries))

    def __call__(self, prediction: Array, target: Array) -> Array:
        return self._derivatives(prediction, target)[0]

    def derivative(self, prediction: Array, target: Array) -> Array:
        return self._derivatives(prediction, target)[1]

    def second_derivative(self, prediction: Array, target: Array, damping: Any = 0) -> Array:
        second = self._derivatives(prediction, target)[2]
        return xp.where(xp.isfinite(second) & (second > 0), second, 0)

    def hessian_weights(self, prediction: Array, targets: Targets, damping: Any = 0) -> Array:
        # Where the loss is flat, the slope of the secant to y limits the step.
        shifted = targets.shifted(prediction)
        rise = self._size(self.derivative(shifted, targets.y), targets)
        secant = divide(rise, self._size(shifted - targets.y, targets))[..., None]
        return super().hessian_weights(prediction, targets) + damping * secant * targets.weight

    def least(self, target: Array) -> Array:
        def bisect(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, step = state
            slope = constant(self._evaluate(xp.sinh(middle), constant(target))[1])
            return middle - step * xp.sign(xp.where(xp.isnan(slope), middle, slope)), step / 2

        first = xp.zeros_like(constant(target)), xp.asarray(_WIDEST_SEARCH / 2, target.dtype)
        end, _ = repeat(_N_BISECTIONS, bisect, first)
        found, plain = (self._evaluate(p, target)[0] for p in (xp.sinh(end), target))
        # A loss that falls without end, or is not finite, is measured from the target or from 0.
        is_better = (xp.abs(end) < _WIDEST_SEARCH - 1) & ~(plain <= found)
        least = self._evaluate(xp.where(is_better, xp.sinh(end), target), target)[0]
        return xp.where(xp.isfinite(least), least, 0)

    def null_intercept(self, targets: Targets) -> Array:
        mean = centred(targets.y, targets.weight)[1][..., None]
        at_mean, at_zero = (self.value(c + 0 * targets.y, targets) for c in (mean, 0))
        return xp.where((at_mean <= at_zero) | xp.isnan(at_zero), mean[..., 0], 0)

    def null_scales(self, intercept: Array, targets: Targets) -> Magnitudes:
        null = super().null_scales(intercept, targets)
        # It may overflow there and yet not near the start.
        return null._replace(
            gradient=xp.fmin(null.gradient, xp.finfo(null.gradient.dtype).max ** 0.5)
        )

    def scales(self, null: Magnitudes, prediction: Array, targets: Targets) -> Magnitudes:
        # A loss can be far steeper without features than near its optimum. Measured there, a
        # tolerance would pass anything.
        shifted = targets.shifted(prediction)
        curvature = self._size(self.second_derivative(shifted, targets.y), targets)
        gradient = self._size(self.derivative(shifted, targets.y), targets)
        nearby = gradient + curvature * root_mean_square(prediction, targets.weight)
        return Magnitudes(xp.minimum(null.gradient, nearby), null.residual, curvature)

    def _weighted(self, values: Array, targets: Targets) -> Array:
        return xp.where(targets.weight > 0, targets.weight * values, 0)  # padding may overflow

    def _derivatives(self, prediction: Array, target: Array) -> Any:
        """The loss and its two derivatives.

        Formulas like `log(cosh(r))` and `log(1 + exp(p))` overflow only where they have long been
        straight. So a loss that is straight at a finite point nearer the target stays so.
        """

        def halve(_: Array, state: tuple[Any, Any]) -> tuple[Any, Array]:
            near, found = state
            near = xp.where(_is_finite(found), near, (near + target) / 2)
            found = constant(self._evaluate(near, target))
            return (near, found), ~_is_finite(found).all()

        found = self._evaluate(prediction, target)
        if not possibly(~_is_finite(found)):
            return found
        n_halvings = xp.where(_is_finite(found).all(), 0, _MAX_HALVINGS).astype("int32")
        near, (value, slope, curvature) = settle(halve, constant((prediction, found)), n_halvings)
        line = value + slope * (prediction - near), slope, xp.zeros_like(slope)
        return [
            xp.where((curvature == 0) & ~_is_finite(found), *pair)
            for pair in zip(line, found, strict=True)
        ]

    def _evaluate(self, prediction: Array, target: Array) -> Any:
        if not on_host():
            return _differentiate(self.function, prediction, target)
        n_calls = -(-prediction.size // _ENTRIES_A_CALL)
        shape = n_calls, 1, _ENTRIES_A_CALL
        pairs = [np.resize(values, shape).astype(target.dtype) for values in (prediction, target)]
        found = [_compiled(self.function, pair) for pair in np.concatenate(pairs, axis=1)]
        joined = np.concatenate(found, axis=1, dtype=prediction.dtype)
        return joined[:, : prediction.size].reshape(3, *prediction.shape)


def _is_finite(derivatives: Any) -> Array:
    return xp.isfinite(derivatives[0] + derivatives[1])


def _differentiate(function: Partial, prediction: Array, target: Array) -> tuple[Array, ...]:
    first = jax.grad(lambda values: function(values, target).sum())
    slope, curvature = first(prediction), jax.grad(lambda values: first(values).sum())(prediction)
    value, halfway = function(prediction, target), (prediction + target) / 2
    inner_slope, rise = constant((first(halfway), value - function(halfway, target)))
    change, run = slope - inner_slope, prediction - halfway
    # Just short of an overflow, 1 / cosh(r) and the like are flushed to 0. The slope then falls, as
    # no convex loss's can, while the values go straight on.
    is_lost = jnp.abs(rise - inner_slope * run) < -1e-3 * change * run
    # The second derivative overflows sooner than the first. By convexity, it is 0 where the first
    # has hardly changed since halfway from the target, for its size or for that curvature.
    rounding, claimed = 8 * epsilon(slope), jnp.where(jnp.isfinite(curvature), curvature, 0)
    negligible = rounding * jnp.abs(slope) + jnp.abs(rounding * claimed * run)
    is_straight = is_lost | (jnp.abs(change) < negligible)
    return value, jnp.where(is_lost, inner_slope, slope), jnp.where(is_straight, 0, curvature)


@program
def _compiled(function: Partial, pair: Array) -> Array:
    return jnp.stack(_differentiate(function, *pair))
