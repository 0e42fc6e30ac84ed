"""The Hessian on a working set, and its linear systems on an active set within that.

It is `H = R R' + diag(ridge)`, where R has a row for each of the k columns. If k is far above the n
samples, Woodbury's identity takes the place of the k × k factor:

    (D + R R')⁻¹ = D⁻¹ - D⁻¹ R (I + R'D⁻¹R)⁻¹ R'D⁻¹.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend import linalg
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import take
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.linalg import Solver, outer
from jaxmtfl._numerics import combine, divide, epsilon, times
from jaxmtfl._objective.penalties.base import FeatureGroups
from jaxmtfl._objective.penalties.weighted import Polar, WeightedNorm
from jaxmtfl._solvers import select

_MAX_CURVATURE = 1e30


def least_pivot(damping: Array) -> Array:
    """The squared pivot below which columns count as dependent."""
    return xp.maximum(epsilon(damping) ** 0.5, 8 * damping)


class GroupCurvature(NamedTuple):
    """A group norm's Hessian: `I - unit unit'` in each group, between roots of `across`."""

    across: Array
    unit: Array
    groups: FeatureGroups

    @classmethod
    def of(cls, penalty: WeightedNorm, polar: Polar) -> tuple["GroupCurvature", Array]:
        """That at a point, and the length that it takes each group to have."""
        (weight, groups, _), (length, unit, *_) = penalty, polar
        # Across a very short group the curvature would drown the quadratic's in rounding.
        radius = xp.maximum(length, epsilon(length) ** 0.5 * groups.sums(xp.square(weight * unit)))
        across = xp.minimum(divide(xp.square(weight), radius), _MAX_CURVATURE)
        return cls(across, unit, groups), radius

    def matrix(self) -> Array:
        """All of it but the diagonal `across`, with the sign changed."""
        radial, leaders = xp.sqrt(self.across) * self.unit, self.groups.leaders
        return xp.where(leaders[..., None] == leaders[..., None, :], outer(radial, radial), 0)

    def inverse_root(self, scale: Array, diagonal: Array) -> Callable[[Array], Array]:
        """The symmetric M for which `S M M S` inverts this plus a `diagonal`, on an active set.

        S has `scale`: there `(across + diagonal)^(-1/2)`, and 0 elsewhere. For one member.
        """
        radial = scale * xp.sqrt(self.across) * self.unit
        left = xp.square(self.unit) * xp.where(scale > 0, diagonal * xp.square(scale), 1)
        root = xp.sqrt(self.groups.sums(left))  # of 1 - ‖radial‖², without its cancellation
        turn = divide(radial, root * (1 + root))
        return lambda rows: rows + turn[None] * self.groups.sums(radial[None] * rows)


class GramHessian:
    """`matrix + diag(ridge)`, for a batch of tasks."""

    is_exact = True  # else pivots are only bounds, and say nothing of dependence

    def __init__(self, matrix: Array, ridge: Array) -> None:
        self.matrix, self.ridge = matrix, ridge
        self._factors: dict[int, Any] = {}

    def matvec(self, vector: Array) -> Array:
        """The product with a vector."""
        return times(self.matrix, vector) + self.ridge * vector

    def solver(self, active: Array, damping: Array, added: GroupCurvature | None = None) -> Solver:
        """For the damped system on the active set."""
        if added is not None:
            # A slightly larger diagonal keeps the matrix definite in spite of rounding.
            across = added.across * (1 + 16 * epsilon(self.ridge))
            whole = GramHessian(self.matrix - added.matrix(), self.ridge + across)
            return whole.solver(active, damping)
        diagonal, k = self.ridge + damping[..., None], active.shape[-1]
        if select.solves_exact_size(k):
            own = active, diagonal, least_pivot(damping)
            return _member_by_member(lambda i: self._exact_size(i, *(each[i] for each in own)))
        system = xp.where(active[..., None] & active[..., None, :], self.matrix, 0)
        identity = np.eye(k, dtype=bool).reshape((1,) * (active.ndim - 1) + (k, k))
        system += xp.where(identity, xp.where(active, diagonal, 1)[..., None], 0)
        return linalg.definite_solver(system)

    def _exact_size(self, member: int, active: Any, diagonal: Any, least: Any) -> Solver:
        matrix, (index,) = self.matrix[member], active.nonzero()
        if select.reuses_factor(len(active), len(index)):
            if member not in self._factors:
                self._factors[member] = _factorise(matrix.copy(), diagonal)
            lower, pivot = self._factors[member]
            if pivot >= least:
                return lambda right: (_solve_holding(lower, (~active).nonzero()[0], right), pivot)
        lower, pivot = _factorise(matrix.take(index, 0).take(index, 1), diagonal[index])

        def solve(right: Any) -> tuple[Any, Any]:
            solution = np.zeros(len(right))
            solution[index] = linalg.scipy_linalg().lapack.dpotrs(lower, right[index], True)[0]
            return solution, pivot

        return solve


class WideHessian(NamedTuple):
    """`R R' + diag(ridge)` for many more columns than rows, with systems in the n × n form."""

    rows: Array  # (..., k, n), R
    ridge: Array
    is_exact: bool = False

    def matvec(self, vector: Array) -> Array:
        """The product with a vector."""
        return times(self.rows, combine(vector, self.rows)) + self.ridge * vector

    def solver(self, active: Array, damping: Array, added: GroupCurvature | None = None) -> Solver:
        """For the damped system on the active set."""
        # Woodbury's identity cancels digits, so columns without a ridge need more damping.
        damping = damping[..., None]
        diagonal = xp.where(self.ridge > 0, self.ridge + damping, damping ** (1 / 3))
        inputs = self.rows, active, diagonal, added
        if on_host():
            return _member_by_member(lambda member: _woodbury(*take(inputs, member)))
        return _woodbury(*inputs)


Hessian = GramHessian | WideHessian


def hessian_of(rows: Array, ridge: Array) -> Hessian:
    """`R R' + diag(ridge)` for these `(..., k, n)` rows of R, in its cheaper form."""
    if rows.shape[-2] <= select.gram_limit(rows.shape[-1]):
        return GramHessian(linalg.gram(rows), ridge)
    return WideHessian(rows, ridge)


def _member_by_member(solver_of: Callable[[int], Solver]) -> Solver:
    """On the host. Only the members that have something to solve are factorised."""
    solver_of = functools.cache(solver_of)

    def solve(right: Any) -> tuple[Any, Any]:
        solution, pivot = np.zeros_like(right), np.ones(len(right))
        for member in np.flatnonzero(right.any(axis=1)).tolist():
            solution[member], pivot[member] = solver_of(member)(right[member])
        return solution, pivot

    return solve


def _woodbury(rows: Array, active: Array, diagonal: Array, added: GroupCurvature | None) -> Solver:
    """For `R R' + diag(diagonal) + added`, with a floor in place of its least squared pivot."""
    scale = xp.where(active, (diagonal if added is None else diagonal + added.across) ** -0.5, 0)
    mixed = (lambda rows: rows) if added is None else added.inverse_root(scale, diagonal)
    columns, least = mixed(rows.T * scale[None]), xp.where(active, diagonal, xp.inf).min()
    lower = linalg.cholesky(linalg.gram(columns) + xp.eye(len(columns), dtype=rows.dtype))

    def solve(right: Array) -> tuple[Array, Array]:
        right = mixed((scale * right)[None])[0]
        taken = linalg.cho_solve(lower, columns @ right) @ columns
        return scale * mixed((right - taken)[None])[0], least + 0 * taken.sum()

    return solve


def _factorise(matrix: Any, diagonal: Any) -> tuple[Any, Any]:
    matrix.ravel()[:: len(matrix) + 1] += diagonal
    lower, failed = linalg.scipy_linalg().lapack.dpotrf(matrix.T, True, False, True)
    return lower, np.nan if failed else lower.diagonal().min() ** 2


def _solve_holding(lower: Any, held: Any, right: Any) -> Any:
    """Solve with some unknowns held at 0 by Lagrange multipliers. The last ones cost least."""
    blas, lapack = linalg.scipy_linalg().blas, linalg.scipy_linalg().lapack
    half = blas.dtrsv(lower, right, lower=True)
    if len(held):
        first = held[0]
        normals = np.zeros((len(held), len(right) - first))
        normals[np.arange(len(held)), held - first] = 1
        normals = blas.dtrsm(1, lower[first:, first:], normals.T, lower=True, overwrite_b=True)
        half[first:] -= normals @ lapack.dposv(normals.T @ normals, half[first:] @ normals)[1]
    solution = blas.dtrsv(lower, half, lower=True, trans=True)
    solution[held] = 0
    return solution
