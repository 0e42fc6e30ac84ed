"""One line search: bisection on the step length t, from the full step t = 1 down.

Armijo's rule accepts the first t with `f(t) ≤ f(0) + 0.01 t f'(0)`.
"""

from collections.abc import Callable

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import for_any
from jaxmtfl._backend.loops import settle

_SUFFICIENT_DECREASE = 0.01
_MAX_TRIALS = 50


def bisect(judge: Callable[[Array], tuple[Array, Array]], like: Array) -> Array:
    """For each member, a length of at most 1 that `judge` finds neither too short nor too long.

    Failing that, the longest that was too short, or 0.
    """

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        low, high = bracket
        length = xp.minimum((low + high) / 2, 1)
        too_short, too_long = judge(length)
        too_short &= length < 1
        low, high = xp.where(too_long, low, length), xp.where(too_short, high, length)
        return (low, high), for_any(low < high)

    longest, _ = settle(narrow, (xp.zeros_like(like), xp.full_like(like, 2)), _MAX_TRIALS)
    return longest


def armijo(value_at: Callable[[Array], Array], bound: Array, slope: Array) -> Array:
    """Backtrack until the value is below `bound` by a share of what the `slope` promises."""

    def judge(length: Array) -> tuple[Array, Array]:
        promised = _SUFFICIENT_DECREASE * length * xp.minimum(slope, 0)
        return xp.zeros_like(length, bool), ~(value_at(length) <= bound + promised)

    return bisect(judge, bound)
