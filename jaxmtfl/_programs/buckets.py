"""Round sizes, so that nearby shapes share a program."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmtfl._programs.host import namespace


def bucket(size: int, smallest: int = 8, per_doubling: int = 2) -> int:
    """The first of 8, 12, 16, 24, 32, ... that holds `size`, or of a finer or coarser series."""
    size = max(size, smallest)
    step = max((1 << (size - 1).bit_length()) // (2 * per_doubling), 1)
    return step * math.ceil(size / step)


def padded(array: Any, shape: Sequence[int], fill: Any = 0) -> Any:
    """`array` in the leading corner of an array of this shape."""
    if array.shape == tuple(shape):
        return array
    xp = namespace(array)
    if xp is not np:
        widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
        return xp.pad(array, widths, constant_values=fill)
    larger = np.full(shape, fill, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
