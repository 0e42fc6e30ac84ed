"""The argument `grid`: some values for each of a model's parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmtfl._arguments import unmasked
from jaxmtfl._backend.dispatch import is_traced


def read_grid(grid: Mapping[str, Iterable[float]]) -> dict[str, np.ndarray]:
    """Each parameter's values as a vector."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("grid must map parameter names to values, like {'lam': [0.1, 0.01]}.")
    axes = {name: _as_vector(values) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "fiu":
            raise ValueError(f"grid[{name!r}] must be a flat, non-empty list of numbers.")
    return axes


def _as_vector(values: Any) -> Any:
    library: Any = jnp if is_traced(values) else np
    return library.atleast_1d(library.asarray(unmasked(values, np.nan)))
