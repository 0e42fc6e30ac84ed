"""Fits along a sequence of λ, each started from the one before."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import is_traced, unbind
from jaxmtfl._memory import require_memory
from jaxmtfl._models.calls import BoundModel, Model
from jaxmtfl._models.checking import parameter
from jaxmtfl._models.following import follow
from jaxmtfl._models.streamed.screening import in_turn
from jaxmtfl._programs.batching import overwrite, take
from jaxmtfl._programs.compiling import program
from jaxmtfl._programs.control import varying
from jaxmtfl._programs.host import is_eager, is_on_host, to_device, to_host
from jaxmtfl._programs.remembering import remembering
from jaxmtfl._results.failures import counting_failures, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import Status
from jaxmtfl._tasks.container import Tasks, is_streamed

_NEAR = 1e-4  # in optimality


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
        with counting_failures(), remembering():
            order = np.argsort(-np.asarray(lams), kind="stable")
            fits = _walk(model, tasks, np.asarray(lams)[order], options)
            is_sorted = (np.diff(order) == 1).all()
            fits = to_device(fits if is_sorted else take(fits, np.argsort(order)))
    else:
        # The options are still concrete here, so a bad one raises rather than becoming a status.
        jax.eval_shape(lambda: model(tasks, lams[0], **options))
        fits = _scan(BoundModel.of(model, options, tasks._names), tasks, lams)
    if not is_traced(fits.status):
        warn_of_failures(fits.status, "on the path", "See their converged and status fields.")
    return replace(fits, _names=tasks._names)


def _walk(model: Model, tasks: Tasks, lams: Any, options: dict[str, Any]) -> Fit:
    """From the host, down the sorted `lams`. The tasks are prepared once."""
    model, bound = unbind(model)
    options = bound | options

    def fit_at(lam: Any, start: Any) -> Fit:
        return model(tasks, lam, **options | {"warm_start": start})

    followed = follow(model, tasks, lams, options)
    if followed is not None:
        refitted: dict[int, Fit] = {}
        for index in np.flatnonzero(followed.status == Status.STALLED).tolist():
            # Once the path is lost, the last fit is the nearer start.
            is_lost = index - 1 in refitted and not followed.optimality[index] < _NEAR
            start = refitted[index - 1] if is_lost else take(followed, index)
            refitted[index] = fit_at(lams[index], start)
        return overwrite(followed, list(refitted.items()))

    fits = map(to_host, in_turn(tasks, lams, fit_at, options.get("warm_start")))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *fits)


@program
def _scan(model: BoundModel, tasks: Tasks, lams: Array) -> Fit:
    def next_fit(previous: Fit, lam: Array) -> tuple[Fit, Fit]:
        fit = model(tasks, lam, warm_start=previous)
        return varying(fit), fit

    shapes = jax.eval_shape(model, tasks, lams[0])
    first = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    order = jnp.argsort(-lams)
    _, fits = jax.lax.scan(next_fit, varying(first), lams[order])
    return take(fits, jnp.argsort(order))
