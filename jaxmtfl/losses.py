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
from jaxmtfl._data.container import Bucket, Tasks, has_events, has_rows, predictions
from jaxmtfl._docstrings import documented
from jaxmtfl._numerics import highest_precision
from jaxmtfl._objective.datafits.base import check_layout
from jaxmtfl._objective.datafits.cox import Cox
from jaxmtfl._objective.datafits.entrywise import Huber, Logistic, Poisson, Squared
from jaxmtfl._objective.datafits.from_function import as_datafit, declares, name_of
from jaxmtfl._objective.datafits.multinomial import Multinomial
from jaxmtfl._results.covariates import on_all_columns

__all__ = ["cox", "huber", "logistic", "mean_loss", "multinomial", "poisson", "squared"]

_HELP = """
Args:
    prediction: The linear predictor, `X w` plus any intercept and offset.
    target: The observed values, in the same shape.

Returns:
    The loss of each entry, in that shape.
"""


@documented(_HELP)
@declares(Squared)
def squared(prediction: Array, target: Array) -> Array:
    """`(prediction - target)²`, for real numbers. It is the default loss.

    Examples:
        >>> float(squared(jnp.array(1.0), jnp.array(3.0)))
        4.0
    """
    return Squared()(prediction, target)


@documented(_HELP)
@declares(Huber)
def huber(prediction: Array, target: Array, delta: ArrayLike = 1.0) -> Array:
    """`r²` for a residual `|r| ≤ delta`, and `2 delta |r| - delta²` beyond.

    So outliers count less. It is twice the textbook form, so that `lam` means what it does for
    `squared`.

    Args:
        delta: Where the loss turns straight. Give a model
            `loss=functools.partial(huber, delta=2.0)`.

    Examples:
        >>> float(huber(jnp.array(1.0), jnp.array(4.0)))
        5.0
    """
    return Huber(delta)(prediction, target)


@documented(_HELP)
@declares(Logistic)
def logistic(prediction: Array, target: Array) -> Array:
    """`log(1 + exp(prediction)) - target prediction`, for log-odds and labels 0 and 1.

    Examples:
        >>> round(float(logistic(jnp.array(0.0), jnp.array(1.0))), 3)
        0.693
    """
    return Logistic()(prediction, target)


@documented(_HELP)
@declares(Poisson)
def poisson(prediction: Array, target: Array) -> Array:
    """`exp(prediction) - target prediction`, for counts. An exposure's log goes in `offset`.

    Examples:
        >>> float(poisson(jnp.array(0.0), jnp.array(3.0)))
        1.0
    """
    return Poisson()(prediction, target)


@documented(_HELP)
@declares(Multinomial)
def multinomial(prediction: Array, target: Array) -> Array:
    """`-target log(softmax(prediction))`, for `(n, m)` targets with a single 1 in each row.

    Each class is a task on one shared X.

    Examples:
        >>> round(float(multinomial(jnp.zeros((1, 2)), jnp.array([[1.0, 0.0]])).sum()), 3)
        0.693
    """
    return Multinomial()(prediction.mT, target.mT).mT


@documented(_HELP)
@declares(Cox)
def cox(prediction: Array, target: Array, event: ArrayLike = 1.0) -> Array:
    """Each event's term of Cox's negative log partial likelihood, for `(n,)` times `target`.

    The term is `log(Σ exp(prediction)) - prediction`, with the sum over the rows whose time is no
    earlier, which is Breslow's rule for ties. Each task has its own baseline hazard.

    Args:
        event: 1 for an event and 0 for a censored time. A model takes these from
            `make_tasks(X, time, event=event)`.

    Examples:
        >>> round(float(cox(jnp.zeros(2), jnp.array([1.0, 2.0]))[0]), 3)
        0.693
    """
    prediction = jnp.asarray(prediction)
    event = jnp.broadcast_to(jnp.asarray(event, prediction.dtype), prediction.shape)
    targets = Cox().targets(jnp.asarray(target), jnp.ones_like(prediction), None, event)
    return Cox().terms(prediction, targets)


@documented()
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

    Args:
        weights: `(d, m)`, such as those of a fit.
        tasks: The tasks to measure on, such as held-out ones.
        intercept: `(m,)`, or one number. Leave it at 0 for tasks from moments or scores, which are
            centred.
        loss: One of this module's, or your own.
        covariate_weights: `(q, m)`, if the tasks have covariates.

    Returns:
        One number.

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
    if name_of(loss) or has_events(tasks) or not has_rows(tasks):
        check_layout(tasks, as_datafit(loss, tasks.dtype))
    # Under an eager `grad`, JAX would compile each operation by itself.
    if is_traced(weights) and name_of(loss):
        return _as_program(weights, tasks, intercept, as_pytree("loss", loss))
    return _mean_loss(weights, tasks, intercept, loss)


def _mean_loss(
    weights: ArrayLike, tasks: Tasks, intercept: ArrayLike, loss: Callable[[Array, Array], Array]
) -> Array:
    intercept = jnp.broadcast_to(jnp.asarray(intercept, tasks.dtype), (tasks.n_tasks,))
    predicted = predictions(tasks, jnp.asarray(weights, tasks.dtype), intercept)

    def summed(bucket: Bucket, values: Array) -> Array:
        y, weight = jnp.nan_to_num(bucket.y), bucket.labelled_weight
        if not name_of(loss):
            return (weight * loss(values, y)).sum(-1)
        datafit = as_datafit(loss, tasks.dtype)
        return datafit.value(values, datafit.targets(y, weight, None, bucket.event))

    sums = list(map(summed, tasks._buckets, predicted))
    return jnp.mean(tasks._packing.join(sums) / tasks.n_samples)


_as_program = program(_mean_loss)
