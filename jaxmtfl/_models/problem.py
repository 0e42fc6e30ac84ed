"""What a model asks of the solvers, and the fit that it makes of their answer."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._results.fit import Fit, Origin
from jaxmtfl._solvers.implicit_diff import Answer
from jaxmtfl._solvers.problem import Limits, Objective, Point
from jaxmtfl._stages import Rule, Stages

Result = tuple[Fit, tuple[Array, ...]]
"""A fit, and the `(d, m)` parts of its weights if there are several of that shape."""


class Problem(NamedTuple):
    """A model's checked arguments, but for the tasks."""

    objective: Objective  # of the first stage
    rule: Rule | None
    start: Point | None  # in the user's coordinates; an unknown intercept is NaN
    limits: Limits
    valid: Any = np.True_  # whether the traced arguments are in range


def build_fit(objective: Objective, stages: Stages, answer: Answer) -> Result:
    """The fit, still without names, and on all columns."""
    first = objective.penalties[0]
    fit = Fit(
        weights=answer.weights,
        intercept=answer.intercept,
        status=stages.solution.status,
        optimality=stages.solution.optimality,
        n_steps=stages.solution.n_steps,
        history=stages.history,
        lam=first.lam,
        common=answer.parts[-1] if objective.has_common else None,
        _origin=Origin(
            objective.penalty_factor,
            objective.fit_intercept,
            objective.datafit.is_quadratic,
            has_groups_or_bounds=first.groups is not None or first.bounds is not None,
        ),
    )
    return fit, () if objective.has_common else answer.parts
