"""A model call that can pass through `jit`, and progress reports from outside it."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmtfl._arguments import as_pytree, unmasked
from jaxmtfl._models.groups_and_bounds import bound_arrays, group_numbers
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.names import Names
from jaxmtfl._tasks.aligning import by_feature

if TYPE_CHECKING:
    from tqdm import tqdm

Model = Callable[..., Fit]

_QUIET_SECONDS = 2
_NO_NAMES = Names()
_READERS: dict[str, Any] = {"feature_groups": group_numbers, "bounds": bound_arrays}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BoundModel:
    """A model with its keyword options. Numbers and arrays are traced; the rest is compiled in."""

    model: Model
    traced: dict[str, Any]
    static: tuple[tuple[str, Any], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, model: Model, options: Mapping[str, Any], names: Names = _NO_NAMES) -> "BoundModel":
        """Sort the options into the two kinds."""
        traced: dict[str, Any] = {}
        static = []
        for name, value in options.items():
            if name == "penalty_factor":  # the names do not reach the traced call
                value = by_feature(name, value, names)
            if name in _READERS and value is not None:
                traced[name] = _READERS[name](value, names)
            elif value is None or isinstance(value, str | int | np.integer | np.bool_):
                static.append((name, value))
            elif callable(value):
                traced[name] = as_pytree(name, value)
            else:
                traced[name] = value if isinstance(value, Fit | jax.Array) else _as_array(value)
        return cls(as_pytree("model", model), traced, tuple(static))

    def __call__(self, *arguments: Any, **options: Any) -> Fit:
        """Call the model; `options` override the bound ones."""
        return self.model(*arguments, **{**self.traced, **dict(self.static), **options})


def progress_bar(total: int | None, label: str, unit: str, show: bool | None) -> "tqdm":
    """A bar on standard error. By default only a long run has one, and only if someone watches."""
    from tqdm import tqdm  # slow to import, and most calls show no bar

    # Unless `disable` is given, tqdm takes it from $TQDM_DISABLE.
    by_default = show is None and _is_watched()
    when: dict[str, Any] = {"delay": _QUIET_SECONDS} if by_default else {"disable": not show}
    return tqdm(total=total, desc=label, unit=unit, leave=False, **when)


def _is_watched() -> bool:
    """Whether standard error is a terminal, or the output of a notebook's cell."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()


def read_grid(grid: Mapping[str, Iterable[float]]) -> dict[str, np.ndarray]:
    """Each parameter's values as a vector."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError("grid must map parameter names to values, like {'lam': [0.1, 0.01]}.")
    axes = {name: np.atleast_1d(unmasked(values, np.nan)) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "fiu":
            raise ValueError(f"grid[{name!r}] must be a flat, non-empty list of numbers.")
    return axes


def _as_array(value: Any) -> Any:
    return value if isinstance(value, float) else np.asarray(unmasked(value, np.nan))
