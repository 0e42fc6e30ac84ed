"""Sparing a run of fits on the same tasks the work that they have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from jax.extend.core import get_opaque_trace_state

from jaxmtfl._backend.batching import opaque
from jaxmtfl._backend.dispatch import dispatched
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._solvers import select
from jaxmtfl._solvers.preparing import Prepared, prepare
from jaxmtfl._solvers.problem import Objective
from jaxmtfl._tasks.container import Tasks

_MAX_KEPT = 12


@dataclass
class Workspace:
    """The latest tasks that were prepared, and the first problem that was posed."""

    trace: Any = field(default_factory=get_opaque_trace_state)
    prepared: dict[tuple, tuple[Tasks, Prepared]] = field(default_factory=dict)
    first: tuple[Prepared, Objective] | None = None


_current: ContextVar[Workspace | None] = ContextVar("workspace", default=None)


@contextmanager
def workspace() -> Iterator[Workspace]:
    """Until the block ends, fits prepare each `Tasks` object only once."""
    token = _current.set(opened := Workspace())
    try:
        yield opened
    finally:
        _current.reset(token)


def prepared_for(
    tasks: Tasks, objective: Objective, owner: Tasks | None, compiled: bool
) -> Prepared:
    """Tasks in the form that an objective's solver reads. `owner` is the caller's own object."""
    datafit, kept = objective.datafit, None if owner is None else _current.get()
    settings = {"fit_intercept": objective.fit_intercept, "by_task": objective.splits_by_task}
    settings["compiled"] = compiled  # a program cannot read the host's copies
    key = id(owner), type(datafit), *settings.values()
    if kept is not None and key in kept.prepared:
        kept.prepared[key] = kept.prepared.pop(key)
        return kept.prepared[key][1]
    prepared = _prepare(tasks, datafit, **settings)
    # What an inner transformation has traced must not outlive it.
    if kept is not None and owner is not None and kept.trace == get_opaque_trace_state():
        kept.prepared[key] = owner, prepared  # while it lives, no other object has its id
        kept.first = kept.first or (prepared, objective)
        for oldest in list(kept.prepared)[:-_MAX_KEPT]:
            del kept.prepared[oldest]
    return prepared


def _prepared(tasks: Tasks, datafit: Datafit, fit_intercept: bool, by_task: bool) -> Prepared:
    def run(tasks: Tasks, datafit: Datafit) -> Prepared:
        prepared = prepare(tasks, datafit, fit_intercept)
        return select.for_task_solver(prepared, datafit) if by_task else prepared

    return opaque(run, tasks, datafit)


_prepare = dispatched(_prepared, static=("fit_intercept", "by_task"))
