"""Groups of features, and sums over them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import along, constant, put_along, segment_totals, xp
from jaxmtfl._numerics import divide, sqrt


class FeatureGroups(NamedTuple):
    """A partition of the last axis. A number for each group comes back on each of its entries."""

    leaders: Array  # (..., k), for each entry the place of one that stands for its group

    @property
    def sizes(self) -> Array:
        """The number of entries in each one's group, as floats."""
        return self.sums(xp.ones(self.leaders.shape, np.float32))

    @property
    def is_leader(self) -> Array:
        """True for one entry of each group."""
        places = xp.arange(self.leaders.shape[-1], dtype="int32")
        return self.leaders == xp.broadcast_to(places, self.leaders.shape)

    def sums(self, values: Array) -> Array:
        """Over each group."""
        return segment_totals(values, self.leaders)

    def any(self, mask: Array) -> Array:
        """Whether it holds anywhere in each group."""
        return self.sums(mask.astype(np.float32)) > 0

    def norms(self, values: Array) -> Array:
        """Each group's ℓ2 norm."""
        if values.dtype == np.float64:  # its range has room for the squares
            return sqrt(self.sums(xp.square(values)))
        size = constant(self.sums(xp.abs(values)))
        return size * sqrt(self.sums(xp.square(divide(values, size))))

    def restricted(self, chosen: Array) -> "FeatureGroups":
        """The groups among some of the entries."""
        leaders = along(self.leaders, chosen)
        places = xp.broadcast_to(xp.arange(chosen.shape[-1], dtype="int32"), leaders.shape)
        return FeatureGroups(
            along(put_along(xp.zeros_like(self.leaders), leaders, places), leaders)
        )
