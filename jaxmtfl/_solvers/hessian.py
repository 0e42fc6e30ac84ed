"""The Hessian on a working set, and its linear systems on an active set within that.

Only this file's work depends on the size of the working set, so only it is traced for each size.
"""

import functools
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend import linalg
from jaxmtfl._backend.arrays import on_host, padded, widened, xp
from jaxmtfl._backend.batching import each
from jaxmtfl._backend.loops import Size
from jaxmtfl._designs.base import Design
from jaxmtfl._numerics import combine, epsilon, times
from jaxmtfl._solvers import select


def least_pivot(damping: Array) -> Array:
    """The squared pivot below which columns count as dependent."""
    return xp.maximum(epsilon(damping) ** 0.5, 8 * damping)


class GramHessian:
    """`matrix + diag(ridge)`, for members as in `batching`."""

    def __init__(self, matrix: Array, ridge: Array, size: Size) -> None:
        self.matrix, self.ridge, self.size = matrix, ridge, size
        self.is_exact: Any = True  # else pivots are only bounds, and say nothing of dependence
        self._factors: dict[int, Any] = {}

    def matvec(self, vector: Array) -> Array:
        """The product with a vector."""

        def of_size(k: int) -> Array:
            return padded(self._matvec(vector[..., :k]), vector.shape[-1:])

        return self.size.apply(of_size) + self.ridge * vector

    def solve(self, active: Array, damping: Array, right: Array) -> tuple[Array, Array]:
        """The damped system on the active set, and its least squared pivot, or NaN if it failed.

        `right` is 0 off the active set, and so is the solution.
        """

        def of_size(k: int) -> tuple[Array, Array]:
            solution, pivot = self._solve(active[..., :k], damping, right[..., :k])
            return padded(solution, right.shape[-1:]), pivot

        return self.size.apply(of_size)

    def _matvec(self, vector: Array) -> Array:
        k = vector.shape[-1]
        return times(self.matrix[..., :k, :k], vector)

    def _solve(self, active: Array, damping: Array, right: Array) -> tuple[Array, Array]:
        k = right.shape[-1]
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
    """`Z diag(curvature) Z' + diag(ridge)`, where Z's rows are some tasks' `chosen` unit columns.

    Many more columns than rows get no Gram matrix: their systems are solved in the n × n form.
    """

    def __init__(
        self,
        design: Design,
        tasks: Any,
        chosen: Any,
        curvature: Array | None,
        ridge: Array,
        size: Size,
    ) -> None:
        keep: Any = functools.cache if on_host() else lambda f: f  # a traced branch gathers anew
        roots = None if curvature is None else xp.sqrt(curvature)[..., None, :]

        @keep
        def columns(k: int) -> Array:
            return widened(design.columns(tasks, None if chosen is None else chosen[..., :k]))

        self._columns, self._rows = (
            columns,
            keep(lambda k: columns(k) if roots is None else columns(k) * roots),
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

    def _solve(self, active: Array, damping: Array, right: Array) -> tuple[Array, Array]:
        if (k := right.shape[-1]) <= self._limit:
            return super()._solve(active, damping, right)
        # Woodbury's identity cancels digits, so columns without a ridge need more damping.
        ridge, damping = self.ridge[..., :k], damping[..., None]
        diagonal = xp.where(ridge > 0, ridge + damping, damping ** (1 / 3))
        inputs = self._rows(k), xp.where(active, diagonal**-0.5, 0), right
        return each(_woodbury, *inputs) if on_host() else _woodbury(*inputs)


def _woodbury(rows: Array, scale: Array, right: Array) -> tuple[Array, Array]:
    """Solve `(R R' + diag(scale)⁻²) x = right`, and bound its squared pivots from below."""
    rows, right = rows * scale[:, None], scale * right
    kernel = linalg.gram(rows.T) + xp.eye(rows.shape[1], dtype=rows.dtype)
    taken = rows @ linalg.cho_solve(linalg.cholesky(kernel), right @ rows)
    return scale * (right - taken), scale.max() ** -2 + 0 * taken.sum()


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
