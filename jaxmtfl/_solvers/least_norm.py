"""Among equally good weights on dependent unpenalised columns, those of least norm."""

from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.arrays import inner_products, possibly, put, where_true, xp
from jaxmtfl._programs.batching import update_where
from jaxmtfl._solvers.design import Block


def least_norm(
    block: Block, point: Array, unpenalised: Array, suspect: Array, slack: Array
) -> tuple[Array, Array, Array]:
    """Project each `suspect` task's unpenalised weights onto the row space of their columns.

    `point` is `(tasks, d)`, in units where columns and targets have length 1. The projection leaves
    the fit as it is, up to rounding, and is dropped if that moves the gradient by more than
    `slack`. Returns the point, that movement, and whether each task's optimum is not unique.
    """
    untouched = point, xp.zeros_like(slack), xp.zeros_like(suspect)
    if not possibly(unpenalised):
        return untouched
    free = unpenalised[None] & (block.norm > 0)

    def project(index: Array) -> tuple[Array, Array, Array]:
        shortest, drift, rank = _project(block.task(index), point[index], free[index])
        use = (rank < count(free[index])) & (drift <= xp.maximum(slack[index], 0))
        return xp.where(use, shortest, point[index]), xp.where(use, drift, 0), use

    n_free = count(free, axis=1)
    shortest, drift, projected = update_where(suspect & (n_free > 1), project, untouched)
    return shortest, drift, projected | (n_free > block.max_rank) | (n_free < count(unpenalised))


def _project(task: Block, point: Array, free: Array) -> tuple[Array, Array, Array]:
    chosen = where_true(free)
    X, free, start = task.unit_columns(chosen), free[chosen], point[chosen]
    X = xp.where(free[None] & xp.isfinite(X), X, 0)
    n_rows, n_columns = X.shape

    # The rank is read off unit columns, so that it does not depend on the features' units.
    # Either matrix has the row space of the free columns as its range; take the smaller.
    spanning = inner_products(X) if n_rows > n_columns else X.T
    basis, singular, _ = xp.linalg.svd(spanning, full_matrices=False)
    independent = singular > singular[0] * epsilon(X) * 4 * max(X.shape) ** 0.5
    independent &= xp.arange(len(singular), dtype="int32") < task.max_rank

    # The norm to minimise is that of the user's weights, so go back to the user's units.
    scale = xp.where(free, task.norm[chosen], 0)
    scale = divide(scale, scale.max())
    basis = xp.linalg.qr(scale[:, None] * basis)[0]
    shortest = scale * (basis @ xp.where(independent, divide(start, scale) @ basis, 0))
    shortest = xp.where(free, shortest, start)
    # No unit column's correlation can move by more than the fit does.
    drift = xp.linalg.norm(X @ (shortest - start))
    return put(point, chosen, shortest), drift, count(independent)
