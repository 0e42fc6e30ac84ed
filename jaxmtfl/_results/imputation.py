"""What stands in for the missing entries of X."""

from dataclasses import dataclass
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Filling:
    """The value that marks a gap, and what the training rows put there. `predict` does the same."""

    code: Any  # a number, or NaN
    means: Any  # (m, d), or (1, d) for a shared design
