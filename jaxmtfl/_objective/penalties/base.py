"""What a solver may ask of a penalty, which acts on one additive part of the `(m, d)` weights."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax
from jax import Array

from jaxmtfl._objective.penalties.bounds import Bounds
from jaxmtfl._objective.penalties.groups import FeatureGroups
from jaxmtfl.penalties import row_norms


class Jacobian(NamedTuple):
    """That of a prox: a diagonal, plus the outer square of a vector for each feature or task.

    With groups, there is one for each group, or for each group in each task.
    """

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
    bounds: Bounds | None = None  # each (1, d) or (m, d); only ℓ1 and group norms take them
    groups: FeatureGroups | None = None

    scope: ClassVar[Literal["rows", "matrix", "common"]] = "rows"
    is_built_in: ClassVar[bool] = True  # else only `prox` is known, and only JAX can run it
    row_norm: ClassVar[str] = "l1"  # what a fit's history reports
    spans_tasks: ClassVar[bool] = True  # else each block lies within one task

    def prox(self, part: Array, threshold: Array) -> Array:
        """The proximal map of the norm, with `(1, d)` thresholds."""
        raise NotImplementedError

    def jacobian(self, part: Array, threshold: Array) -> Jacobian:
        """The derivative of `prox`."""
        raise NotImplementedError

    def dual_norms(self, gradient: Array) -> Array:
        """For each block, the least penalty weight that holds it at 0."""
        raise NotImplementedError

    def row_norms(self, part: Array) -> Array:
        """`(d,)` what the threshold of a stage is compared with."""
        return row_norms(part.T, self.row_norm)

    def feasible(self, gradient: Array) -> Array:
        """The gradient at 0, less the entries that a bound holds against it."""
        return gradient if self.bounds is None else self.bounds.projected(0, gradient)

    def restricted(self, rows: Any) -> "Penalty":
        """On some of the rows."""
        if self.bounds is None and self.groups is None:
            return self
        bounds = jax.tree.map(lambda bound: bound[:, rows], self.bounds)
        return replace(self, bounds=bounds, groups=self.groups and self.groups.restricted(rows))
