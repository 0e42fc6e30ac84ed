"""One line search: bisection on the step length, from a full step down."""

from collections.abc import Callable

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import for_any
from jaxmtfl._backend.loops import loop

_SUFFICIENT_DECREASE = 0.01
_MAX_TRIALS = 50


def bisect(judge: Callable[[Array], tuple[Array, Array]], like: Array) -> Array:
    """For each member, a length of at most 1 that `judge` finds neither too short nor too long.

    Failing that, the longest that was too short, or 0.
    """

    def narrow(state: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        low, high, n_trials = state
        length = xp.minimum((low + high) / 2, 1)
        too_short, too_long = judge(length)
        too_short &= length < 1
        return xp.where(too_long, low, length), xp.where(too_short, high, length), n_trials + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return for_any(state[0] < state[1]) & (state[2] < _MAX_TRIALS)

    return loop(unfinished, narrow, (xp.zeros_like(like), xp.full_like(like, 2), xp.int32(0)))[0]


def armijo(value_at: Callable[[Array], Array], bound: Array, slope: Array) -> Array:
    """Backtrack until the value is below `bound` by a share of what the `slope` promises."""

    def judge(length: Array) -> tuple[Array, Array]:
        promised = _SUFFICIENT_DECREASE * length * xp.minimum(slope, 0)
        return xp.zeros_like(length, bool), ~(value_at(length) <= bound + promised)

    return bisect(judge, bound)
