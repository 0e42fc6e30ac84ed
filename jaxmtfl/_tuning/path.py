"""Fits along a sequence of λ, each started from the one before."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import is_traced, unbind
from jaxmtfl._backend.batching import take
from jaxmtfl._backend.dispatch import hosting, is_eager, is_on_host, program, to_device
from jaxmtfl._memory import require_memory
from jaxmtfl._models.calls import BoundModel, Model
from jaxmtfl._models.checking import parameter
from jaxmtfl._models.following import follow_on_host, follow_traced
from jaxmtfl._results.failures import counting_failures, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks, is_streamed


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
    size = len(lams) * (tasks.n_tasks + 2) * tasks.n_features * tasks.dtype.itemsize
    require_memory(2 * size, "This path")
    if is_streamed(tasks) or (is_eager() and is_on_host((tasks, lams))):
        fits = _on_host(model, tasks, np.asarray(lams), options)
    else:
        # The options are still concrete here, so a bad one raises rather than becoming a status.
        jax.eval_shape(lambda: model(tasks, lams[0], **options))
        fits = _traced(BoundModel.of(model, options, tasks._names), tasks, lams)
    if not is_traced(fits.status):
        warn_of_failures(fits.status, "on the path", "See their converged and status fields.")
    return replace(fits, _names=tasks._names)


def _on_host(model: Model, tasks: Tasks, lams: np.ndarray, options: dict[str, Any]) -> Fit:
    model, bound = unbind(model)
    options, order = bound | options, np.argsort(-lams, kind="stable")

    def fit_at(lam: Any, start: Any) -> Fit:
        return model(tasks, lam, **options | {"warm_start": start})

    # Our own models can leave their fits in NumPy. A user's function expects JAX arrays.
    is_ours = getattr(model, "__module__", "").startswith("jaxmtfl._models")
    with counting_failures(), hosting() if is_ours else nullcontext():
        fits = follow_on_host(fit_at, tasks, lams[order], options.get("warm_start"))
    return to_device(fits if (np.diff(order) == 1).all() else take(fits, np.argsort(order)))


@program
def _traced(model: BoundModel, tasks: Tasks, lams: Array) -> Fit:
    order = jnp.argsort(-lams)
    fits = follow_traced(lambda lam, start: model(tasks, lam, warm_start=start), tasks, lams[order])
    return take(fits, jnp.argsort(order))
