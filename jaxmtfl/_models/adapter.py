"""Finding out which problems a user's wrapper would solve, for the sake of its default grid."""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

from jaxmtfl._backend.compat import trace_state
from jaxmtfl._models.problem import Problem
from jaxmtfl._tasks.container import Tasks


class FitRequest(NamedTuple):
    """The arguments of a fit."""

    tasks: Tasks
    problem: Problem


class _Interruption(BaseException):
    """No `Exception`, so that a wrapper's own error handling lets it pass."""


_asking: ContextVar[tuple[Any, list[FitRequest], int] | None] = ContextVar("asking", default=None)


def first_requests(call: Callable[[], Any], limit: int = 1) -> list[FitRequest]:
    """The first fits that `call` begins outside a `jit` of its own. It ends before the last."""
    found: list[FitRequest] = []
    token = _asking.set((trace_state(), found, limit))
    try:
        with contextlib.suppress(_Interruption):
            call()
    finally:
        _asking.reset(token)
    return found


def report_request(request: FitRequest) -> None:
    """Tell `first_requests`, if that is waiting."""
    if (asking := _asking.get()) and asking[0] == trace_state():
        _, found, limit = asking
        found.append(request)
        if len(found) == limit:
            raise _Interruption
