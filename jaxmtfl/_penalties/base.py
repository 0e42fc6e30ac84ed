"""What a solver may ask of a penalty, which acts on one additive part of the `(m, d)` weights."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from jax import Array


class Jacobian(NamedTuple):
    """That of a prox: a diagonal, plus the outer square of a vector for each feature or task."""

    diagonal: Array
    by_feature: Array | None = None
    by_task: Array | None = None


@dataclass(frozen=True)
class Penalty:
    """`lam` times a norm of a part, plus `ridge` times its squared length.

    The scope says what the norm's blocks are: `"rows"` of W, each with its own penalty weight; the
    whole `"matrix"`; or a single vector `"common"` to all tasks.
    """

    lam: Array
    ridge: Array | None = None

    scope: ClassVar[Literal["rows", "matrix", "common"]] = "rows"
    is_built_in: ClassVar[bool] = True  # else only `prox` is known, and only JAX can run it
    row_norm: ClassVar[str] = "l1"  # what a fit's history reports

    def prox(self, part: Array, threshold: Array) -> Array:
        """The proximal map of the norm, with `(1, d)` thresholds."""
        raise NotImplementedError

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        """The derivative of `prox`."""
        raise NotImplementedError

    def dual_norms(self, gradient: Array) -> Array:
        """For each block, the least penalty weight that holds it at 0."""
        raise NotImplementedError
