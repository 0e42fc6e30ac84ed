"""Sparing a run of fits on the same tasks the work that they have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from jaxmtfl._backend.arrays import on_host
from jaxmtfl._backend.batching import opaque
from jaxmtfl._backend.compat import trace_state
from jaxmtfl._backend.dispatch import dispatched
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._solvers import select
from jaxmtfl._solvers.preparing import Prepared, prepare, without_unused_rows
from jaxmtfl._solvers.problem import Objective
from jaxmtfl._stages import StageMemory
from jaxmtfl._tasks.container import Tasks


@dataclass
class Workspace:
    """What the fits of one `Tasks` object leave for the next."""

    tasks: Tasks
    trace: Any = field(default_factory=trace_state)
    prepared: dict[tuple, Prepared] = field(default_factory=dict)
    posed: tuple[Prepared, Objective] | None = None  # the latest problem
    stages: dict[int, StageMemory] = field(default_factory=dict)  # by the number of parts

    def memory_for(self, objective: Objective) -> StageMemory:
        """The stages of the last fit whose solutions have the shape of this objective's."""
        return self.stages.setdefault(len(objective.penalties), StageMemory())

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Until the block ends, fits of these tasks work here."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Workspace | None] = ContextVar("workspace", default=None)


def workspace_of(tasks: Tasks) -> Workspace:
    """The open workspace if it is for these tasks, or else a new one."""
    kept = _current.get()
    if kept is None or kept.tasks is not tasks:
        return Workspace(tasks)
    if kept.trace == trace_state():
        return kept
    return Workspace(tasks, prepared=dict(kept.prepared))  # inner tracers must not outlive theirs


def prepared_for(tasks: Tasks, objective: Objective, kept: Workspace, compiled: bool) -> Prepared:
    """Tasks in the form that an objective's solver reads."""
    by_task = objective.splits_by_task or objective.datafit.couples_tasks
    settings = {"fit_intercept": objective.fit_intercept, "by_task": by_task}
    settings["compiled"] = compiled  # a program cannot read the host's copies
    key = type(objective.datafit), *settings.values()
    if key not in kept.prepared:
        kept.prepared[key] = _prepare(tasks, objective.datafit, **settings)
    kept.posed = kept.prepared[key], objective
    return kept.prepared[key]


def _prepared(tasks: Tasks, datafit: Datafit, fit_intercept: bool, by_task: bool) -> Prepared:
    def run(tasks: Tasks, datafit: Datafit) -> Prepared:
        prepared = prepare(
            without_unused_rows(tasks) if on_host() else tasks, datafit, fit_intercept
        )
        return select.for_task_solver(prepared, datafit) if by_task else prepared

    return opaque(run, tasks, datafit)


_prepare = dispatched(_prepared, static=("fit_intercept", "by_task"))
