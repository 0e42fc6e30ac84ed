"""All that a model's arguments say, checked once."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmtfl._models.validation import make_limits, make_objective
from jaxmtfl._penalties.base import Penalty
from jaxmtfl._solvers.problem import Limits, Objective
from jaxmtfl._stages import Rule, Staging
from jaxmtfl._tasks.container import Tasks

F = TypeVar("F", bound=Callable[..., Any])

_STATEMENTS: dict[Callable[..., Any], Callable[..., "Problem"]] = {}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A model's checked arguments, but for the tasks and the warm start."""

    objective: Objective  # of the first stage
    rule: Rule | None
    limits: Limits
    staging: Staging = field(default=Staging(), metadata={"static": True})
    model: str = field(default="", metadata={"static": True})  # its name, for the fit
    valid: Any = np.True_  # whether the traced arguments are in range

    @classmethod
    def of(
        cls,
        model: str,
        tasks: Tasks,
        penalties: Sequence[Penalty],
        options: Mapping[str, Any],
        rule: Rule | None = None,
        max_stages: int = 1,
    ) -> "Problem":
        """Check the options."""
        objective, limits = make_objective(tasks, penalties, options), make_limits(tasks, options)
        staging = Staging(max_stages, bool(options.get("keep_weights")))
        return cls(objective, rule, limits, staging, model)

    @property
    def lam(self) -> Array:
        """That of the first penalty."""
        return self.objective.penalties[0].lam

    def at(self, lam: Array) -> "Problem":
        """With another λ, which has been checked."""
        first, *others = self.objective.penalties
        penalties = replace(first, lam=lam), *others
        return replace(self, objective=replace(self.objective, penalties=penalties))


def solves(statement: Callable[..., Problem]) -> Callable[[F], F]:
    """Declare that a model solves the problem which `statement` makes of the same arguments."""

    def declare(model: F) -> F:
        _STATEMENTS[model] = statement
        return model

    return declare


def is_built_in(model: Callable[..., Any]) -> bool:
    """Whether a function is one of the declared models, and no wrapper of one."""
    return any(model is known for known in _STATEMENTS)


def problem_of(model: Callable[..., Any], /, *arguments: Any, **options: Any) -> Problem:
    """What a built-in model would solve if it were called with these."""
    call = inspect.signature(model).bind(*arguments, **options)
    call.apply_defaults()
    return _STATEMENTS[model](*call.args, **call.kwargs)
