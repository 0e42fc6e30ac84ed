"""Rows that have given sums of squares and products, so that any solver can read them.

The squared loss sees nothing else of a task. With `X'X = V Λ V'`, such rows are `Λ^(1/2) V'`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._data.container import Bucket, Summary
from jaxmtfl._numerics import divide, epsilon, sqrt

_ROUNDING = 8  # rounding units for each feature, in an eigenvalue over the largest


class Factors(NamedTuple):
    """g matrices with k tasks on each."""

    X: Array  # (g, d, d), with rows of zeros beyond the rank
    y: Array  # (g, k, d), what of y lies in the span of X


class Spectrum(NamedTuple):
    """The eigenvalues of symmetric matrices, with their vectors as columns."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, matrices: Array) -> "Spectrum":
        """LAPACK may loop on what is not finite, so that counts as 0."""
        return cls(*xp.linalg.eigh(xp.where(xp.isfinite(matrices), matrices, 0)))

    @property
    def roots(self) -> Array:
        """Of the eigenvalues, and 0 where only rounding is left, as large as any negative one."""
        values = self.values
        least = values[..., -1:] * _ROUNDING * epsilon(values) * values.shape[-1] ** 0.5
        return xp.sqrt(xp.where(values > xp.maximum(least, -2 * values[..., :1]), values, 0))

    def factors(self, products: Array) -> Factors:
        """Rows with these matrices as `X'X`, and `(g, k, d)` products as `X'y`."""
        roots = self.roots[:, None]
        return Factors((self.vectors * roots).mT, divide(products @ self.vectors, roots))


@jax.custom_jvp
def traced_factors(matrices: Array, products: Array) -> Factors:
    """`Spectrum.factors`, with derivatives that equal or zero eigenvalues do not spoil."""
    return Spectrum.of(matrices).factors(products)


@traced_factors.defjvp
def _factors_jvp(primals: Any, tangents: Any) -> tuple[Factors, Factors]:
    spectrum = Spectrum.of(primals[0])
    found, roots, vectors = (
        spectrum.factors(primals[1]),
        spectrum.roots[..., None],
        spectrum.vectors,
    )
    # Any change of the rows will do that changes their sums rightly. This is that of the symmetric
    # square root, seen from the eigenvectors.
    change = vectors.mT @ tangents[0] @ vectors * divide(1, roots + roots.mT)
    change = (change + change.mT) / 2
    y = (tangents[1] @ vectors - found.y @ change) * divide(1, roots.mT)
    return found, Factors(change @ vectors.mT, y)


def as_bucket(factors: Factors, squares: Array, base: Array, n: Array, summary: Summary) -> Bucket:
    """Centred rows whose mean squares and products, over `base` samples, are those of `factors`.

    `squares` is the mean square of each y. Any further samples, up to `n`, are a row of zeros.
    These three are `(g, k)`.
    """
    X, y = factors
    left = squares - xp.square(y).sum(axis=-1)
    left = xp.where(left > epsilon(left) ** 0.75 * squares, left, 0)[..., None]
    # Three more rows: what X leaves of y, one that centring takes up, and the zeros.
    X = xp.pad(X, [(0, 0), (0, 3), (0, 0)])
    y = xp.concatenate([y, sqrt(left), 0 * left, 0 * left], axis=-1)
    is_spare = np.arange(X.shape[1])[None] == X.shape[1] - 2
    used = ((X != 0).any(axis=-1) | (y != 0).any(axis=1) | is_spare).astype(X.dtype)
    n_used = used.sum(axis=-1, keepdims=True)
    # The spare row is 0, so this reflection of it onto a constant vector centres every column.
    normal = (is_spare.astype(X.dtype) - used / xp.sqrt(n_used))[:, None]
    turn = divide(normal, normal[..., -2:-1])

    def centred(rows: Array) -> Array:
        return (rows - (rows @ normal.mT) * turn) * xp.sqrt(n_used)[:, None]

    weight = (used / n_used)[:, None, :-1] * base[..., None]
    weight = xp.concatenate([weight, (n - base)[..., None]], axis=-1)
    return Bucket(centred(X.mT).mT, centred(y), weight, summary=summary)
