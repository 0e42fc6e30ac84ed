"""Losses: functions `loss(prediction, target)`.

Any function that acts entry by entry, and is convex and smooth in `prediction`, can be a model's
`loss`. Bind its parameters with `functools.partial`, and new values of them do not compile again.
JAX gives it the derivatives that Newton's method needs. Those here bring their own, and check
their labels.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import as_pytree
from jaxmtfl._backend.dispatch import is_traced, program
from jaxmtfl._datafits.checks import check_layout
from jaxmtfl._datafits.cox import Cox
from jaxmtfl._datafits.huber import Huber
from jaxmtfl._datafits.logistic import Logistic
from jaxmtfl._datafits.multinomial import Multinomial
from jaxmtfl._datafits.poisson import Poisson
from jaxmtfl._datafits.registry import as_datafit, declares, is_declared
from jaxmtfl._datafits.squared import Squared
from jaxmtfl._numerics import highest_precision
from jaxmtfl._results.covariates import on_all_columns
from jaxmtfl._tasks.container import Bucket, Tasks, has_events, has_rows, predictions

__all__ = ["cox", "huber", "logistic", "mean_loss", "multinomial", "poisson", "squared"]


@declares(Squared)
def squared(prediction: Array, target: Array) -> Array:
    """`(prediction - target)²`."""
    return Squared()(prediction, target)


@declares(Huber)
def huber(prediction: Array, target: Array, delta: ArrayLike = 1.0) -> Array:
    """`r²` for a residual `|r| ≤ delta`, and `2 delta |r| - delta²` beyond.

    That is twice the textbook form, so that `lam` means what it does for `squared`. For
    another `delta`, give `loss=functools.partial(losses.huber, delta=2.0)`.
    """
    return Huber(delta)(prediction, target)


@declares(Logistic)
def logistic(prediction: Array, target: Array) -> Array:
    """The cross-entropy of log-odds `prediction` for a `target` of 0 or 1."""
    return Logistic()(prediction, target)


@declares(Poisson)
def poisson(prediction: Array, target: Array) -> Array:
    """`exp(prediction) - target prediction`, for counts. An exposure's log goes in `offset`."""
    return Poisson()(prediction, target)


@declares(Multinomial)
def multinomial(prediction: Array, target: Array) -> Array:
    """The cross-entropy of `softmax(prediction)` for `(n, m)` one-hot targets, at each row's 1.

    Each class is a task on one shared X.
    """
    return Multinomial()(prediction.mT, target.mT).mT


@declares(Cox)
def cox(prediction: Array, target: Array, event: ArrayLike = 1.0) -> Array:
    """Each event's term of the negative log partial likelihood, for `(n,)` times `target`.

    Ties follow Breslow's rule. A model takes the events from `make_tasks(X, time, event=event)`,
    and gives each task its own baseline hazard.
    """
    prediction = jnp.asarray(prediction)
    event = jnp.broadcast_to(jnp.asarray(event, prediction.dtype), prediction.shape)
    targets = Cox().targets(jnp.asarray(target), jnp.ones_like(prediction), None, event)
    return Cox().terms(prediction, targets)


@highest_precision
def mean_loss(
    weights: ArrayLike,
    tasks: Tasks,
    intercept: ArrayLike = 0.0,
    loss: Callable[[Array, Array], Array] = squared,
    *,
    covariate_weights: ArrayLike | None = None,
) -> Array:
    """`l(W)`: the mean over tasks of each task's mean loss. `jax.grad` gives its gradient.

    Tasks with covariates need the `(q, m)` `covariate_weights`. Those from moments or scores are
    centred, so leave their `intercept` at 0.

    Examples:
        >>> from jaxmtfl import make_tasks
        >>> tasks = make_tasks([[1.0], [2.0]], [[1.0], [4.0]])
        >>> float(mean_loss(jnp.ones((1, 1)), tasks))
        2.0
    """
    if (covariate_weights is None) != (tasks._packing.n_covariates == 0):
        raise ValueError("Give covariate_weights if the tasks have covariates, and only then.")
    if covariate_weights is not None:
        parts = (jnp.asarray(part, tasks.dtype) for part in (weights, covariate_weights))
        weights = on_all_columns(*parts)
    if is_declared(loss) or has_events(tasks) or not has_rows(tasks):
        check_layout(tasks, as_datafit(loss, tasks.dtype))
    # Under an eager `grad`, JAX would compile each operation by itself.
    if is_traced(weights) and is_declared(loss):
        return _as_program(weights, tasks, intercept, as_pytree("loss", loss))
    return _mean_loss(weights, tasks, intercept, loss)


def _mean_loss(
    weights: ArrayLike, tasks: Tasks, intercept: ArrayLike, loss: Callable[[Array, Array], Array]
) -> Array:
    intercept = jnp.broadcast_to(jnp.asarray(intercept, tasks.dtype), (tasks.n_tasks,))
    predicted = predictions(tasks, jnp.asarray(weights, tasks.dtype), intercept)

    def summed(bucket: Bucket, values: Array) -> Array:
        y, weight = jnp.nan_to_num(bucket.y), bucket.labelled_weight
        if not is_declared(loss):
            return (weight * loss(values, y)).sum(-1)
        datafit = as_datafit(loss, tasks.dtype)
        return datafit.value(values, datafit.targets(y, weight, None, bucket.event))

    sums = list(map(summed, tasks._buckets, predicted))
    return jnp.mean(tasks._packing.join(sums) / tasks.n_samples)


_as_program = program(_mean_loss)
