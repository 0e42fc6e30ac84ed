"""Ridge regression for each task by itself, tuned in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._losses import Squared
from jaxmtfl._models.fitting import make_limits
from jaxmtfl._numerics import divide, epsilon, highest_precision, sqrt
from jaxmtfl._results.fit import Fit, History, Origin
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.preparing import prepare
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
    prepared = prepare(tasks, Squared(), fit_intercept, jnp.isinf(penalty_factor))
    # Scaling a column by the root of its factor makes the ridge uniform; 0 is nearly free.
    stretch = 1 / jnp.sqrt(jnp.maximum(penalty_factor, epsilon(penalty_factor) ** 0.5))
    n_free = prepared.n_samples - int(fit_intercept)
    weights, optimality = prepared.design.map_tasks(partial(_solve_task, stretch), n_free)
    norms, one = row_norms(weights.T)[None], jnp.int32(1)
    theta = jnp.full(1, jnp.inf, norms.dtype)
    return Fit(
        weights=weights.T,
        intercept=prepared.intercept(weights),
        status=failure_code(optimality.max(), one, make_limits(tasks, {})),
        optimality=optimality.max(),
        n_steps=one,
        history=History(n_stages=one, theta=theta, row_norms=norms, released=norms < 0),
        _origin=Origin(penalty_factor, fit_intercept, squared_loss=True),
    )


def _solve_task(stretch: Array, task: Block, n_free: Array) -> tuple[Array, Array]:
    X = task.unit_columns() * (task.norm * stretch)[None]
    n_free = jnp.maximum(n_free, task.max_rank.astype(n_free.dtype))
    weights, optimality = _solve(X, sqrt(task.weight) * task.y, n_free)
    return jnp.where(task.norm > 0, weights * stretch, 0), optimality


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
