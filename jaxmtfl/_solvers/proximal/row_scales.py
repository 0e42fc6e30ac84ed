"""On the host, least squares with ℓ2 rows, by Newton steps on one scale for each row.

The penalty `c ‖w‖` is the least of `(‖w‖² / v + c² v) / 2` over the scales `v >= 0`. For given
scales each task is a ridge regression, whose residual is `r = (I + X V X')⁻¹ y`. What is left,
`(y'r + Σ c² v) / 2`, is smooth and convex in them, with slope `(c² - ‖X'r‖²) / 2`. So a step has as
many unknowns as rows are in use, however many tasks there are.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._programs.arrays import on_host, xp
from jaxmtfl._programs.threads import linalg
from jaxmtfl._solvers.design import Block
from jaxmtfl._solvers.pinning import Factor, factorise, signed_minimum
from jaxmtfl._solvers.problem import Limits, Point
from jaxmtfl._solvers.proximal.composite import Composite

# Each design has its own factors, which beyond these sizes cost more than gradient steps.
_MAX_DESIGNS, _MAX_FACTOR_ENTRIES = 8, 300_000
_ENTRY_SHARE = 0.2  # of the worst violation: weaker ones mostly vanish with the first step
_MAX_STEPS = 30
_MAX_HALVINGS = 10
_STILL_GOOD = 0.2  # a factor serves again if its step cut the violation to this share
_DEPENDENT = 64  # rounding units of the data, in a singular value over the largest
_ROUNDING = 64 * np.finfo(float).eps


class _Regression(NamedTuple):
    """The tasks on one design, in float64."""

    columns: Any  # (k, n)
    targets: Any  # (tasks, n)


class _Ridges(NamedTuple):
    """The regressions at some scales."""

    factors: list[Any]
    correlations: list[Any]  # each (k, tasks), with the residuals
    value: Any


def has_scales(problem: Composite) -> bool:
    """Whether the host can solve a problem in this way, and would gain by it."""
    (term, *others), blocks = problem.costs.terms, problem.design.blocks
    is_plain = term.row_norm == "l2" and term.ridge is None and not others
    return (
        on_host()
        and is_plain
        and problem.loss.is_quadratic
        and sum(len(block.X) for block in blocks) <= _MAX_DESIGNS
        and sum(len(block.X) * block.y.shape[1] ** 2 for block in blocks) <= _MAX_FACTOR_ENTRIES
        and all(len(block.X) > 1 or (block.weight == block.weight[0]).all() for block in blocks)
    )


def by_scales(problem: Composite, start: Point, limits: Limits) -> tuple[Point, Any, bool]:
    """A point that is no worse, the steps, and whether it is within the tolerance."""
    design, (rows,) = problem.design, problem.costs.rows
    # In these units a violation is the one that the engine measures.
    per_unit = divide(1, rows.unit[0].astype(float))
    scale, cost = per_unit * (2 / design.shape[0]), rows.strength[0] * per_unit
    scales = divide(np.linalg.norm(start.weights.astype(float), axis=0), scale * cost)
    regressions = [each for block in design.blocks for each in _regressions(block, scale)]
    if not all(np.isfinite(part.sum()) for each in regressions for part in each):
        return start, np.int32(0), False

    free, rounding = (cost == 0) & (scale > 0), epsilon(start.level)
    reduced, completions = zip(
        *(_without(free, each, rounding) for each in regressions), strict=True
    )
    found, n_steps, arrived = _descend(reduced, np.where(cost == 0, 1, cost), scales, limits)
    weights = np.vstack([complete(own).T for complete, own in zip(completions, found, strict=True)])
    ends = np.cumsum([len(block.y) for block in design.blocks])[:-1]
    # Adding 0 leaves no negative zeros.
    weights = design.join(xp.split(weights * scale + 0, ends)).astype(start.level.dtype)
    if not np.isfinite(weights).all():
        return start, np.int32(n_steps), False
    return start._replace(parts=(weights,)), np.int32(n_steps), arrived


def _regressions(block: Block, scale: Any) -> list[_Regression]:
    found, targets = [], block.y.reshape(len(block.X), -1, block.y.shape[1])
    for task, (X, y) in enumerate(zip(block.X, targets, strict=True)):
        root = np.sqrt(block.weight[task], dtype=float)
        columns = np.subtract(X.T, block.mean[task, :, None], dtype=float, order="C")
        columns *= np.where(block.norm[task] > 0, scale, 0)[:, None]
        columns *= root
        found.append(_compressed(_Regression(columns, y * root)))
    return found


def _without(
    free: Any, regression: _Regression, rounding: float
) -> tuple[_Regression, Callable[[Any], Any]]:
    """A regression with its unpenalised columns projected out, and how to put their weights in."""
    (columns, targets), free = regression, free & regression.columns.any(axis=1)
    if not free.any():
        return regression, lambda weights: weights
    lengths = np.linalg.norm(columns[free], axis=1, keepdims=True)
    left, singular, basis = np.linalg.svd(columns[free] / lengths, full_matrices=False)
    kept = singular > _DEPENDENT * rounding * singular[0]
    inverse, basis = left[:, kept] / singular[kept] / lengths, basis[kept]

    def complete(weights: Any) -> Any:
        weights[free] = inverse @ (basis @ (targets.T - columns.T @ weights))
        return weights

    reduced = _Regression(*(rows - rows @ basis.T @ basis for rows in regression))
    reduced.columns[free] = 0
    return reduced, complete


def _descend(
    regressions: Sequence[_Regression], cost: Any, scales: Any, limits: Limits
) -> tuple[list[Any], int, bool]:
    ridges, last = _ridges(regressions, cost, scales), np.inf
    face, max_steps = np.arange(0), min(int(limits.max_steps), _MAX_STEPS)
    for n_steps in range(max_steps + 1):
        length = np.linalg.norm(np.hstack(ridges.correlations), axis=1)
        urge = length - cost
        violation = np.where(scales > 0, np.abs(urge), urge).max()
        if not violation > limits.tol or n_steps == max_steps:
            break
        wanted = (scales > 0) | (urge > (_ENTRY_SHARE * max(urge.max(), 0) if n_steps == 0 else 0))
        if wanted[face].sum() < wanted.sum() or violation > _STILL_GOOD * last:
            face = wanted.nonzero()[0]
            face = face[np.lexsort((-urge[face], -scales[face]))]  # likely pins go last
            factor, unit = _curvature(regressions, ridges, face)
        if factor is None:
            break
        # With the slope in this form, one step is exact for orthogonal columns.
        slope = -(np.square(length) * urge / cost)[face] * unit
        aim, last = np.zeros_like(scales), violation
        aim[face] = unit * signed_minimum(factor, slope, scales[face] / unit, np.ones_like(unit))
        for _ in range(_MAX_HALVINGS):
            tried = _ridges(regressions, cost, aim)
            if tried.value <= ridges.value * (1 + _ROUNDING):
                break
            aim = (scales + aim) / 2
        else:
            break
        scales, ridges = aim, tried
    weights = [scales[:, None] * own for own in ridges.correlations]
    return weights, n_steps, bool(violation <= limits.tol)


def _compressed(regression: _Regression) -> _Regression:
    """The same problem on no more rows than columns."""
    n_columns, n_rows = regression.columns.shape
    if n_rows <= 1.5 * n_columns:
        return regression
    triangle = xp.linalg.qr(np.vstack(regression).T, mode="r")[:n_columns].T.copy()
    return _Regression(triangle[:n_columns], triangle[n_columns:])


def _ridges(regressions: Sequence[_Regression], cost: Any, scales: Any) -> _Ridges:
    used, lapack = scales.nonzero()[0], linalg().lapack
    factors, correlations, value = [], [], np.square(cost) @ scales
    for columns, targets in regressions:
        scaled = columns[used] * np.sqrt(scales[used])[:, None]
        kernel = scaled.T @ scaled
        kernel.ravel()[:: len(kernel) + 1] += 1
        lower, residuals, failed = lapack.dposv(kernel.T, targets.T, lower=True, overwrite_a=True)
        factors.append(lower)
        correlations.append(columns @ residuals)
        value += np.inf if failed else np.vdot(targets, residuals.T)
    return _Ridges(factors, correlations, value)


def _curvature(
    regressions: Sequence[_Regression], ridges: _Ridges, face: Any
) -> tuple[Factor | None, Any]:
    """The factor of the Hessian on a face, in the units that make its diagonal 1, and those."""
    total: Any = None
    for (columns, _), lower, correlations in zip(regressions, *ridges[:2], strict=True):
        whitened = linalg().blas.dtrsm(1, lower, columns[face].T, lower=True, overwrite_b=True)
        own, directions = whitened.T @ whitened, correlations[face]
        own *= directions @ directions.T
        total = own if total is None else np.add(total, own, out=total)
    unit = total.diagonal() ** -0.5
    total *= unit
    total *= unit[:, None]
    return factorise(total), unit
