"""Each task's Hessian G = R R' on k columns and n samples, and the inverse of G plus a diagonal B.

The inverse is kept as a k × k matrix, unless k is well above n. Then it takes Woodbury's form

    B⁻¹ - Z'Z,   where   Z = L⁻¹ R'B⁻¹   and   L L' = I + R'B⁻¹R.

Both classes hold a block of t tasks. Their first axis is t, or 1 if the tasks share a Hessian.
"""

from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.linalg import gram, inverted, matvecs, rmatvecs, whitened


class Inverses(NamedTuple):
    """Each `(G + B)⁻¹`."""

    matrix: Array  # the inverse, or Z
    diagonal: Array  # B
    is_woodbury: bool

    def times(self, vectors: Array) -> Array:
        """Each task's inverse times its row of `(t, k)` vectors."""
        if not self.is_woodbury:
            return rmatvecs(self.matrix, vectors)
        return vectors / self.diagonal - rmatvecs(self.matrix, matvecs(self.matrix, vectors))

    @property
    def reduction(self) -> Array:
        """The diagonal of `B⁻¹ - (G + B)⁻¹`."""
        if self.is_woodbury:
            return xp.vecdot(self.matrix.mT, self.matrix.mT)
        return 1 / self.diagonal - self.matrix.diagonal(0, 1, 2)

    def coupling(self, left: Array, right: Array) -> Array:
        """`Σ_t diag(left_t) (B⁻¹ - (G_t + B)⁻¹) diag(right_t)`, for `(t, k)` vectors."""
        matrix, is_shared = self.matrix, len(self.matrix) < len(left)
        if not self.is_woodbury:
            own = xp.diag((left * right / self.diagonal).sum(axis=0))
            if is_shared:
                return own - matrix[0] * (left.T @ right)
            return own - xp.einsum("tij,ti,tj->ij", matrix, left, right)
        if is_shared:
            return gram(matrix[0].T) * (left.T @ right)
        first = (matrix * left[:, None]).reshape(-1, left.shape[1]).T
        return (
            gram(first)
            if left is right
            else first @ (matrix * right[:, None]).reshape(first.T.shape)
        )


class Hessians(NamedTuple):
    """Each G, as itself or as R."""

    matrix: Array
    is_root: bool

    @property
    def diagonal(self) -> Array:
        """That of G."""
        matrix = self.matrix
        return xp.vecdot(matrix, matrix) if self.is_root else matrix.diagonal(0, 1, 2)

    def times(self, vectors: Array) -> Array:
        """Each task's G times its row of `(t, k)` vectors."""
        product = rmatvecs(self.matrix, vectors)
        return matvecs(self.matrix, product) if self.is_root else product

    def inverses(self, diagonal: Array) -> Inverses:
        """With this B. They are NaN if rounding has left a sum indefinite."""
        if not self.is_root:
            return Inverses(inverted(self.matrix, diagonal), diagonal, is_woodbury=False)
        scale = diagonal[:, None] ** -0.5
        rows = self.matrix.mT * scale
        root = whitened(gram(rows), xp.ones_like(rows[..., 0]), rows * scale)
        return Inverses(root, diagonal, is_woodbury=True)
