"""Threshold rules: functions `rule(row_norms, n_samples) -> theta`.

`row_norms` is `(d,)`, and `n_samples` is `(m,)` with each task's sample count. The next stage
releases the rows whose norm is at least `theta`. `multistage` takes any such function.
"""

from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._backend.arrays import xp

__all__ = ["first_jump", "fixed", "jump", "printed_jump"]


def first_jump(row_norms: Array, tau: ArrayLike) -> Array:
    """The value above the first gap wider than `tau` in the sorted norms; `inf` if none is.

    Examples:
        >>> float(first_jump([0.0, 9.0, 0.1, 4.0], tau=1.0))
        4.0
    """
    return _first_jump(xp.sort(xp.asarray(row_norms)), tau)


def jump(row_norms: Array, n_samples: Array, tau_scale: ArrayLike = 1.0) -> Array:
    """`first_jump` with the default `tau = tau_scale max(row_norms) / mean(n_samples)`."""
    ascending, n_samples = xp.sort(row_norms), xp.asarray(n_samples, row_norms.dtype)
    return _first_jump(ascending, tau_scale * ascending[-1] / n_samples.mean())


def printed_jump(row_norms: Array, n_samples: Array, tau_scale: ArrayLike = 1.0) -> Array:
    """`first_jump` with the paper's `tau = tau_scale max(row_norms) / sum(n_samples)`."""
    return jump(row_norms, xp.sum(xp.asarray(n_samples)), tau_scale)


def fixed(row_norms: Array, n_samples: Array, theta: ArrayLike) -> Array:
    """`theta`, whatever the stage found."""
    return xp.asarray(theta, row_norms.dtype)


def _first_jump(ascending: Array, tau: ArrayLike) -> Array:
    is_above_gap = xp.diff(ascending, prepend=ascending[:1]) > tau
    first = is_above_gap.argmax()
    theta = xp.where(is_above_gap[first], ascending[first], xp.inf)
    return xp.where(xp.isnan(ascending[-1]) | xp.isnan(tau), xp.nan, theta)
