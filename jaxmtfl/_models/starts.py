"""What the fits along a path leave for the next to start from."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._numerics import divide
from jaxmtfl._solvers.problem import Point
from jaxmtfl._stages import StageStarts


class Starts(NamedTuple):
    """The state of a path. A single fit has only `last`, and that only if it has a warm start."""

    last: Any  # the first stage's solution at the last λ
    before: Any = None  # and at the one before
    lams: Any = None  # those two λ, in the order of the fits; 0 until there has been such a fit
    stages: StageStarts | None = None

    @classmethod
    def of_path(cls, start: Point, n_stages: int = 1) -> "Starts":
        """Before the first fit, with the shapes that it keeps."""
        stages = StageStarts.empty(start, n_stages) if n_stages > 1 else None
        return cls(start, start, xp.zeros(2, start.intercept.dtype), stages)

    def predicted(self, lam: Array) -> Any:
        """The point on the line through the last two solutions."""
        if self.lams is None:
            return self.last
        before, last = self.lams
        ratio = xp.where(before > 0, xp.clip(divide(lam - last, last - before), -1, 1), 0)
        # Weights may cross 0 here. On the line, the gradient tells best which features will enter.
        return jax.tree.map(lambda old, new: new + ratio * (new - old), self.before, self.last)

    def after(self, lam: Array, solution: Point, stages: StageStarts | None = None) -> "Starts":
        """With one more fit."""
        if self.lams is None:
            return self
        return Starts(solution, self.last, xp.array([self.lams[1], lam]), stages)
