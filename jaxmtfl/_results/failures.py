"""Warnings. Failures travel as statuses, and only the outermost call warns of them."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from jaxmtfl._results.status import FIRST_FAILURE, Status

_PACKAGE = str(Path(__file__).parents[1])
_is_inner_call = ContextVar("is_inner_call", default=False)


class ConvergenceWarning(UserWarning):
    """An eager call returned a fit that did not converge."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's own line."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def warn_of_failure(message: str) -> None:
    """Issue a `ConvergenceWarning`, unless an outer call is counting the failures."""
    if not _is_inner_call.get():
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
def counting_failures() -> Iterator[None]:
    """Mark this thread's fits as inner calls, whose statuses the caller reads and reports."""
    token = _is_inner_call.set(True)
    try:
        yield
    finally:
        _is_inner_call.reset(token)
