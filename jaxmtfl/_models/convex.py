"""Convex models that couple the tasks through their penalty."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._arguments import as_pytree
from jaxmtfl._backend.snapshots import smooth_snapshot
from jaxmtfl._data.container import Tasks
from jaxmtfl._models.model import public_model
from jaxmtfl._models.options import GroupOptions, Options
from jaxmtfl._models.problem import Problem, parameter, read_ridge
from jaxmtfl._objective.penalties.custom import CustomPenalty
from jaxmtfl._objective.penalties.norms import L1, L21, L1Inf, TaskL21
from jaxmtfl._results.fit import DirtyFit, Fit, RobustFit


@public_model(Fit)
def l21(tasks: Tasks, lam: ArrayLike, *, options: GroupOptions) -> Problem:
    """The multi-task Lasso: all tasks use a feature, or none does.

    It minimises `l(W) + lam Σ_j ‖row j‖₂`, as Efficient-L2,1 does (Liu, Ji and Ye, 2009). With
    `ridge` it is the multi-task elastic net.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.l21(tasks, lam=1.25).weights.round(3).tolist()
        [[1.5, 2.0], [0.0, 0.0]]
    """
    penalty = L21(parameter("lam", lam, tasks), read_ridge(tasks, options))
    return Problem.of(tasks, [penalty], options)


@public_model(RobustFit)
def rmtfl(
    tasks: Tasks, lam_features: ArrayLike, lam_tasks: ArrayLike, *, options: Options
) -> Problem:
    """Robust multi-task feature learning: shared features, and a few tasks unlike the rest.

    It minimises `l(P + Q) + lam_features Σ_j ‖row j of P‖₂ + lam_tasks Σ_i ‖column i of Q‖₂` (Gong,
    Ye and Zhang, 2012). A finite `penalty_factor` scales the penalty on P only.

    Args:
        lam_features: The penalty on the rows of P. A larger one selects fewer shared features.
        lam_tasks: The penalty on the columns of Q. A larger one marks fewer tasks as outliers.

    Returns:
        A `RobustFit`: a `Fit` whose `weights` are `P + Q`, and which has `outlier_tasks`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.rmtfl(tasks, lam_features=1.25, lam_tasks=5.0).outlier_tasks.tolist()
        [False, False]
    """
    rows = L21(parameter("lam_features", lam_features, tasks))
    columns = TaskL21(parameter("lam_tasks", lam_tasks, tasks))
    return Problem.of(tasks, [rows, columns], options)


@public_model(DirtyFit)
def dirty(
    tasks: Tasks, lam_features: ArrayLike, lam_entries: ArrayLike, *, options: Options
) -> Problem:
    """The dirty model: some features are shared, and others belong to single tasks.

    It minimises `l(B + S) + lam_features Σ_j max_i |B_ji| + lam_entries Σ_ji |S_ji|` (Jalali,
    Ravikumar, Sanghavi and Ruan, 2010). Both parts can be nonzero only if
    `lam_entries ≤ lam_features ≤ m lam_entries`.

    Args:
        lam_features: The penalty on the rows of B. A larger one selects fewer shared features.
        lam_entries: The penalty on the entries of S. A larger one leaves fewer private weights.

    Returns:
        A `DirtyFit`: a `Fit` whose `weights` are `B + S`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.dirty(tasks, lam_features=0.75, lam_entries=0.5).weights.round(3).tolist()
        [[2.5, 3.0], [0.0, 0.0]]
    """
    rows = L1Inf(parameter("lam_features", lam_features, tasks))
    entries = L1(parameter("lam_entries", lam_entries, tasks))
    return Problem.of(tasks, [rows, entries], options)


@public_model(Fit)
def penalized(
    tasks: Tasks,
    lam: ArrayLike,
    prox: Callable[[Array, Array], Array],
    *,
    options: Options,
) -> Problem:
    """A model with your own convex penalty p, given by its proximal map.

    It minimises `l(W) + lam p(W)`.

    Args:
        prox: A JAX function `prox(V, t)` that gives the `(d, m)` matrix W which minimises
            `‖W - V‖² / 2 + t p(W)`. See `jaxmtfl.penalties`.
        penalty_factor: Not taken. Weigh the features inside `prox`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.penalized(tasks, 0.5, mtfl.penalties.prox_l1).weights.round(3).tolist()
        [[2.0, 3.0], [0.0, 0.0]]
    """
    if options.penalty_factor is not None:
        raise ValueError("penalized takes no penalty_factor. Weigh the features inside prox.")
    lam = parameter("lam", lam, tasks)
    spared: Any = np.empty((tasks._packing.n_covariates, 0), tasks.dtype)
    shapes = (jax.ShapeDtypeStruct(s, tasks.dtype) for s in [(tasks.n_features, tasks.n_tasks), ()])
    function = smooth_snapshot(as_pytree("prox", prox), *shapes)
    return Problem.of(tasks, [CustomPenalty(lam, function=function, spared=spared)], options)
