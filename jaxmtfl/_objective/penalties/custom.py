"""A user's penalty."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._objective.penalties.base import Penalty


@register_by_class
@dataclass(frozen=True, kw_only=True)
class CustomPenalty(Penalty):
    """A penalty given by its proximal map on the `(d, m)` matrix."""

    function: Partial
    spared: Array  # (q, 0): the covariates, which follow the features

    scope = "matrix"
    is_built_in = False

    def prox(self, part: Array, threshold: Array) -> Array:
        features, covariates = jnp.split(part, [part.shape[1] - len(self.spared)], axis=1)
        return jnp.hstack([self.function(features.T, threshold[0, 0]).T, covariates])

    def dual_norms(self, gradient: Array) -> Array:
        """The least threshold, of a fine grid, beyond which the prox all but stands still."""
        gradient = gradient[:, : gradient.shape[1] - len(self.spared)]
        size = jnp.abs(gradient).max()
        thresholds = size * np.geomspace(1e6, 1e-6, 241, dtype=size.dtype)
        limit = self.function(gradient.T, thresholds[0])
        gaps = jax.lax.map(
            lambda t: jnp.abs(self.function(gradient.T, t) - limit).max(), thresholds
        )
        return jnp.where(gaps <= 1e-4 * size, thresholds, thresholds[0]).min(keepdims=True)
