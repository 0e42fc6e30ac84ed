"""Stored float64 is never narrowed in silence."""

from typing import Any

import jax
import numpy as np

from jaxmtfl._results.failures import warn
from jaxmtfl._results.labelled import Labelled

_MARK = "_was_float64"


def warn_of_narrowing(source: str) -> None:
    """Say that `source` lost digits as it was loaded."""
    warn(
        f"{source} holds float64, which was loaded as float32. To keep the precision, call "
        "jax.config.update('jax_enable_x64', True) before loading it."
    )


class WarnsIfNarrowed(Labelled):
    """For dataclasses of JAX arrays, which unpickle as float32 where 64-bit types are off."""

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        leaves = jax.tree.leaves(list(state.values()))
        is_wide = any(isinstance(leaf, jax.Array) and leaf.dtype == np.float64 for leaf in leaves)
        return {**state, _MARK: is_wide}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        is_wide = vars(self).pop(_MARK) if _MARK in state else _solved_beyond_float32(state)
        if is_wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            warn_of_narrowing(f"This pickled {type(self).__name__}")


def _solved_beyond_float32(state: dict[str, Any]) -> bool:
    """Pickles of 0.1.0 have no mark, but no float32 fit ends on so small a violation."""
    optimality = state.get("optimality")
    if not isinstance(optimality, jax.Array):
        return False
    return bool(0 < np.asarray(optimality).max() <= 1e-9)
