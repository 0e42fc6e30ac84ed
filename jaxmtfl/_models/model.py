"""A model as a value: the protocol that paths and all tuning use, and the built-in models' own.

    path, state = model.init(tasks, lams)
    state, fit = path.step(state, lam)      # for each λ in turn, in a loop or in `lax.scan`

A user's function becomes such a value through `adapter.py`.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, TypeVar

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._data.container import Tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._models.grids import grid_below, largest_lam
from jaxmtfl._models.options import MODEL_HELP, check_keywords
from jaxmtfl._models.path import init
from jaxmtfl._models.problem import Problem
from jaxmtfl._models.screening import ScreenedPath
from jaxmtfl._results.failures import outer_call
from jaxmtfl._results.fit import Fit

F = TypeVar("F", bound=Fit)


class Path(Protocol):
    """What the fits of one model on one set of tasks share. Under a trace it is a pytree."""

    def step(self, state: Any, lam: Any, /) -> tuple[Any, Fit]:
        """The next state, and the fit in the user's units."""


class Model(Protocol):
    """A model with all its arguments, but for the tasks and the parameter that a path follows.

    If that parameter is λ, it also has `default_lams(tasks)`.
    """

    def init(
        self,
        tasks: Tasks,
        lams: Array | None = None,
        earlier: tuple[Path, Any] | None = None,
        progress: bool | None = None,
    ) -> tuple[Path, Any]:
        """A path and its first state.

        Args:
            tasks: Those of every step.
            lams: The falling values that it will be stepped through, or `None` for a single fit.
            earlier: The path and the last state of any model, of which it keeps what suits it.
            progress: Whether streamed tasks show their passes.
        """


@dataclass(frozen=True)
class BuiltIn:
    """A built-in model, whose arguments have been checked."""

    problem: Problem
    warm_start: Any = None

    def default_lams(self, tasks: Tasks) -> Array:
        """The default grid, down from the least λ at which the model selects nothing."""
        top = largest_lam(tasks, self.problem)
        return grid_below(xp.where(top > 0, top, 1), tasks, self.problem)

    def init(
        self,
        tasks: Tasks,
        lams: Array | None = None,
        earlier: tuple[Path, Any] | None = None,
        progress: bool | None = None,
    ) -> tuple[Any, Any]:
        """As in `Model`. A path that goes on from an `earlier` one may take `lams` in any order."""
        is_whole = lams is not None and earlier is None
        problem = self.problem.with_penalty(lam=lams[0]) if is_whole else self.problem  # type: ignore[index]
        path, starts = init(problem, tasks, self.warm_start, lams, earlier)
        if path.prepared is not None or not is_whole:
            return path, starts
        return ScreenedPath(path, path.solved_tasks, starts, lams, progress), None


def public_model(kind: type[F]) -> Callable[[Callable[..., Problem]], Callable[..., F]]:
    """Make a public model, whose fits are of this kind, from a function that states its problem.

    That function's last parameter is `options`. The fields of its class become keywords.
    """

    def declare(state_problem: Callable[..., Problem]) -> Callable[..., F]:
        *own, last = inspect.signature(state_problem).parameters.values()
        own_names, option_names = {p.name for p in own}, [f.name for f in fields(last.annotation)]

        def as_value(tasks: Tasks, *arguments: Any, **keywords: Any) -> BuiltIn:
            named = {name: keywords.pop(name) for name in own_names & keywords.keys()}
            check_keywords(keywords, option_names)
            options = last.annotation(**keywords)
            problem = state_problem(tasks, *arguments, **named, options=options)
            return BuiltIn(replace(problem, name=fit.__name__, kind=kind), options.warm_start)

        @functools.wraps(state_problem)
        def fit(tasks: Tasks, *arguments: Any, **keywords: Any) -> Any:
            model = as_value(tasks, *arguments, **keywords)
            if (outer := outer_call.get()) and outer.fit:
                return outer.fit(model, tasks)
            path, state = model.init(tasks)
            return path.step(state, model.problem.lam)[1]

        vars(fit)["_as_value"] = fit, as_value
        return documented(MODEL_HELP)(fit)

    return declare


def value_maker(function: Any) -> Callable[..., BuiltIn] | None:
    """What turns the arguments of a built-in model into a `BuiltIn`; `None` for other functions."""
    # `functools.wraps` copies the attribute to a user's wrapper, so it names its own function.
    owner, as_value = getattr(function, "__dict__", {}).get("_as_value", (None, None))
    return as_value if owner is function else None
