"""Ridge regression for each task by itself, tuned in closed form."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._base.batching import each
from jaxmtfl._base.numerics import divide, epsilon, highest_precision, sqrt
from jaxmtfl._base.results import Fit
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.design import Block, prepare

_RELATIVE_RIDGES = np.geomspace(1e3, 1e-11, 57)  # of the largest squared singular value


@jax.jit
@highest_precision
def tuned_ridge(tasks: Tasks, empty: Fit) -> Fit:
    """Give each task the ridge of least generalised cross-validation error.

    One SVD serves every ridge, down to those that near-collinear columns need and that no
    first-order method reaches. `empty`, a fit without features, supplies the options.
    """
    origin = empty._origin
    design = prepare(tasks, origin.fit_intercept)
    # Scaling a column by the root of its factor makes the ridge uniform; 0 is nearly free.
    stretch = 1 / jnp.sqrt(jnp.maximum(origin.penalty_factor, epsilon(empty.weights) ** 0.5))
    groups = zip(design.blocks, design.packing.split(design.n_samples), strict=True)
    solved = [each(partial(_solve_design, stretch), *group) for group in groups]
    weights = design.packing.join(solved) * stretch[None]
    return replace(empty, weights=weights.T, intercept=design.intercept(weights, design.y_mean))


def _solve_design(stretch: Array, block: Block, n_samples: Array) -> Array:
    block = block.shifted()
    targets = sqrt(block.weight) * block.y

    def solve_like(index: Array, targets: Array, n_samples: Array) -> Array:
        task = block.task(index)
        X = task.unit_columns() * (task.norm * stretch)[None]
        n_free = jnp.maximum(n_samples - int(task.mean is not None), task.max_rank.astype(X.dtype))
        return jnp.where(task.norm[None] > 0, _solve(X, targets, n_free), 0)

    def one_by_one() -> Array:
        return each(solve_like, jnp.arange(len(targets)), targets[:, None], n_samples)[:, 0]

    if len(targets) == 1:
        return one_by_one()
    alike = (block.weight == block.weight[:1]).all() & (n_samples == n_samples[0]).all()
    return jax.lax.cond(alike, lambda: solve_like(jnp.int32(0), targets, n_samples[0]), one_by_one)


def _solve(X: Array, targets: Array, n_free: Array) -> Array:
    """`(k, d)` weights for `(k, n)` targets."""
    left, singular, right = jnp.linalg.svd(X, full_matrices=False)
    singular = jnp.where(singular > 30 * epsilon(X) * singular[0], singular, 0)
    ridges = _RELATIVE_RIDGES.astype(X.dtype)[:, None] * singular[0] ** 2
    kept = divide(singular[None] ** 2, singular[None] ** 2 + ridges)
    along = jnp.where(singular[None] > 0, targets @ left, 0)
    across = jnp.square(targets - along @ left.T).sum(axis=1, keepdims=True)
    rss = across + jnp.square(along) @ jnp.square(1 - kept).T
    dof = n_free - kept.sum(axis=1)
    best = jnp.argmin(jnp.where(dof[None] > 0.5, rss / dof[None] ** 2, jnp.inf), axis=1)
    return divide(along * kept[best], singular[None]) @ right
