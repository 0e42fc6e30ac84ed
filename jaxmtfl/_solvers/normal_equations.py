"""The normal equations on a known support, in a form that can be differentiated."""

from functools import partial
from typing import Any

import jax
from jax import Array

from jaxmtfl._backend.arrays import top_k, widened, xp
from jaxmtfl._backend.batch import for_any, nondifferentiable, pick, place, update_where
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.loops import Size, branch
from jaxmtfl._numerics import combine, count, divide, epsilon, times
from jaxmtfl._solvers import select
from jaxmtfl._solvers.preprocess import Block, Prepared
from jaxmtfl._solvers.separable.hessian import hessian_of


def gram_product(prepared: Prepared, support: Array, weights: Array) -> Array:
    """`G w`, where G is each task's weighted `X'X` on its `(m, d)` support."""
    pairs = zip(prepared.blocks, prepared.matvec(xp.where(support, weights, 0)), strict=True)
    return xp.where(support, prepared.rmatvec([b.targets.weight * p for b, p in pairs]), 0)


def solve_normal_equations(prepared: Prepared, support: Array, right: Array, unique: Any) -> Array:
    """`G⁺ right`: of least norm in the user's units if the solution is not `unique`."""

    def solve(_: Any, right: Array) -> Array:
        return nondifferentiable(_solve)(prepared, support, right, xp.asarray(unique))

    if on_host():
        return solve(None, right)
    product = partial(gram_product, prepared, support)
    return jax.lax.custom_linear_solve(product, right, solve, symmetric=True)


def _solve(prepared: Prepared, support: Array, right: Array, unique: Array) -> Array:
    pairs = zip(prepared.blocks, prepared.split((support, right)), strict=True)
    return prepared.join([_solve_block(block, *own, unique) for block, own in pairs])


def _solve_block(block: Block, support: Array, right: Array, unique: Array) -> Array:
    (n_features, n_rows), design = (support.shape[1], block.targets.y.shape[1]), block.design
    sizes, n_active = select.support_options(n_rows, n_features), count(support, axis=1)

    def of_tasks(tasks: Any) -> Array:
        scale = widened(xp.where(support[tasks], divide(1, design.norm[tasks]), 0))

        def by_cholesky(k: int) -> tuple[Array, Array]:
            chosen = top_k(support[tasks].astype(scale.dtype), k)
            zeros = xp.zeros_like(chosen, scale.dtype)
            hessian = hessian_of(widened(design.columns(tasks, chosen)), zeros)
            solve = hessian.solver(pick(support[tasks], chosen), zeros[..., 0])
            solution, pivot = solve(pick(scale * right[tasks], chosen))
            return scale * place(xp.zeros_like(scale), chosen, solution), pivot

        direct, pivot = (size := Size.holding(n_active[tasks], sizes)).apply(by_cholesky)
        is_sound = unique & (pivot > epsilon(right) ** 0.5) & (n_active[tasks] <= size.most)

        def by_svd() -> Array:
            # Unit columns are better conditioned, but would change which solution is the shortest.
            own = xp.where(unique, scale, support[tasks].astype(scale.dtype))
            columns = block.design.columns(tasks) * (own * design.norm[tasks])[..., None]
            finite = xp.where(xp.isfinite(columns), columns, 0)  # LAPACK may loop on anything else
            basis, singular, _ = xp.linalg.svd(finite, full_matrices=False)
            least = singular[..., :1] * 8 * epsilon(right) * min(n_rows, n_features) ** 0.5
            inverse = xp.where(singular > least, divide(1, singular), 0)
            return own * times(basis, combine(own * right[tasks], basis) * inverse * inverse)

        return branch(for_any(~is_sound), by_svd, lambda: direct)

    return update_where(n_active > 0, of_tasks, xp.zeros_like(right), n_rows * n_active)
