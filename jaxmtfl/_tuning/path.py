"""Fits along a sequence of λ, each started from the one before."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import is_traced
from jaxmtfl._models.calls import BoundModel, Model
from jaxmtfl._models.fitting import parameter
from jaxmtfl._results.failures import warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks


def path(model: Model, tasks: Tasks, lams: ArrayLike, **options: Any) -> Fit:
    """Fit `model(tasks, lam, **options)` for each of `lams`, with warm starts. Pure.

    The fits run from the largest λ down, and come back in the order of `lams`, as one `Fit`
    with a leading axis on every field.

    Examples:
        >>> from jaxmtfl import lasso, make_tasks
        >>> tasks = make_tasks([[1.0, 0.0], [0.0, 1.0]], [[3.0], [0.5]])
        >>> path(lasso, tasks, [2.0, 1.0]).weights[:, 0, 0].round(3).tolist()
        [1.0, 2.0]
    """
    shape = jnp.shape(jnp.asarray(lams)) if is_traced(lams) else np.shape(lams)
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"lams must be a flat, non-empty list of numbers, not of shape {shape}.")
    lams = parameter("lams", lams, tasks, shape=shape)
    # The options are still concrete here, so a bad one raises rather than becoming a status.
    jax.eval_shape(lambda: model(tasks, lams[0], **options))
    fits = _sweep(BoundModel.of(model, options), tasks, lams)
    if not is_traced(fits.status):
        warn_of_failures(fits.status, "on the path", "See their converged and status fields.")
    return fits


@jax.jit
def _sweep(model: BoundModel, tasks: Tasks, lams: Array) -> Fit:
    def next_fit(previous: Fit, lam: Array) -> tuple[Fit, Fit]:
        fit = model(tasks, lam, warm_start=previous)
        return fit, fit

    shapes = jax.eval_shape(model, tasks, lams[0])
    first = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    order = jnp.argsort(-lams)
    _, fits = jax.lax.scan(next_fit, first, lams[order])
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], fits)
