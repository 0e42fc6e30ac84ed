"""Among equally good weights on dependent unpenalised columns, those of least norm.

With A a task's unpenalised columns, those are `A⁺A w`: the projection of w on the row space of A.
"""

from functools import partial
from typing import Any

from jax import Array

from jaxmtfl._backend.arrays import possibly, reduced, top_k, widened, xp
from jaxmtfl._backend.batch import pick_all, place, update_where
from jaxmtfl._backend.linalg import gram, is_definite
from jaxmtfl._backend.loops import Size
from jaxmtfl._numerics import combine, count, epsilon, times
from jaxmtfl._objective.designs.base import Dense
from jaxmtfl._objective.penalties.base import Bounds
from jaxmtfl._solvers import select
from jaxmtfl._solvers.preprocess import Block


def least_norm(
    block: Block,
    unpenalised: Array,
    n_covariates: int,
    weights: Array,
    bounds: Bounds | None,
    allowed: Array,
    slack: Array,
    unit: Array,
) -> tuple[Array, Array, Array]:
    """Project each `allowed` task's unpenalised weights onto the row space of their columns.

    The projection keeps the fit, up to rounding, and is dropped if it moves the predictions by more
    than `slack` times their `unit`, or leaves the bounds. Returns the weights, that movement, and
    whether each task's optimum is not unique.
    """
    untouched = weights, xp.zeros_like(slack), xp.zeros_like(allowed)
    if not possibly(unpenalised):
        return untouched
    design, free = block.design, unpenalised[None] & (block.design.norm > 0)
    dead = unpenalised[None] & ~free
    free = free if bounds is None else free & ~bounds.touches(weights)
    n_free, has_dead = reduced(count=[free], any=[dead])
    size = Size.holding(count(unpenalised), select.free_options(n_covariates, len(unpenalised)))

    def project(tasks: Any) -> tuple[Array, Array, Array]:
        return size.apply(partial(on_the_first, tasks))

    def on_the_first(tasks: Any, k: int) -> tuple[Array, Array, Array]:
        chosen = _first(unpenalised, tasks, k)
        norm, point = xp.where(free[tasks], design.norm[tasks], 0), weights[tasks]
        norm, point = pick_all(norm, chosen), pick_all(point, chosen)
        columns = widened(design.columns(tasks, chosen))
        columns = xp.where((norm > 0)[..., None] & xp.isfinite(columns), columns, 0)
        shortest, rank = _project(columns, norm, point, design.max_rank[tasks])
        # No unit column's correlation can move by more than the predictions do.
        drift = xp.linalg.norm(
            combine((shortest - point) * norm, columns) / unit[tasks][..., None], axis=-1
        )
        use = (rank < n_free[tasks]) & (drift <= xp.maximum(slack[tasks], 0))
        point = xp.where(use[..., None] & (norm > 0), shortest, point)
        point = point if chosen is None else place(weights[tasks], chosen, point)
        return point, xp.where(use, drift, 0), use

    chosen, entries = allowed & (n_free > 1), block.targets.y.shape[1] * n_free
    test = partial(_may_be_dependent, design, unpenalised, free)
    chosen = update_where(chosen & (n_free <= design.max_rank), test, chosen, entries)
    shortest, drift, projected = update_where(chosen, project, untouched, entries)
    if bounds is not None:
        (leaves,) = reduced(any=[bounds.clip(shortest) != shortest])
        shortest, drift = xp.where(leaves[:, None], weights, shortest), xp.where(leaves, 0, drift)
    return shortest, drift, projected | has_dead | (n_free > design.max_rank)


def _first(unpenalised: Array, tasks: Any, k: int) -> Array | None:
    """`(..., k)` positions that begin with the unpenalised ones, or `None` for all."""
    if k == len(unpenalised):
        return None
    return xp.broadcast_to(top_k(unpenalised.astype("float32"), k), (*tasks.shape, k))


def _may_be_dependent(design: Dense, unpenalised: Array, free: Array, tasks: Any) -> Array:
    """Whether the Gram matrix of some tasks' `free` columns has an eigenvalue within rounding of 0.

    Cholesky's pivots do not reveal one. Its failure on the matrix less that rounding does.
    """
    n_rows, n_unpenalised = design.root.shape[1], count(unpenalised)

    def is_singular(matrix: Array, own: Array) -> Array:
        identity = xp.broadcast_to(xp.eye(own.shape[-1], dtype=matrix.dtype), matrix.shape)
        matrix = xp.where(own[..., None] & own[..., None, :], matrix, identity)
        shift = 8 * epsilon(design.norm) * (n_unpenalised.astype(matrix.dtype) + n_rows**0.5)
        return ~is_definite(matrix - shift * identity)

    def on_the_first(k: int) -> Array:
        chosen = _first(unpenalised, tasks, k)
        own = pick_all(free[tasks], chosen)
        return is_singular(gram(widened(design.columns(tasks, chosen))), own) | (n_unpenalised > k)

    if design.gram is not None:
        return is_singular(design.gram[tasks], free[tasks])
    sizes = select.working_set_options(n_rows, len(unpenalised), within_rank=True)
    return Size.holding(n_unpenalised, sizes).apply(on_the_first)


def _project(columns: Array, norm: Array, weights: Array, max_rank: Array) -> tuple[Array, Array]:
    """The projection for `(..., k, n)` unit columns, and their rank."""
    n_columns, n_rows = columns.shape[-2:]
    # The rank is read off unit columns, so that it does not depend on the features' units.
    # Either matrix has the row space of the columns as its range; take the smaller.
    spanning = gram(columns) if n_rows > n_columns else columns
    basis, singular, _ = xp.linalg.svd(spanning, full_matrices=False)
    independent = singular > singular[..., :1] * epsilon(norm) * 4 * max(n_rows, n_columns) ** 0.5
    independent &= xp.arange(singular.shape[-1], dtype="int32") < max_rank[..., None]

    # The norm to minimise is that of the user's weights, so go back to the user's units.
    basis = xp.linalg.qr(norm[..., None] * basis)[0]
    along = xp.where(independent, combine(xp.where(norm > 0, weights, 0), basis), 0)
    return times(basis, along), count(independent, axis=-1)
