"""Guesses along a path, from the line through its last two solutions."""

from typing import Any

import numpy as np

from jaxmtfl._numerics import divide


def reaches(lams: Any) -> Any:
    """Each step between falling `lams` over the one before, at most 1; 0 where there is none."""
    steps = np.diff(lams, prepend=lams[0])
    before: Any = np.insert(steps[:-1], 0, 0)
    return np.minimum(divide(steps, before), 1)


def extended(before: Any, last: Any, reach: Any) -> Any:
    """The values further along their line."""
    return last + reach * (last - before)
