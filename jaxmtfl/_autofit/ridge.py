"""Ridge regression for each task by itself, tuned in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._models.fitting import make_limits
from jaxmtfl._numerics import divide, epsilon, highest_precision, sqrt
from jaxmtfl._programs.batching import each
from jaxmtfl._results.fit import Fit, History, Origin
from jaxmtfl._solvers.design import Block, prepare
from jaxmtfl._solvers.problem import failure_code
from jaxmtfl._tasks.container import Tasks
from jaxmtfl.penalties import row_norms

_RELATIVE_RIDGES = np.geomspace(1e3, 1e-11, 57)  # of the largest squared singular value


@partial(jax.jit, static_argnames="fit_intercept")
@highest_precision
def tuned_ridge(tasks: Tasks, fit_intercept: bool, penalty_factor: Array) -> Fit:
    """Give each task the ridge of greatest marginal likelihood.

    One SVD serves every ridge, down to those that near-collinear columns need and that no
    first-order method reaches.
    """
    design = prepare(tasks, fit_intercept, jnp.isinf(penalty_factor))
    # Scaling a column by the root of its factor makes the ridge uniform; 0 is nearly free.
    stretch = 1 / jnp.sqrt(jnp.maximum(penalty_factor, epsilon(penalty_factor) ** 0.5))
    groups = zip(design.blocks, design.packing.split(design.n_samples), strict=True)
    weights, optimality = design.packing.join(
        [each(partial(_solve_design, stretch), *group) for group in groups]
    )
    norms, one = row_norms(weights.T)[None], jnp.int32(1)
    theta = jnp.full(1, jnp.inf, norms.dtype)
    return Fit(
        weights=weights.T,
        intercept=design.intercept(weights, design.y_mean),
        status=failure_code(optimality.max(), one, make_limits(tasks, {})),
        optimality=optimality.max(),
        n_steps=one,
        history=History(n_stages=one, theta=theta, row_norms=norms, released=norms < 0),
        _origin=Origin(penalty_factor, fit_intercept, squared_loss=True),
    )


def _solve_design(stretch: Array, block: Block, n_samples: Array) -> tuple[Array, Array]:
    block = block.shifted()

    def solve(index: Array, y: Array, n_samples: Array) -> tuple[Array, Array]:
        task = block.task(index)
        X = task.unit_columns() * (task.norm * stretch)[None]
        weights, optimality = _solve(X, sqrt(task.weight) * y, task.degrees_of_freedom(n_samples))
        return jnp.where(task.norm > 0, weights * stretch, 0), optimality

    return each(solve, jnp.arange(len(block.y)), block.y, n_samples)


def _solve(X: Array, y: Array, n_free: Array) -> tuple[Array, Array]:
    """The weights and their optimality."""
    left, singular, right = jnp.linalg.svd(X, full_matrices=False)
    singular = jnp.where(singular > 30 * epsilon(X) * singular[0], singular, 0)
    ridges = _RELATIVE_RIDGES.astype(X.dtype) * singular[0] ** 2
    shrunk = divide(ridges[:, None], singular[None] ** 2 + ridges[:, None])
    along = y @ left
    unexplained = shrunk @ jnp.square(along) + jnp.square(y - left @ along).sum()
    best = jnp.argmin(n_free * jnp.log(unexplained) - jnp.log(shrunk).sum(axis=1))
    weights = divide(singular * along, singular**2 + ridges[best]) @ right
    gradient = (X @ weights - y) @ X + ridges[best] * weights
    return weights, divide(jnp.abs(gradient).max(), singular[0] * jnp.linalg.norm(y))
