"""Fits along a sequence of λ, each started from the one before."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import take
from jaxmtfl._backend.dispatch import for_caller, is_on_host, is_traced
from jaxmtfl._backend.loops import scan
from jaxmtfl._data.container import Tasks, require_tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import require_memory
from jaxmtfl._models.bound_model import BoundModel, ModelFunction, runs_on_host
from jaxmtfl._models.grids import N_LAMS
from jaxmtfl._models.problem import parameter
from jaxmtfl._results.failures import counting_failures, warn_of_failures
from jaxmtfl._results.fit import Fit
from jaxmtfl._tuning.folds import TUNING_HELP


@documented(TUNING_HELP)
def path(model: ModelFunction, tasks: Tasks, lams: ArrayLike | None = None, **options: Any) -> Fit:
    """Fit a model at each of many values of λ.

    The fits run from the largest λ down, and each starts from those before, which is much faster
    than separate calls. It works under `jit`, `vmap`, `scan` and `grad`.

    Args:
        lams: The values of λ. By default 30, in geometric steps down from the λ at which the model
            selects nothing.

    Returns:
        One `Fit` with a leading axis on every field, in the order of `lams`. Its `lam` has the
        values.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.path(mtfl.lasso, tasks, [1.0, 0.5]).weights[:, 0, 0].round(3).tolist()
        [1.0, 2.0]
    """
    require_tasks(tasks)
    lams = None if lams is None else read_lams("lams", lams, tasks)
    n_rows = (N_LAMS if lams is None else len(lams)) * (tasks.n_tasks + 2)
    require_memory(
        2 * n_rows * tasks.n_features * tasks.dtype.itemsize, "This path", not is_on_host(tasks)
    )
    bound = BoundModel.for_tuning(model, options)
    if not runs_on_host(tasks, lams):
        bound.check(tasks, 1.0 if lams is None else lams[0])
    fits = bound.run(_path, tasks, lams)
    if not is_traced(fits.status):
        warn_of_failures(fits.status, "on the path", "See their converged and status fields.")
    return replace(for_caller(fits), _names=tasks._names)


def read_lams(name: str, lams: Any, tasks: Tasks) -> Array:
    """A vector of λ, in the dtype of the tasks."""
    shape = jnp.shape(jnp.asarray(lams)) if is_traced(lams) else np.shape(lams)
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"{name} must be a flat, non-empty list of numbers, not of shape {shape}.")
    return parameter(name, lams, tasks, shape=shape).copy()


def _path(bound: BoundModel, tasks: Tasks, lams: Array | None) -> Fit:
    lams = bound.default_lams(tasks) if lams is None else xp.asarray(lams)
    order = xp.argsort(-lams, stable=True)
    model, falling = bound.along(tasks, lams[order])
    with counting_failures():
        own, state = model.init(tasks, falling)
        fits = scan(own.step, state, falling)[1]
    return replace(take(fits, xp.argsort(order)), lam=lams)
