"""Round sizes, so that nearby shapes share a program."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmtfl._programs.host import is_on_host

_ALIGNMENT = 64  # bytes


def bucket(size: int, smallest: int = 8, per_doubling: int = 2) -> int:
    """The first of 8, 12, 16, 24, 32, ... that holds `size`, or of a finer or coarser series."""
    size = max(size, smallest)
    step = max((1 << (size - 1).bit_length()) // (2 * per_doubling), 1)
    return step * math.ceil(size / step)


def padded(array: Any, shape: Sequence[int], fill: Any = 0) -> Any:
    """`array` in the leading corner of an array of this shape."""
    if array.shape == tuple(shape):
        return array
    if not isinstance(array, np.ndarray) and not is_on_host(array):
        widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
        return jnp.pad(array, widths, constant_values=fill)
    larger = aligned(shape, array.dtype)
    larger[...] = fill
    larger[tuple(map(slice, array.shape))] = array
    return larger


def aligned(shape: Sequence[int], dtype: np.dtype) -> Any:
    """An empty array that XLA can read where it lies."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
