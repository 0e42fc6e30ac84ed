"""The penalties as the solvers know them, each on one additive part of the `(m, d)` weights."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxmtfl import penalties
from jaxmtfl._numerics import divide, sqrt
from jaxmtfl._programs.arrays import xp
from jaxmtfl._programs.pytrees import register_by_class


class Jacobian(NamedTuple):
    """That of a prox: a diagonal, plus the outer square of a vector for each feature or task."""

    diagonal: Array
    by_feature: Array | None = None
    by_task: Array | None = None


@dataclass(frozen=True)
class Term:
    """`lam` times a norm of a part, plus `ridge` times its squared length.

    The scope says what the norm acts on: `"rows"` one feature at a time, each with its own
    threshold; the whole `"matrix"`, with one; or a single vector `"common"` to all tasks.
    """

    lam: Array
    ridge: Array | None = None

    scope: ClassVar[Literal["rows", "matrix", "common"]] = "rows"
    splits_by_task: ClassVar[bool] = False
    is_declared: ClassVar[bool] = True  # else only `prox` is known, and only JAX can run it
    row_norm: ClassVar[str] = "l1"  # what a fit's history reports

    def prox(self, part: Array, threshold: Array) -> Array:
        """The proximal map of the norm, with `(1, d)` thresholds."""
        raise NotImplementedError

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        """The derivative of `prox`."""
        raise NotImplementedError

    def dual_norms(self, gradient: Array) -> Array:
        """For each group of weights, the least strength that holds it at 0."""
        raise NotImplementedError


@register_by_class
@dataclass(frozen=True)
class Entries(Term):
    """The sum of the absolute values."""

    splits_by_task = True

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l1(part.T, threshold[0]).T

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        return Jacobian(((xp.abs(part) > threshold) | (threshold == 0)).astype(part.dtype))

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient.T, "max")


@register_by_class
@dataclass(frozen=True)
class RowLengths(Term):
    """The sum over the features of the ℓ2 norm of their weights."""

    row_norm = "l2"

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l21(part.T, threshold[0]).T

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        diagonal, radial = _shortening(part.T, threshold.T)
        return Jacobian(diagonal.T, by_feature=radial.T)

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient.T, "l2")


@register_by_class
@dataclass(frozen=True)
class RowMaxima(Term):
    """The sum over the features of their largest absolute weight."""

    row_norm = "max"

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l1inf(part.T, threshold[0]).T

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        moved = self.prox(part, threshold)
        alive = (moved != 0).any(axis=0, keepdims=True) | (threshold == 0)
        signs = xp.where(alive & (moved != part), xp.sign(part), 0)  # the clipped move as one
        together = divide(signs, sqrt(xp.abs(signs).sum(axis=0, keepdims=True)))
        return Jacobian((alive & (moved == part)).astype(part.dtype), by_feature=together)

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient.T, "l1")


@register_by_class
@dataclass(frozen=True)
class TaskLengths(Term):
    """The sum over the tasks of the ℓ2 norm of their weights."""

    scope = "matrix"

    def prox(self, part: Array, threshold: Array) -> Array:
        return penalties.prox_l21(part, threshold[0, 0])

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        diagonal, radial = _shortening(part, threshold[:, :1])
        return Jacobian(diagonal, by_task=radial)

    def dual_norms(self, gradient: Array) -> Array:
        return penalties.row_norms(gradient, "l2")


@register_by_class
@dataclass(frozen=True)
class Common(Term):
    """`(1, d)` weights that all tasks share, with a ridge alone."""

    scope = "common"

    def prox(self, part: Array, threshold: Array) -> Array:
        return part

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        return Jacobian(xp.zeros_like(part), by_feature=xp.ones_like(part))


@register_by_class
@dataclass(frozen=True, kw_only=True)
class PlainTerm(Term):
    """A user's penalty, given by its proximal map on the `(d, m)` matrix."""

    function: Partial

    scope = "matrix"
    is_declared = False

    def prox(self, part: Array, threshold: Array) -> Array:
        return self.function(part.T, threshold[0, 0]).T


def _shortening(rows: Array, threshold: Array) -> tuple[Array, Array]:
    """The Jacobian of `prox_l21`: a row is scaled down, but not along its own direction."""
    length = penalties.row_norms(rows, "l2")[:, None]
    alive, lost = (length > threshold) | (threshold == 0), divide(threshold, length)
    return xp.where(alive, 1 - lost, 0), xp.where(alive, sqrt(lost) * divide(rows, length), 0)
