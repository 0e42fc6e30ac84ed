"""The Hessian on a working set, and its linear systems on an active set within that.

Only this file's work depends on the size of the working set, so only it is traced for each size.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend import linalg
from jaxmtfl._backend.arrays import padded, widened, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import on_host
from jaxmtfl._backend.loops import Size
from jaxmtfl._designs.base import Design
from jaxmtfl._numerics import combine, divide, epsilon, outer, times
from jaxmtfl._penalties.groups import FeatureGroups
from jaxmtfl._solvers import select


def least_pivot(damping: Array) -> Array:
    """The squared pivot below which columns count as dependent."""
    return xp.maximum(epsilon(damping) ** 0.5, 8 * damping)


class GroupCurvature(NamedTuple):
    """A group norm's Hessian: `I - unit unit'` in each group, between roots of `across`."""

    across: Array
    unit: Array
    groups: FeatureGroups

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

    def __init__(self, matrix: Array, ridge: Array, size: Size) -> None:
        self.matrix, self.ridge, self.size = matrix, ridge, size
        self.is_exact: Any = True  # else pivots are only bounds, and say nothing of dependence
        self._factors: dict[int, Any] = {}

    def matvec(self, vector: Array) -> Array:
        """The product with a vector."""

        def of_size(k: int) -> Array:
            return padded(self._matvec(vector[..., :k]), vector.shape[-1:])

        return self.size.apply(of_size) + self.ridge * vector

    def solve(
        self, active: Array, damping: Array, right: Array, added: GroupCurvature | None = None
    ) -> tuple[Array, Array]:
        """The damped system on the active set, and its least squared pivot, or NaN if it failed.

        `right` is 0 off the active set, and so is the solution.
        """

        def of_size(k: int) -> tuple[Array, Array]:
            own = jax.tree.map(lambda values: values[..., :k], added)
            solution, pivot = self._solve(active[..., :k], damping, right[..., :k], own)
            return padded(solution, right.shape[-1:]), pivot

        return self.size.apply(of_size)

    def _matvec(self, vector: Array) -> Array:
        k = vector.shape[-1]
        return times(self.matrix[..., :k, :k], vector)

    def _solve(
        self, active: Array, damping: Array, right: Array, added: Any
    ) -> tuple[Array, Array]:
        k = right.shape[-1]
        if added is not None:
            matrix, ridge = self.matrix[..., :k, :k], self.ridge[..., :k]
            across = added.across * (1 + 16 * epsilon(ridge))  # above the rounding of its own terms
            whole = GramHessian(matrix - added.matrix(), ridge + across, self.size)
            return whole._solve(active, damping, right, None)
        diagonal = self.ridge[..., :k] + damping[..., None]
        if select.solves_exact_size(k):
            solution, pivot = right.copy(), np.ones(len(right))
            least = least_pivot(damping)
            for member in np.flatnonzero(right.any(axis=1)).tolist():
                own = active[member], diagonal[member], least[member], solution[member]
                pivot[member] = self._solve_exact_size(member, *own)
            return solution, pivot  # type: ignore[return-value]
        system = xp.where(active[..., None] & active[..., None, :], self.matrix[..., :k, :k], 0)
        identity = np.eye(k, dtype=bool).reshape((1,) * (right.ndim - 1) + (k, k))
        system += xp.where(identity, xp.where(active, diagonal, 1)[..., None], 0)
        return linalg.solve_definite(system, right)

    def _solve_exact_size(
        self, member: int, active: Any, diagonal: Any, least: Any, right: Any
    ) -> Any:
        """Write the solution over `right`, and give the pivot."""
        matrix, (index,) = self.matrix[member], active.nonzero()
        if select.reuses_factor(len(active), len(index)):
            if member not in self._factors:
                self._factors[member] = _factorise(matrix.copy(), diagonal)
            lower, pivot = self._factors[member]
            if pivot >= least:
                right[:] = _solve_holding(lower, (~active).nonzero()[0], right)
                return pivot
        lower, pivot = _factorise(matrix.take(index, 0).take(index, 1), diagonal[index])
        right[index] = linalg.scipy_linalg().lapack.dpotrs(lower, right[index], True)[0]
        return pivot


class DesignHessian(GramHessian):
    """`R R' + diag(ridge)`, where R is the `root` of some tasks' `chosen` unit columns Z.

    Many more columns than rows get no Gram matrix: their systems are solved in the n × n form.
    """

    def __init__(
        self,
        design: Design,
        tasks: Any,
        chosen: Any,
        root: Callable[[Array], Array] | None,
        ridge: Array,
        size: Size,
    ) -> None:
        keep: Any = functools.cache if on_host() else lambda f: f  # a traced branch gathers anew

        @keep
        def columns(k: int) -> Array:
            return widened(design.columns(tasks, None if chosen is None else chosen[..., :k]))

        self._columns, self._rows = (
            columns,
            keep(lambda k: columns(k) if root is None else root(columns(k))),
        )
        self._limit = select.gram_limit(design.root.shape[1])
        side = max((k for k in size.options if k <= self._limit), default=0)

        def gram(k: int) -> Array:
            if k > self._limit:
                return xp.zeros((side, side), ridge.dtype)
            return padded(linalg.gram(self._rows(k)), (side, side))

        super().__init__(
            size.apply(gram) if design.gram is None else design.gram[tasks], ridge, size
        )
        self.is_exact = size.most <= self._limit or size.value <= self._limit

    def predict(self, points: Array) -> Array:
        """`(..., p, n)` the products of `(..., p, k)` points with Z."""
        return self.size.apply(lambda k: points[..., :k] @ self._columns(k))

    def _matvec(self, vector: Array) -> Array:
        if (k := vector.shape[-1]) <= self._limit:
            return super()._matvec(vector)
        rows = self._rows(k)
        return times(rows, combine(vector, rows))

    def _solve(
        self, active: Array, damping: Array, right: Array, added: Any
    ) -> tuple[Array, Array]:
        if (k := right.shape[-1]) <= self._limit:
            return super()._solve(active, damping, right, added)
        # Woodbury's identity cancels digits, so columns without a ridge need more damping.
        ridge, damping = self.ridge[..., :k], damping[..., None]
        diagonal = xp.where(ridge > 0, ridge + damping, damping ** (1 / 3))
        inputs = self._rows(k), active, diagonal, right, added
        return each(_woodbury, *inputs) if on_host() else _woodbury(*inputs)


def _woodbury(
    rows: Array, active: Array, diagonal: Array, right: Array, added: GroupCurvature | None
) -> tuple[Array, Array]:
    """Solve `(R R' + diag(diagonal) + added) x = right`, with a floor for its squared pivots."""
    scale = xp.where(active, (diagonal if added is None else diagonal + added.across) ** -0.5, 0)
    mixed = (lambda rows: rows) if added is None else added.inverse_root(scale, diagonal)
    columns, right = mixed(rows.T * scale[None]), mixed((scale * right)[None])[0]
    kernel = linalg.gram(columns) + xp.eye(len(columns), dtype=rows.dtype)
    taken = linalg.cho_solve(linalg.cholesky(kernel), columns @ right) @ columns
    least = xp.where(active, diagonal, xp.inf).min()
    return scale * mixed((right - taken)[None])[0], least + 0 * taken.sum()


def _factorise(matrix: Any, diagonal: Any) -> tuple[Any, Any]:
    matrix.ravel()[:: len(matrix) + 1] += diagonal
    lower, failed = linalg.scipy_linalg().lapack.dpotrf(matrix.T, True, False, True)
    return lower, np.nan if failed else lower.diagonal().min() ** 2


def _solve_holding(lower: Any, held: Any, right: Any) -> Any:
    """Solve with some unknowns held at 0 by multipliers, which costs less if they stand late."""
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
