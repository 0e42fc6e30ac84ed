"""Fits along a sequence of λ, each started from the one before."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmtfl._arguments import unbind
from jaxmtfl._backend.batching import take
from jaxmtfl._backend.dispatch import (
    for_caller,
    is_eager,
    is_on_host,
    is_traced,
    to_device,
)
from jaxmtfl._backend.loops import stack
from jaxmtfl._backend.snapshots import run_afresh
from jaxmtfl._memory import require_memory
from jaxmtfl._models.calls import BoundModel, Model
from jaxmtfl._models.checking import parameter
from jaxmtfl._models.following import Follower, calling, follow_traced
from jaxmtfl._models.workspace import Workspace
from jaxmtfl._results.failures import counting_failures, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks, is_streamed, require_tasks
from jaxmtfl._tuning.grids import default_lams


def path(model: Model, tasks: Tasks, lams: ArrayLike | None = None, **options: Any) -> Fit:
    """Fit `model(tasks, lam, **options)` for each of `lams`, with warm starts. Pure.

    The fits run from the largest λ down, and come back in the order of `lams`, as one `Fit`
    with a leading axis on every field. Its `lam` has the values. By default these are 30,
    geometric, down from the λ at which the model selects nothing.

    Examples:
        >>> from jaxmtfl import lasso, make_tasks
        >>> tasks = make_tasks([[1.0, 0.0], [0.0, 1.0]], [[3.0], [0.5]])
        >>> path(lasso, tasks, [2.0, 1.0]).weights[:, 0, 0].round(3).tolist()
        [1.0, 2.0]
    """
    require_tasks(tasks)
    if lams is None:
        lams = default_lams(lambda lam: model(tasks, lam, **options), tasks, options)
    lams = read_lams("lams", lams, tasks)
    size = len(lams) * (tasks.n_tasks + 2) * tasks.n_features * tasks.dtype.itemsize
    require_memory(2 * size, "This path")
    if is_streamed(tasks) or (is_eager() and is_on_host((tasks, lams))):
        fits = _on_host(model, tasks, np.asarray(lams), options)
    else:
        # The options are still concrete here, so a bad one raises rather than becoming a status.
        jax.eval_shape(lambda: model(tasks, lams[0], **options))
        bound = BoundModel.of(model, options, tasks._names)
        fits = run_afresh(Partial(_traced, bound), tasks, lams)
    if not is_traced(fits.status):
        warn_of_failures(fits.status, "on the path", "See their converged and status fields.")
    return replace(fits, lam=for_caller(lams), _names=tasks._names)


def read_lams(name: str, lams: Any, tasks: Tasks) -> Array:
    """A vector of λ, in the dtype of the tasks."""
    shape = jnp.shape(jnp.asarray(lams)) if is_traced(lams) else np.shape(lams)
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"{name} must be a flat, non-empty list of numbers, not of shape {shape}.")
    return parameter(name, lams, tasks, shape=shape).copy()


def _on_host(model: Model, tasks: Tasks, lams: np.ndarray, options: dict[str, Any]) -> Fit:
    order, first = np.argsort(-lams, kind="stable"), (unbind(model)[1] | options).get("warm_start")

    def fit_at(index: int, start: Any) -> Fit:
        return model(tasks, lams[order[index]], **options | {"warm_start": start})

    with counting_failures(), calling(model, tasks):
        fits = list(Follower(fit_at, Workspace(tasks), lams[order], first))
    return to_device(stack([fits[place] for place in np.argsort(order)]))


def _traced(model: BoundModel, tasks: Tasks, lams: Array) -> Fit:
    order = jnp.argsort(-lams)
    lams = lams[order]
    fits = follow_traced(lambda at, start: model(tasks, lams[at], warm_start=start), tasks, lams)
    return take(fits, jnp.argsort(order))
