"""Losses: functions `loss(prediction, target)` that act entry by entry.

Any such function that is convex and smooth in `prediction` can be a model's `loss`. Bind its
parameters with `functools.partial`, and new values of them do not compile again. JAX gives it the
derivatives that Newton's method needs. The three here bring their own, and check their labels.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import as_pytree, is_traced
from jaxmtfl._backend.dispatch import program
from jaxmtfl._datafits.declaring import declares, is_declared
from jaxmtfl._datafits.huber import Huber
from jaxmtfl._datafits.logistic import Logistic
from jaxmtfl._datafits.squared import Squared
from jaxmtfl._numerics import highest_precision
from jaxmtfl._tasks.container import Tasks, predictions

__all__ = ["huber", "logistic", "mean_loss", "squared"]


@declares(Squared)
def squared(prediction: Array, target: Array) -> Array:
    """`(prediction - target)²`."""
    return Squared()(prediction, target)


@declares(Huber)
def huber(prediction: Array, target: Array, delta: ArrayLike = 1.0) -> Array:
    """`r²` for a residual `|r| ≤ delta`, and `2 delta |r| - delta²` beyond.

    That is twice the textbook form, so that `lam` means what it does for `squared`.
    """
    return Huber(delta)(prediction, target)


@declares(Logistic)
def logistic(prediction: Array, target: Array) -> Array:
    """The cross-entropy of log-odds `prediction` for a `target` of 0 or 1."""
    return Logistic()(prediction, target)


@highest_precision
def mean_loss(
    weights: ArrayLike,
    tasks: Tasks,
    intercept: ArrayLike = 0.0,
    loss: Callable[[Array, Array], Array] = squared,
) -> Array:
    """`l(W)`: the mean over tasks of each task's mean loss. `jax.grad` gives its gradient.

    Examples:
        >>> from jaxmtfl import make_tasks
        >>> tasks = make_tasks([[1.0], [2.0]], [[1.0], [4.0]])
        >>> float(mean_loss(jnp.ones((1, 1)), tasks))
        2.0
    """
    # Under an eager `grad`, JAX would compile each operation by itself.
    if is_traced(weights) and is_declared(loss):
        return _as_program(weights, tasks, intercept, as_pytree("loss", loss))
    return _mean_loss(weights, tasks, intercept, loss)


def _mean_loss(
    weights: ArrayLike, tasks: Tasks, intercept: ArrayLike, loss: Callable[[Array, Array], Array]
) -> Array:
    intercept = jnp.broadcast_to(jnp.asarray(intercept, tasks.dtype), (tasks.n_tasks,))
    predicted = predictions(tasks, jnp.asarray(weights, tasks.dtype), intercept)
    sums = [
        (group.labelled_weight * loss(values, jnp.nan_to_num(group.y))).sum(-1)
        for group, values in zip(tasks._groups, predicted, strict=True)
    ]
    return jnp.mean(tasks._packing.join(sums) / tasks.n_samples)


_as_program = program(_mean_loss)
