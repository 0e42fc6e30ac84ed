"""Threshold rules in the form that the stages call."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmtfl import thresholds
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.compiling import kernel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BuiltInRule:
    """A fixed θ or the first jump. The choice is data, so that one program serves every model."""

    value: Any  # θ, or the multiple of τ
    adapts: Any = np.False_
    printed: Any = np.False_
    real: Array | None = None  # (d,), the rows that are not padding

    def __call__(self, row_norms: Array, n_samples: Array) -> Array:
        """θ."""
        if self.real is not None:  # a copy of a real norm opens no gap
            row_norms = xp.where(self.real, row_norms, row_norms[0])
        count = xp.where(self.printed, n_samples.sum(), n_samples.mean())
        return xp.where(self.adapts, thresholds.jump(row_norms, count, self.value), self.value)

    def among(self, real: Array) -> "BuiltInRule":
        """The rule for padded norms."""
        return replace(self, real=real)


def compiled(rule: Partial) -> Partial:
    """A user's rule. It is written for JAX, so the host runs it as a kernel."""
    return Partial(_apply, rule)


@kernel
def _apply(rule: Partial, row_norms: Array, n_samples: Array) -> Array:
    return rule(row_norms, n_samples)
