"""Finding out which problem a model would solve, however it is wrapped, without solving it."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from jaxmtfl._backend.compat import trace_state
from jaxmtfl._penalties.base import Penalty
from jaxmtfl._tasks.container import Tasks


class Posed(NamedTuple):
    """The arguments of a fit."""

    tasks: Tasks
    penalties: Sequence[Penalty]
    options: Mapping[str, Any]


class _Interruption(BaseException):
    """No `Exception`, so that a wrapper's own error handling lets it pass."""


_asking_trace: ContextVar[Any] = ContextVar("asking_trace", default=None)


def first_posed(call: Callable[[], Any]) -> Posed | None:
    """The first fit that `call` begins; `None` if it has none, or only under its own `jit`."""
    token = _asking_trace.set(trace_state())
    try:
        call()
    except _Interruption as interruption:
        return interruption.args[0]
    finally:
        _asking_trace.reset(token)
    return None


def announce(posed: Posed) -> None:
    """End the call here if `first_posed` is waiting for it."""
    trace = _asking_trace.get()
    if trace is not None and trace == trace_state():
        raise _Interruption(posed)
