"""Derivatives of a solution, from its optimality conditions rather than from the solver's steps.

An optimum x of a problem with parameters θ satisfies `F(x, θ) = 0`. By the implicit function
theorem, `dx = -(∂F/∂x)⁻¹ ∂F/∂θ dθ`. F takes one of two forms:

- For a Lasso, the normal equations on the support, `G w - X'y + m λ sign(w) / 2`. One Cholesky
  solve gives dx (Bertrand et al., 2020). `refine` solves the same equations with λ = 0.
- Otherwise `x - prox(x - s ∇f(x))`, and conjugate gradients give dx (Blondel et al., 2022).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from jaxmtfl._backend.arrays import top_k, widened, xp
from jaxmtfl._backend.batch import for_any, nondifferentiable, pick, place, update_where
from jaxmtfl._backend.compat import is_symbolic_zero
from jaxmtfl._backend.dispatch import hosting, is_on_host, is_staging, on_host, program, to_host
from jaxmtfl._backend.loops import Size, branch
from jaxmtfl._backend.snapshots import renewed
from jaxmtfl._data.container import Tasks
from jaxmtfl._numerics import combine, count, divide, epsilon, harmless_unless, minus, times
from jaxmtfl._results.failures import Status
from jaxmtfl._solvers import select
from jaxmtfl._solvers.contract import Objective, Point, Solution
from jaxmtfl._solvers.coupled.composite import Composite, Unknowns, gradient_step
from jaxmtfl._solvers.preprocess import Block, Prepared, prepare
from jaxmtfl._solvers.separable.hessian import hessian_of

_MAX_CG_STEPS = 10_000


class Answer(NamedTuple):
    """What of a solution has derivatives, in the user's layout."""

    weights: Array  # (d, m)
    intercept: Array
    parts: tuple[Array, ...]  # if there are several: each (d, m), or (d,) if common

    @classmethod
    def of(cls, prepared: Prepared, objective: Objective, point: Point) -> "Answer":
        """Read it off a solver's point."""
        intercept = objective.datafit.identified(prepared.intercept(point.weights, point.intercept))
        parts = [part.T for part in point.parts] if len(point.parts) > 1 else []
        if objective.has_common:
            parts[-1] = parts[-1][:, 0]
        return cls(point.weights.T, intercept, tuple(parts))


@jax.custom_jvp
def differentiable(
    tasks: Tasks, objective: Objective, solution: Solution, answer: Answer
) -> Answer:
    """`answer` itself, with the derivatives that it has as the optimum of `objective`."""
    return answer


@partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    tasks, objective, solution, _ = primals
    varied = _varied(tangents[:2])
    answer = differentiable(*primals)
    on_host = None
    if objective.is_lasso and is_on_host(primals) and not is_staging():  # little to compile
        with hosting():
            on_host = _prepare(*to_host((tasks, objective, solution)))
    return answer, _tangent(tasks, renewed(objective), solution, answer.weights, varied, on_host)


def _prepare(tasks: Tasks, objective: Objective, solution: Solution) -> tuple[Prepared, Objective]:
    valid = solution.status != int(Status.INVALID_INPUT)
    tasks, objective = harmless_unless(valid, (tasks, objective))
    prepared = prepare(tasks, objective.datafit, objective.fit_intercept)
    return prepared.excluding(objective.excluded), objective


@program
def _tangent(
    tasks: Tasks,
    objective: Objective,
    solution: Solution,
    weights: Array,
    varied: list[Any],
    on_host: tuple[Prepared, Objective] | None,
) -> Answer:
    def jvp(function: Callable[[Prepared, Objective], Any]) -> Any:
        return _jvp(
            lambda own: function(*_prepare(own[0], own[1], solution)), (tasks, objective), varied
        )

    if objective.is_lasso:
        tasks_vary = any(t is not None for t in varied[: len(jax.tree.leaves(tasks))])
        prepared, objective = on_host or _prepare(tasks, objective, solution)
        support = ((weights.T != 0) | objective.unpenalised(0)[None]) & (prepared.norm > 0)
        unique = solution.status != int(Status.NOT_UNIQUE)
        solve = partial(solve_normal_equations, prepared, support, unique=unique)
        # The least norm keeps w in the range of G, which moves with X: w = G v.
        v = jnp.where(unique, 0, solve(weights.T)) if tasks_vary else None
        tangent = _lasso_tangent(jvp, solve, prepared, support, weights.T, v)
    else:
        tangent = jvp(partial(_fixed_point, solution))
    valid = solution.status != int(Status.INVALID_INPUT)
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), tangent)


def _lasso_tangent(
    jvp: Callable[..., Any],
    solve: Callable[[Array], Array],
    prepared: Prepared,
    support: Array,
    weights: Array,
    v: Array | None,
) -> Answer:
    """On its support, a Lasso solves the linear system `G w = X'y - m λ sign(w) / 2`."""

    def conditions(prepared: Prepared, objective: Objective) -> tuple[Array, Array, Any]:
        pairs = zip(prepared.blocks, prepared.matvec(weights), strict=True)
        gradient = prepared.rmatvec([b.targets.weight * (p - b.targets.y) for b, p in pairs])
        penalty = objective.penalty_weight(0)[None] * (len(weights) / 2) * jnp.sign(weights)
        in_range = None if v is None else gram_product(prepared, support, v)
        return jnp.where(support, gradient + penalty, 0), prepared.intercept(weights), in_range

    change, intercept, turn = jvp(conditions)
    if turn is None:
        tangent = -solve(change)
    else:
        tangent = turn - solve(change + gram_product(prepared, support, turn))
    return Answer(tangent.T, intercept + prepared.intercept(tangent, -prepared.y_mean), ())


def _fixed_point(solution: Solution, prepared: Prepared, objective: Objective) -> Answer:
    """The optimum as the point that a proximal gradient step leaves where it is."""
    problem = Composite.of(prepared, objective, solution.separated, solution.point)
    root = _root(problem, problem.unknowns(solution.point))
    return Answer.of(prepared, objective, objective.identified(problem.point(root)))


# This is `jax.lax.custom_root`, which JAX 0.11.2 cannot transpose once it is vmapped.
@jax.custom_jvp
def _root(problem: Composite, optimum: Unknowns) -> Unknowns:
    return optimum


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Unknowns, Unknowns]:
    problem, optimum = primals[0], _root(*primals)
    change = _jvp(lambda own: _residual(own, optimum), problem, _varied(tangents[0]))
    _, linearised = jax.linearize(partial(_residual, problem), optimum)
    target, steps = jax.tree.map(jnp.negative, change), problem.steps

    # The step's Jacobian is not symmetric. With J that of the prox, which is 0 off the support, the
    # tangent is `target + J v`, and the system for v is symmetric. The first term moves the weights
    # that a bound holds.
    before_prox = gradient_step(optimum, problem.gradient(optimum), steps)
    _, prox_jacobian = jax.linearize(lambda x: problem.prox(x, steps), before_prox)
    root = jax.tree.map(jnp.sqrt, steps)

    # One vector, as JAX cannot transpose a solve whose target has a leaf that is known to be 0.
    flat, unravel = ravel_pytree(jax.tree.map(divide, minus(target, linearised(target)), root))

    def expand(v: Array) -> Unknowns:
        return prox_jacobian(jax.tree.map(jnp.multiply, unravel(v), root))

    def system(v: Array) -> Array:
        return ravel_pytree(jax.tree.map(divide, linearised(expand(v)), root))[0]

    # Not declared symmetric: J is frozen, so the system's own derivative is not.
    v = jax.lax.custom_linear_solve(system, flat, _solve_finite, _solve_finite)
    return optimum, jax.tree.map(jnp.add, target, expand(v))


def _residual(problem: Composite, x: Unknowns) -> Unknowns:
    steps = problem.steps
    return minus(x, problem.prox(gradient_step(x, problem.gradient(x), steps), steps))


def _varied(tangents: Any) -> list[Any]:
    """Their leaves, with None for those that are known to be 0."""
    return [None if is_symbolic_zero(t) else t for t in jax.tree.leaves(tangents)]


def _jvp(function: Callable[[Any], Any], inputs: Any, varied: list[Any]) -> Any:
    """Only what really varies is differentiated: a gradient in λ has no terms of the size of X."""
    leaves, structure = jax.tree.flatten(inputs)

    def of_varied(values: list[Any]) -> Any:
        mixed = [old if new is None else new for old, new in zip(leaves, values, strict=True)]
        return function(jax.tree.unflatten(structure, mixed))

    at = [None if t is None else leaf for leaf, t in zip(leaves, varied, strict=True)]
    return jax.jvp(of_varied, (at,), (varied,))[1]


def _solve_finite(system: Callable[[Array], Array], target: Array) -> Array:
    """Conjugate gradients, damped by a rounding error so that a singular system stays finite."""
    rounding = epsilon(target)
    solved, _ = cg(
        lambda v: system(v) + 4 * rounding * v, target, tol=rounding**0.75, maxiter=_MAX_CG_STEPS
    )
    return jnp.where(jnp.isfinite(solved), solved, 0)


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
