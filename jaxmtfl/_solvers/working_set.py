"""The working-set loop: check the KKT conditions on all features, and solve on a few.

The working set holds the support, and the features that violate the conditions most. For a penalty
`λ_j ‖row j‖`, a row of zeros is optimal if the dual norm of its gradient is at most λ_j (Johnson
and Guestrin, 2015).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import loop
from jaxmtfl._solvers.contract import Limits

IN_SUPPORT = 1e30  # the priority of what a working set has to hold


class Iterate(Protocol):
    """The state of one problem, or of a vector of independent ones."""

    @property
    def violation(self) -> Array:
        """The largest KKT violation."""

    @property
    def descended(self) -> Array:
        """Whether the last round made progress that the violation may not show."""

    @property
    def n_steps(self) -> Array:
        """The steps so far."""


S = TypeVar("S", bound=Iterate)


class _Round(NamedTuple):
    iterate: Any
    least_violation: Array
    n_idle: Array
    running: Array
    is_first: Array


def solve(
    check: Callable[[S], S],
    improve: Callable[[S, Array, Array], S],
    start: S,
    limits: Limits,
    patience: int,
) -> S:
    """Alternate `check(iterate)` and `improve(iterate, running, n_idle)`.

    A problem runs until it is within the limits' tolerance, is out of steps, or has had `patience`
    rounds without progress, which shows that rounding has stopped it.
    """

    def next_round(last: _Round) -> _Round:
        now = check(improve(last.iterate, last.running, last.n_idle))
        gains = now.descended | (now.violation < 0.9 * last.least_violation)
        n_idle = last.n_idle + (last.running & ~gains).astype(last.n_idle.dtype)
        running = (now.violation > limits.tol) & (n_idle < patience)
        running &= now.n_steps < limits.max_steps
        least = xp.minimum(now.violation, last.least_violation)
        return _Round(now, least, n_idle, running, xp.array(False))

    # The first round improves nothing, so that a trace holds `check` only once.
    unknown, none = xp.full_like(start.violation, xp.inf), xp.zeros_like(start.n_steps)
    first = _Round(start, unknown, none, none > 0, xp.array(True))
    return loop(lambda last: last.is_first | last.running.any(), next_round, first).iterate


def enough(last_priority: Array, violation: Array, target: Array) -> Array:
    """The tolerance on a working set: a third of the largest violation that may be outside it."""
    return xp.maximum(target, xp.minimum(last_priority, violation) / 3)
