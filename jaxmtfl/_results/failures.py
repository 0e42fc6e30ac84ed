"""How a fit can end. Failures travel as statuses, and only the outermost call warns of them."""

import enum
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._docstrings import with_documented_fields

_PACKAGE = str(Path(__file__).parents[1])


@with_documented_fields
class Status(enum.IntEnum):
    """How a fit ended. Codes below 10 count as converged; the highest that applies is given."""

    SOLVED = 0
    """The optimality conditions hold."""
    STAGE_LIMIT = 1
    """Every stage was solved, but the released set was still changing after the last."""
    NOT_UNIQUE = 2
    """Unpenalised columns are dependent; their weights have the least norm."""
    SEPARABLE = 3
    """A task has no optimum, as with separated classes, no counts or no events. Its unpenalised
    weights were given a weak ridge."""
    STALLED = 10
    """Rounding stopped progress short of `tol`."""
    STEP_LIMIT = 11
    """The solver used up `max_steps`."""
    INVALID_INPUT = 12
    """A traced input was out of range. The weights are 0."""
    RAISED = 13
    """In a study, the generator, the model or a metric raised an error."""


FIRST_FAILURE = int(Status.STALLED)

MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.STAGE_LIMIT: "Every stage was solved, but the released set was still changing after "
    "the last. Raise max_stages to go on.",
    Status.NOT_UNIQUE: "The optimum is not unique, as the unpenalised columns of a task are "
    "dependent; their weights have the least norm. Drop a dependent covariate or feature of "
    "factor 0. If released rows are the cause, raise lam or give ridge.",
    Status.SEPARABLE: "A task has no optimum: it has no counts or no events, or its unpenalised "
    "columns separate its classes or its outcomes. They were given a weak ridge. If released rows "
    "are the cause, give ridge to choose its strength.",
    Status.STALLED: "Rounding stopped progress. Rescale the data, or raise lam or tol. If the fit "
    "is in float32, use float64.",
    Status.STEP_LIMIT: "The step limit was reached. Raise max_steps or tol, or standardise the "
    "features.",
    Status.INVALID_INPUT: "An input was invalid: NaN or inf in X, values so large that their sums "
    "overflow, inf in y, a label that the loss "
    "does not take, a negative parameter or sample weight, bounds that exclude 0, sums that no "
    "rows have, or a task without samples.",
    Status.RAISED: "The replicate raised an error. The study's errors have its message.",
}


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
