"""What must survive rounding to float32: the spread of far columns, and the order of times."""

from typing import Any

import jax
import numpy as np

from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._data.input_arrays import Designs

_FAR_FROM_ZERO = 100  # a column this many ranges from 0 loses two digits when it is rounded


def near_zero(parts: list[Designs], dtype: np.dtype) -> tuple[list[Designs], Any]:
    """The parts less their origins, and those for all columns, or `None` if all are 0."""
    moved, origins = zip(*(_take_out_origins(part.arrays, dtype) for part in parts), strict=True)
    if all(origin is None for origin in origins):
        return parts, None
    pairs = zip(parts, origins, strict=True)
    whole = [np.zeros((len(p.sizes), p.n_features), dtype) if o is None else o for p, o in pairs]
    return [p._replace(arrays=own) for p, own in zip(parts, moved, strict=True)], np.hstack(whole)


def _take_out_origins(designs: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Move columns that are far from 0 towards it, before rounding destroys their spread."""
    arrays = jax.tree.leaves(designs)
    on_host = all(isinstance(array, np.ndarray) for array in arrays)
    if not on_host or all(np.can_cast(array.dtype, dtype) for array in arrays):
        return designs, None
    low = np.array([design.min(axis=0) for design in designs], float)
    high = np.array([design.max(axis=0) for design in designs], float)
    with np.errstate(all="ignore"):
        far = (np.abs(low) > _FAR_FROM_ZERO * (high - low)) & (high > low)
        origins = np.where(far, low, 0).astype(dtype)
    if not far.any() or not np.isfinite(origins).all():
        return designs, None
    moved = [design - origin.astype(float) for design, origin in zip(designs, origins, strict=True)]
    return (moved if isinstance(designs, list) else np.stack(moved)), origins


def keeping_order(times: Any, dtype: np.dtype) -> Any:
    """An array or a list of them. Times that `dtype` would merge become its adjacent numbers."""
    parts = times if isinstance(times, list) else [times]
    if is_traced(parts):
        return times
    distinct = np.unique(np.concatenate(parts, axis=None))
    distinct = distinct[np.isfinite(distinct)]
    with np.errstate(over="ignore"):
        if len(np.unique(distinct.astype(dtype))) == len(distinct):
            return times
    sizes, limits = np.unique(np.abs(distinct)), np.finfo(dtype)
    # Read as integers, positive floats keep their order, and adjacent ones differ by 1.
    bits = sizes.clip(limits.tiny, limits.max / 2**20).astype(dtype).view(f"i{dtype.itemsize}")
    steps = np.arange(len(bits), dtype=bits.dtype)
    apart = (np.maximum.accumulate(bits - steps) + steps).view(dtype)

    def moved(own: np.ndarray) -> np.ndarray:
        places = np.searchsorted(sizes[:-1], np.abs(own))
        return np.where(np.isfinite(own), np.sign(own) * apart[places], own)

    return list(map(moved, times)) if isinstance(times, list) else moved(times)


def are_crowded(times: np.ndarray) -> bool:
    """Whether `keeping_order` may have moved these times by a visible share of their range."""
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    return bool(gaps[gaps <= np.spacing(distinct[:-1])].sum() > gaps.sum() / 100)
