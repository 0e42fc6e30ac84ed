"""Each task's Hessian G = R R' on k columns and n samples, and the inverse of G plus a diagonal B.

With Cholesky factors L, that inverse takes the smaller of two forms:

    k × k:   Z'Z,         Z = L⁻¹,          L L' = G + B
    n × n:   B⁻¹ - Z'Z,   Z = L⁻¹ R'B⁻¹,    L L' = I + R'B⁻¹R     (Woodbury's identity)

Both classes hold a block of t tasks. Their first axis is t, or 1 if the tasks share a Hessian.
"""

from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.linalg import gram, matvecs, rmatvecs, whitened


class Inverses(NamedTuple):
    """Each `(G + B)⁻¹`."""

    root: Array  # Z
    diagonal: Array  # B
    is_woodbury: bool

    def times(self, vectors: Array) -> Array:
        """Each task's inverse times its row of `(t, k)` vectors."""
        product = rmatvecs(self.root, matvecs(self.root, vectors))
        return vectors / self.diagonal - product if self.is_woodbury else product

    @property
    def lacking(self) -> Array:
        """The diagonal of `B⁻¹ - (G + B)⁻¹`."""
        squares = xp.vecdot(self.root.mT, self.root.mT)
        return squares if self.is_woodbury else 1 / self.diagonal - squares

    def coupling(self, left: Array, right: Array) -> Array:
        """`Σ_t diag(left_t) (B⁻¹ - (G_t + B)⁻¹) diag(right_t)`, for `(t, k)` vectors."""

        def product(first: Array, second: Array) -> Array:
            return gram(first.T) if first is second else first.T @ second

        if len(self.root) < len(left):
            total = gram(self.root[0].T) * product(left, right)
        else:
            first = (self.root * left[:, None]).reshape(-1, left.shape[1])
            second = first if left is right else (self.root * right[:, None]).reshape(first.shape)
            total = product(first, second)
        if self.is_woodbury:
            return total
        return xp.diag((left * right / self.diagonal).sum(axis=0)) - total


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
            return Inverses(whitened(self.matrix, diagonal), diagonal, False)
        scale = diagonal[:, None] ** -0.5
        rows = self.matrix.mT * scale
        root = whitened(gram(rows), xp.ones_like(rows[..., 0]), rows)
        return Inverses(root * scale, diagonal, True)
