"""Among equally good weights on dependent unpenalised columns, those of least norm."""

from jax import Array

from jaxmtfl._numerics import count, divide, epsilon, times
from jaxmtfl._programs.arrays import inner_products, possibly, put, where_true, xp
from jaxmtfl._programs.batching import update_in_pieces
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

    chosen = xp.arange(len(unpenalised))[where_true(unpenalised)]

    def project(tasks: Array) -> tuple[Array, Array, Array]:
        places = tasks[:, None], chosen[None]
        norm = xp.where(free[places], block.norm[places], 0)
        columns = block.columns(tasks, xp.broadcast_to(chosen, norm.shape))
        columns = columns * divide(1, norm)[:, None] * xp.sqrt(block.weight[tasks])[..., None]
        shortest, drift, rank = _project(columns, norm, point[places], block.max_rank[tasks])
        use = (rank < n_free[tasks]) & (drift <= xp.maximum(slack[tasks], 0))
        kept = xp.where(use[:, None] & free[places], shortest, point[places])
        return put(point[tasks], (slice(None), chosen), kept), xp.where(use, drift, 0), use

    n_free, entries = count(free, axis=1), block.y.shape[1] * len(chosen)
    shortest, drift, projected = update_in_pieces(
        suspect & (n_free > 1), project, untouched, entries
    )
    return shortest, drift, projected | (n_free > block.max_rank) | (n_free < count(unpenalised))


def _project(X: Array, norm: Array, point: Array, max_rank: Array) -> tuple[Array, Array, Array]:
    """For `(tasks, n, k)` unit columns: the projection, how far it moves the fit, and the rank."""
    X = xp.where(xp.isfinite(X), X, 0)
    n_rows, n_columns = X.shape[1:]

    # The rank is read off unit columns, so that it does not depend on the features' units.
    # Either matrix has the row space of the columns as its range; take the smaller.
    spanning = inner_products(X) if n_rows > n_columns else X.mT
    basis, singular, _ = xp.linalg.svd(spanning, full_matrices=False)
    independent = singular > singular[:, :1] * epsilon(X) * 4 * max(n_rows, n_columns) ** 0.5
    independent &= xp.arange(singular.shape[1], dtype="int32")[None] < max_rank[:, None]

    # The norm to minimise is that of the user's weights, so go back to the user's units.
    scale = divide(norm, norm.max(axis=1, keepdims=True))
    basis = xp.linalg.qr(scale[..., None] * basis)[0]
    along = xp.where(independent, times(basis.mT, divide(point, scale)), 0)
    shortest = scale * times(basis, along)
    # No unit column's correlation can move by more than the fit does.
    return shortest, xp.linalg.norm(times(X, shortest - point), axis=1), count(independent, axis=1)
