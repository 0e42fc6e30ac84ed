"""Which designs are streamed unless the user says otherwise."""

import math
import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmtfl._backend.dispatch import is_eager
from jaxmtfl._data.genetics.genotypes import Genotypes
from jaxmtfl._data.streamed.matrices import is_sparse

MAX_DENSE_BYTES = 2e9


def is_worth_streaming(arrays: Sequence[Any]) -> bool:
    """Whether they are too large as float64, and at least one is held in a cheaper way."""
    size = sum(8 * math.prod(getattr(array, "shape", ())) for array in arrays)
    return size > MAX_DENSE_BYTES and any(map(_is_compact, arrays)) and is_eager()


def _is_compact(array: Any) -> bool:
    if not isinstance(array, np.ndarray):
        return is_sparse(array) or isinstance(array, Genotypes)
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return array.dtype.kind in "biu" or isinstance(owner, mmap.mmap)
