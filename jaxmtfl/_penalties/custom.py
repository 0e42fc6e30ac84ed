"""A user's penalty."""

from dataclasses import dataclass

from jax import Array
from jax.tree_util import Partial

from jaxmtfl._backend.pytrees import register_by_class
from jaxmtfl._penalties.base import Penalty


@register_by_class
@dataclass(frozen=True, kw_only=True)
class CustomPenalty(Penalty):
    """A penalty given by its proximal map on the `(d, m)` matrix."""

    function: Partial

    scope = "matrix"
    is_built_in = False

    def prox(self, part: Array, threshold: Array) -> Array:
        return self.function(part.T, threshold[0, 0]).T
