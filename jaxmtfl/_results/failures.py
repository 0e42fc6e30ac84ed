"""Warnings. Failures travel as statuses, and only the outermost call warns of them."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._results.status import FIRST_FAILURE, Status

_PACKAGE = str(Path(__file__).parents[1])


class ConvergenceWarning(UserWarning):
    """An eager call returned a fit that did not converge."""


class OuterCall(NamedTuple):
    """A call of ours that runs code, often a user's, which calls the public models in its turn."""

    fit: Callable[..., Any] | None = None  # makes their fits for them; see `_models/adapter.py`


outer_call: ContextVar[OuterCall | None] = ContextVar("outer_call", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's own line."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def warn_of_failure(message: str) -> None:
    """Issue a `ConvergenceWarning`, unless an outer call is counting the failures."""
    if outer_call.get() is None:
        warn(message, ConvergenceWarning)


def warn_of_failures(status: Any, where: str, consequence: str) -> None:
    """Warn once for all the fits in a concrete batch that did not converge."""
    codes = np.asarray(status)
    failures = codes[codes >= FIRST_FAILURE]
    if failures.size:
        causes = ", ".join(Status(code).name for code in np.unique(failures))
        warn_of_failure(
            f"{failures.size} of {codes.size} fits {where} did not converge ({causes}). "
            + consequence
        )


@contextmanager
def counting_failures(fit: Callable[..., Any] | None = None) -> Iterator[None]:
    """Mark this thread's fits as inner calls, whose statuses the caller reads and reports."""
    token = outer_call.set(OuterCall(fit))
    try:
        yield
    finally:
        outer_call.reset(token)
