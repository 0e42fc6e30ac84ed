"""Predictions from a fit."""

from typing import Any

import jax

from jaxmtfl._numerics import highest_precision
from jaxmtfl._programs.host import to_host
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.building import pack_designs, pack_offset, row_counts
from jaxmtfl._tasks.container import Group, Tasks, predictions, require_tasks
from jaxmtfl._tasks.packing import Packing
from jaxmtfl._tasks.reading import floating_dtype, read_designs


@highest_precision
def predict(fit: Fit, X: Any, offset: Any = None) -> Any:
    """`X_i w_i + b_i + offset_i` for every task; log-odds for the logistic loss.

    Args:
        fit: From any model, `refine` or `autofit`.
        X: Features in any layout of `make_tasks`, or a `Tasks`. Columns count by position.
        offset: As in `make_tasks`. By default a `Tasks` brings its own, and other X have none.

    Returns:
        `(m, n)`, a list of m arrays, or `(n, m)`: the layout that y would have.
    """
    if fit.weights.ndim != 2:
        raise ValueError("fit is a batch of fits. Map predict over it with jax.vmap.")
    n_features, n_tasks = fit.weights.shape
    tasks = X if isinstance(X, Tasks) else _unlabelled_tasks(X, fit)
    require_tasks(tasks)
    if (tasks.n_features, tasks.n_tasks) != (n_features, n_tasks):
        raise ValueError(
            f"X has {tasks.n_tasks} tasks and {tasks.n_features} features, but the fit has "
            f"{n_tasks} tasks and {n_features} features. Give the tasks and columns that it was "
            "fitted on."
        )
    if offset is not None:
        pairs = zip(tasks._groups, pack_offset(offset, tasks._packing, tasks.dtype), strict=True)
        tasks = Tasks(tuple(group._replace(offset=known) for group, known in pairs), tasks._packing)
    weights, intercept = jax.tree.map(
        lambda array: array.astype(tasks.dtype), to_host((fit.weights, fit.intercept))
    )
    return tasks._packing.like_y(predictions(tasks, weights, intercept))


def _unlabelled_tasks(X: Any, fit: Fit) -> Tasks:
    layout, designs = read_designs(X)
    sizes = row_counts(designs)
    packing = Packing.of(layout, sizes * fit.weights.shape[1] if layout == "shared" else sizes)
    stacks = pack_designs(designs, packing, floating_dtype(designs, fit.weights))
    absent: Any = None
    return Tasks(tuple(Group(stack, absent, absent) for stack in stacks), packing)
