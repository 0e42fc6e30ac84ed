"""The paper's synthetic problem."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmtfl._arguments import as_key, nonnegative, one_of, whole_number
from jaxmtfl._backend.dispatch import program
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.make_tasks import make_tasks
from jaxmtfl._docstrings import documented, with_documented_fields


@with_documented_fields
class Synthetic(NamedTuple):
    """A drawn problem."""

    tasks: Tasks
    """The data."""
    weights: Array
    """`(d, m)` the true weights."""


@documented()
def synthetic(
    key: Array | int,
    n_tasks: int = 20,
    n_samples: int = 30,
    n_features: int = 200,
    noise: ArrayLike = 0.005,
    *,
    columns: Literal["unit", "normal"] = "unit",
    shared_design: bool = False,
    correlation: ArrayLike = 0.0,
    zero_rows: float = 0.9,
    zero_entries: float = 0.8,
    dtype: DTypeLike = float,
) -> Synthetic:
    """Draw the paper's problem; the defaults are its first setting. Pure in `key`.

    Args:
        key: A JAX key, or a seed.
        n_tasks: m, the number of tasks.
        n_samples: n, the number of rows of each task.
        n_features: d, the number of features.
        noise: The standard deviation of the Gaussian noise on y.
        columns: `"normal"` leaves the entries of X standard normal; `"unit"` then scales each
            column to length 1.
        shared_design: Draw one X for all tasks.
        correlation: Features j and k have the correlation `correlation ** abs(j - k)`.
        zero_rows: The share of the rows of W, uniform on [-10, 10], that is set to 0.
        zero_entries: The share of the remaining entries that is set to 0. Counts are exact.
        dtype: By default float64 if JAX allows it, else float32.

    Returns:
        The tasks, with `y_i = X_i w_i + noise`, and the true `(d, m)` weights.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, truth = mtfl.datasets.synthetic(0)
        >>> tasks.X.shape, truth.shape
        ((20, 30, 200), (200, 20))
    """
    shape = (
        whole_number("n_tasks", n_tasks),
        whole_number("n_samples", n_samples),
        whole_number("n_features", n_features),
    )
    one_of("columns", columns, ("unit", "normal"))
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    shares = {"zero_rows": zero_rows, "zero_entries": zero_entries, "correlation": correlation}
    for name, share in shares.items():
        if isinstance(share, int | float) and not 0 <= share <= 1:
            raise ValueError(f"{name} must be from 0 to 1, not {share}.")
    n_rows = n_features - round(zero_rows * n_features)
    n_entries = n_rows * n_tasks - round(zero_entries * n_rows * n_tasks)
    independent = isinstance(correlation, int | float) and correlation == 0
    return _draw(
        as_key(key),
        nonnegative("noise", noise, dtype),
        None if independent else nonnegative("correlation", correlation, dtype),
        shape,
        (n_rows, n_entries),
        columns == "unit",
        shared_design,
    )


@partial(program, static=("shape", "n_nonzero", "unit_columns", "shared_design"))
def _draw(
    key: Array,
    noise: Array,
    correlation: Array | None,
    shape: tuple[int, int, int],
    n_nonzero: tuple[int, int],
    unit_columns: bool,
    shared_design: bool,
) -> Synthetic:
    (m, n, d), (n_rows, n_entries), dtype = shape, n_nonzero, noise.dtype
    for_X, for_values, for_rows, for_entries, for_noise = jax.random.split(key, 5)
    X = jax.random.normal(for_X, (n, d) if shared_design else (m, n, d), dtype)
    if correlation is not None:
        X = _correlate(X, correlation)
    if unit_columns:
        X /= jnp.linalg.norm(X, axis=-2, keepdims=True)

    values = jax.random.uniform(for_values, (n_rows, m), dtype, -10, 10)
    kept = jax.random.permutation(for_entries, n_rows * m).reshape(n_rows, m) < n_entries
    rows = jax.random.permutation(for_rows, d)[:n_rows]
    weights = jnp.zeros((d, m), dtype).at[rows].set(jnp.where(kept, values, 0))

    y = X @ weights if shared_design else jnp.einsum("mnd,dm->mn", X, weights)
    return Synthetic(
        make_tasks(X, y + noise * jax.random.normal(for_noise, y.shape, dtype)), weights
    )


def _correlate(X: Array, correlation: Array) -> Array:
    """Turn independent columns into a first-order autoregression of unit variance."""

    def mix(previous: Array, fresh: Array) -> tuple[Array, Array]:
        return correlation * previous + jnp.sqrt(1 - correlation**2) * fresh, previous

    columns = jnp.moveaxis(X, -1, 0)
    _, mixed = jax.lax.scan(mix, columns[0], jnp.roll(columns, -1, axis=0))
    return jnp.moveaxis(mixed, 0, -1)
