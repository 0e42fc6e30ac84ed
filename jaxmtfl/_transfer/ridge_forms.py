"""Ridge regression for many priors at once, in its dual or its primal form.

The coefficients u of the `(n, r)` columns Φ are normal with the diagonal covariance
`D = Σ_k c_k diag(V_k)`, for each row c of `(g, parts)` multiples. For a Hessian H in the
predictions and a right side b, both forms find `u = (Φ'HΦ + D⁻¹)⁻¹ Φ'b`. The dual one solves
`(I + H K) a = b` for the kernel `K = Φ D Φ'`, and then `u = D Φ'a`. It serves where n ≤ r.

Vectors are `(g, k, length)`: k of them for each prior.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._numerics import sqrt
from jaxmtfl._objective.datafits.base import Curvature


class Dual(NamedTuple):
    """A solution is a."""

    columns: Array
    variances: Array  # V
    multiples: Array
    kernel: Array

    def matrix(self, hessian: Curvature) -> Array:
        """That of the linear system, whose determinant is that of `I + H K`."""
        return _plus_identity(hessian.transposed(hessian.root(self.kernel)).mT)

    def right_side(self, vectors: Array) -> Array:
        """That of the linear system, from b."""
        return vectors

    def fitted(self, solution: Array) -> Array:
        """`Φ u`."""
        return solution @ self.kernel

    def inner(self, first: Array, second: Array) -> Array:
        """`(g, k, k)` the products `u' D⁻¹ u` of two solutions."""
        return self.fitted(first) @ second.mT

    def summed(self, solution: Array) -> Array:
        """`(r,)` the sum over the priors of the u of `(g, length)` solutions."""
        return ((self.multiples.T @ solution) @ self.columns * self.variances).sum(axis=0)


class Primal(NamedTuple):
    """A solution is `u / √D`."""

    columns: Array
    root: Array  # (g, 1, r), √D

    def matrix(self, hessian: Curvature) -> Array:
        """As in `Dual`."""
        rows = hessian.root(self.columns.T[None])
        return _plus_identity(self.root.mT * (rows @ rows.mT) * self.root)

    def right_side(self, vectors: Array) -> Array:
        """As in `Dual`."""
        return vectors @ self.columns * self.root

    def fitted(self, solution: Array) -> Array:
        """As in `Dual`."""
        return (solution * self.root) @ self.columns.T

    def inner(self, first: Array, second: Array) -> Array:
        """As in `Dual`."""
        return first @ second.mT

    def summed(self, solution: Array) -> Array:
        """As in `Dual`."""
        return (solution * self.root[:, 0]).sum(axis=0)


Form = Dual | Primal
Part = tuple[int, Array]  # a V_k: the first column that it covers, and its entries from there


def smaller_form(columns: Array, parts: Sequence[Part], multiples: Array) -> Form:
    """The one whose matrices are smaller, and so no larger than the columns themselves."""
    n_rows, width = columns.shape
    variances = xp.stack([xp.pad(own, (at, width - at - len(own))) for at, own in parts])
    if n_rows > width:
        return Primal(columns, sqrt(multiples @ variances)[:, None])
    blocks = [(columns[:, at : at + len(own)], own[None]) for at, own in parts]
    kernels = xp.stack([((block * own) @ block.T).ravel() for block, own in blocks])
    return Dual(columns, variances, multiples, (multiples @ kernels).reshape(-1, n_rows, n_rows))


def _plus_identity(matrices: Array) -> Array:
    return matrices + xp.eye(matrices.shape[-1], dtype=matrices.dtype)[None]
