"""On the host, the minimum of a quadratic whose entries may not change sign.

The matrix is factored once. Entries that would cross 0 are pinned there by multipliers, whose
system is only as large as their number. Boldly, all that cross are pinned at once, and those that
pull inwards are let go. If that does not settle, they are pinned carefully, in the order in which
they reach 0, which always descends. The later the pinned entries stand, the less it costs.
"""

from typing import NamedTuple

import numpy as np

from jaxmtfl._programs.threads import linalg

_BOLD_PASSES = 8
_DAMPING = 1e-9  # for dependent columns
_LEAST_PIVOT = 1e-10  # squared


class Factor(NamedTuple):
    """The Cholesky factor of a Hessian."""

    lower: np.ndarray
    pivots: np.ndarray  # squared
    is_damped: bool


def factorise(hessian: np.ndarray) -> Factor | None:
    """The factor, damped if it has to be, or `None` if that does not help."""
    for is_damped in (False, True):
        matrix = hessian + _DAMPING * np.eye(len(hessian)) if is_damped else hessian
        lower, failed = linalg().lapack.dpotrf(matrix.T, lower=True, clean=False)
        pivots = np.square(lower.diagonal())
        if not failed and pivots.min() > _LEAST_PIVOT:
            return Factor(lower, pivots, is_damped)
    return None


def signed_minimum(
    factor: Factor, slope: np.ndarray, start: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """`start + s` for the least `slope's + s'H s / 2` at which `signs * (start + s) >= 0`."""
    solve, lower = linalg().blas.dtrsv, factor.lower
    unbounded = start - solve(lower, solve(lower, slope, lower=True), lower=True, trans=True)

    point, held, is_settled = unbounded, np.zeros(len(start), bool), True
    for _ in range(0 if factor.is_damped else _BOLD_PASSES):
        crosses = signs * point < 0
        if is_settled and not crosses.any():
            return point
        pinned = (held | crosses).nonzero()[0]
        point, force = _pin(lower, unbounded, pinned)
        held[pinned] = presses = force * signs[pinned] >= 0
        is_settled = presses.all()

    point, reached, held = unbounded, start, np.zeros(len(start), bool)
    while (crosses := (signs * point < 0) & ~held).any():
        reach = np.divide(reached, reached - point, out=np.full(len(start), np.inf), where=crosses)
        held |= ~(reach > reach.min())
        reached = np.where(held, 0, reached + reach.min() * (point - reached))
        point, _ = _pin(lower, unbounded, held.nonzero()[0])
    return point


def _pin(
    lower: np.ndarray, unbounded: np.ndarray, pinned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The minimum with some entries at 0, and their multipliers."""
    if not len(pinned):
        return unbounded, unbounded[:0]
    blas, first, pull = linalg().blas, pinned[0], np.zeros_like(unbounded)
    normals = np.zeros((len(pinned), len(unbounded) - first))
    normals[np.arange(len(pinned)), pinned - first] = 1
    normals = blas.dtrsm(1, lower[first:, first:], normals.T, lower=True, overwrite_b=True)
    force = linalg().lapack.dposv(normals.T @ normals, -unbounded[pinned], lower=True)[1]
    pull[first:] = normals @ force
    point = unbounded + blas.dtrsv(lower, pull, lower=True, trans=True)
    point[pinned] = 0
    return point, force
