"""`tasks_from_moments`: rows that have given sums of squares and products.

The squared loss sees nothing else of a task. With `X'X = V Λ V'`, such rows are `Λ^(1/2) V'`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, widened, xp
from jaxmtfl._backend.dispatch import dispatched, is_traced, on_host, to_device, using_numpy
from jaxmtfl._data.container import Bucket, Summary, Tasks
from jaxmtfl._data.input_arrays import floating_dtype, task_title
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.summaries import tables
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import require_memory
from jaxmtfl._numerics import divide, epsilon, sqrt
from jaxmtfl._results.names import Names

_TOLERANCE = 1e-3  # in a correlation, by which rounded sums may contradict each other
_FAULTS = (
    "xtx, xty or yty of {} is not finite, or a sum of squares is negative.",
    "xtx of {} is not symmetric. Give both of its triangles.",
    "xtx of {} is not positive semidefinite, so no rows have these sums. For correlations that "
    "are rounded or from other rows, call tasks_from_scores.",
    "xty of {} explains more than yty holds, so no rows have these sums. Centre X and y, and take "
    "all sums over the same rows. For correlations from other rows, call tasks_from_scores.",
)
_ROUNDING = 8  # rounding units for each feature, in an eigenvalue over the largest


@documented()
def tasks_from_moments(xtx: Any, xty: Any, yty: Any, n: Any) -> Tasks:
    """Tasks for the squared loss, from the sums of each task's centred X and y.

    Their fits are those of the rows with `fit_intercept=True`, but the intercepts are 0. Tables are
    matched by name, in the order of `xtx`. It works under `jit`, `vmap` and `grad`.

    Args:
        xtx: `(d, d)` `X'X` for all tasks, or `(m, d, d)`, or a list or dict with one for each.
        xty: `(d, m)` `X'y`.
        yty: `(m,)` `y'y`.
        n: `(m,)` the numbers of rows, or one for all.

    Returns:
        A `Tasks` without rows, for any model with the squared loss.

    Raises:
        ValueError: If no rows could have these sums. Where they are traced, a fit has
            `Status.INVALID_INPUT` instead.

    Examples:
        >>> from jaxmtfl import lasso
        >>> tasks = tasks_from_moments(10 * np.eye(2), [30.0, 1.0], 100.0, n=10)
        >>> lasso(tasks, 2.0).weights.round(3).tolist()
        [[2.0], [0.0]]
    """
    products, names = tables.read_by_feature("xty", xty)
    n_tasks = products.shape[1]
    matrices, tasks = tables.read_matrices("xtx", xtx, names.tasks, n_tasks)
    tables.require_one_order("xty", xty, "xtx", matrices)
    features = matrices[0].features or names.features
    if features and names.features and len(features) == len(names.features):
        products = products[np.array(tables.require_places(features, names.features, "xty"))]
    grams = [tables.in_order_of(features, len(products), "xtx", matrix) for matrix in matrices]
    squares, counts = (
        tables.read_by_task(*own, tasks, n_tasks) for own in (("yty", yty), ("n", n))
    )
    tables.reject_tasks("n", counts, counts >= 1, tasks, "Give its number of rows.")
    require_memory(48 * len(grams) * len(products) ** 2, "xtx")

    dtype = floating_dtype(grams, products)
    with using_numpy(grams):
        bucket, faults = _from_moments(xp.stack(grams), products, squares, counts, dtype=dtype)
    if not is_traced(faults):
        for fault, task in np.argwhere(np.asarray(faults).reshape(len(_FAULTS), -1)):
            raise ValueError(_FAULTS[fault].format(task_title(tasks, int(task))))
    return as_tasks(bucket, Names(features, tasks))


def as_tasks(bucket: Bucket, names: Names) -> Tasks:
    """The tasks of one bucket, on one design or each on its own."""
    n_designs, n_each, n_rows = bucket.y.shape
    packing = Packing.of("shared" if n_designs == 1 else "stacked", [n_rows] * (n_designs * n_each))
    return Tasks((to_device(bucket),), packing, names)


@partial(dispatched, static=("dtype",))
def _from_moments(grams: Array, products: Array, squares: Array, n: Array, dtype: Any) -> Any:
    """The bucket, and for each of `_FAULTS` the `(g, k)` tasks that have it."""
    given = grams, products.T, squares, n
    grams, *by_task = (widened(v) if on_host() else v.astype(dtype) for v in given)
    products, squares, n = (v.reshape(len(grams), -1, *v.shape[1:]) for v in by_task)
    base = constant(n.min(axis=1, keepdims=True)) + 0 * n
    # As correlations, so that the rank does not depend on the features' units.
    diagonal = grams.diagonal(axis1=1, axis2=2)[:, None]
    length = constant(sqrt(xp.maximum(diagonal, 0)))
    unit, unit_products = divide(grams, length * length.mT), divide(products, length)
    spectrum = Spectrum.of(constant(unit))
    X, y = spectrum.factors(unit_products) if on_host() else traced_factors(unit, unit_products)

    # X'y may exceed what the matrix explains by its rounding, most of all off the matrix's range.
    along = xp.square(constant(unit_products) @ spectrum.vectors)
    explained = divide(along, xp.maximum(spectrum.values, 0)[:, None] + _TOLERANCE**2).sum(axis=-1)
    is_finite = xp.isfinite(grams.sum(axis=(1, 2))[:, None] + products.sum(axis=-1) + squares + n)
    faults = xp.stack(
        xp.broadcast_arrays(
            ~is_finite | (squares < 0) | (diagonal < 0).any(axis=-1) | ~(n >= 1),
            (xp.abs(unit - unit.mT) > _TOLERANCE).any(axis=(1, 2))[:, None],
            spectrum.values[:, :1] < -_TOLERANCE,
            explained > (1 + 10 * _TOLERANCE) * squares,
        )
    )
    per_root = base**-0.5
    means = Factors(X * length * per_root[:, :1, None], y * per_root[..., None])
    bucket = as_bucket(means, squares / base, base, n, Summary())
    weight = xp.where(faults.any(axis=0)[..., None], xp.nan, bucket.weight)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), bucket._replace(weight=weight)), faults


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
