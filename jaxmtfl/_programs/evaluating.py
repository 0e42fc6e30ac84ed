"""One code for concrete and traced arrays, which compiles nothing for the concrete."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxmtfl._programs.host import is_on_host, to_device, to_host

T = TypeVar("T")


def evaluate(function: Callable[..., T], *values: Any) -> T:
    """`function(*values)` as JAX arrays. It is given NumPy arrays if all are on the host."""
    if not is_on_host(values):
        return function(*values)
    with np.errstate(all="ignore"):  # JAX does not warn of these either
        return to_device(function(*to_host(values)))
