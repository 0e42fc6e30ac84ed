"""On the host, least squares with ℓ2 rows, by Newton steps on the penalty's variational form.

The penalty `c ‖w‖` is the least of `(‖w‖² / v + c² v) / 2` over the scales `v >= 0`. For given
scales each task is a ridge regression, whose residual is `r = (I + X V X')⁻¹ y`. What is left,
`(y'r + Σ c² v) / 2`, is smooth and convex in them, with slope `(c² - ‖X'r‖²) / 2`. So a step has as
many unknowns as rows are in use, however many tasks there are.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._backend.linalg import scipy_linalg
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._objective.penalties.norms import L1
from jaxmtfl._objective.penalties.weighted import WeightedNorm
from jaxmtfl._solvers import line_search
from jaxmtfl._solvers.contract import Limits
from jaxmtfl._solvers.coupled.composite import Composite
from jaxmtfl._solvers.preprocess import Block
from jaxmtfl._solvers.separable import active_set
from jaxmtfl._solvers.separable.hessian import GramHessian

_ENTRY_SHARE = 0.2  # of the worst violation: weaker ones mostly vanish with the first step
_MAX_STEPS = 30
_STILL_GOOD = 0.2  # a Hessian serves again if its step cut the violation to this share
_DEPENDENT = 64  # rounding units of the data, in a singular value over the largest
_ROUNDING = 64 * np.finfo(float).eps


class _Regression(NamedTuple):
    """The tasks on one design, in float64."""

    columns: Any  # (k, n)
    targets: Any  # (tasks, n)


class _Ridges(NamedTuple):
    """The regressions at some scales."""

    scales: Any
    factors: list[Any]
    correlations: list[Any]  # each (k, tasks), with the residuals
    value: Any


def minimise(problem: Composite, start: Any, limits: Limits) -> tuple[Any, Any, bool]:
    """Weights that are no worse, the steps, and whether they are within the tolerance."""
    prepared, (settings,) = problem.prepared, problem.settings
    # In these units a violation is the one that the working-set loop measures.
    per_unit = settings.per_unit[0].astype(float)
    scale, c = per_unit * (2 / prepared.shape[0]), settings.penalty_weight[0] * per_unit
    scales = divide(np.linalg.norm(start.astype(float), axis=0), scale * c)
    regressions = [each for block in prepared.blocks for each in _regressions(block, scale)]
    if not all(np.isfinite(part.sum()) for each in regressions for part in each):
        return start, np.int32(0), False

    free = (c == 0) & (scale > 0)
    reduced, completions = zip(
        *(_without(free, each, epsilon(start)) for each in regressions), strict=True
    )
    found, n_steps, arrived = _descend(reduced, np.where(c == 0, 1, c), scales, limits)
    weights = np.vstack([complete(own).T for complete, own in zip(completions, found, strict=True)])
    ends = np.cumsum([len(tasks) for tasks in prepared.task_numbers])[:-1]
    # Adding 0 leaves no negative zeros.
    weights = prepared.join(np.split(weights * scale + 0, ends)).astype(start.dtype)
    is_finite = bool(np.isfinite(weights).all())
    return weights if is_finite else start, np.int32(n_steps), arrived and is_finite


def _regressions(block: Block, scale: Any) -> list[_Regression]:
    design, (y, weight, *_), found = block.design, block.targets, []
    for task, targets in enumerate(y.reshape(len(design.X), -1, y.shape[1])):
        root = np.sqrt(weight[task], dtype=float)
        columns = np.multiply(design.centred(task).T, root, order="C")
        columns *= np.where(design.norm[task] > 0, scale, 0)[:, None]
        found.append(_compressed(_Regression(columns, targets * root)))
    return found


def _compressed(regression: _Regression) -> _Regression:
    """The same problem on no more rows than columns."""
    n_columns, n_rows = regression.columns.shape
    if n_rows <= 1.5 * n_columns:
        return regression
    triangle: Any = np.linalg.qr(np.vstack(regression).T, mode="r")
    return _Regression(*np.split(triangle[:n_columns].T.copy(), [n_columns]))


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
    regressions: Sequence[_Regression], c: Any, scales: Any, limits: Limits
) -> tuple[list[Any], int, bool]:
    ridges = _ridges(regressions, c, scales)
    last: Any = np.inf
    rows, max_steps = np.arange(0), min(int(limits.max_steps), _MAX_STEPS)
    for n_steps in range(max_steps + 1):
        scales, length = ridges.scales, np.linalg.norm(np.hstack(ridges.correlations), axis=1)
        violations = L1.kkt_violation(scales, -length, c)
        if not (violation := violations.max()) > limits.tol or n_steps == max_steps:
            break
        wanted = (scales > 0) | (violations > (0 if n_steps else _ENTRY_SHARE * violation))
        if wanted[rows].sum() < wanted.sum() or violation > _STILL_GOOD * last:
            rows = wanted.nonzero()[0]
            rows = rows[np.lexsort((-violations[rows], -scales[rows]))]  # likely zeros go last
            hessian, unit = _hessian(regressions, ridges, rows)
        # With the slope in this form, one step is exact for orthogonal columns.
        slope = (np.square(length) * (c - length) / c)[rows] * unit
        aim, last = np.zeros_like(scales), violation
        aim[rows] = unit * _nonnegative_minimum(hessian, slope, scales[rows] / unit)
        moved = _towards(aim, regressions, c, ridges)
        if moved is ridges:
            break
        ridges = moved
    weights = [ridges.scales[:, None] * own for own in ridges.correlations]
    return weights, n_steps, bool(violation <= limits.tol)


def _nonnegative_minimum(hessian: GramHessian, slope: Any, start: Any) -> Any:
    """An ℓ1 penalty whose slope is taken off again leaves only a steep wall at 0."""
    size = np.abs(slope).max(keepdims=True)
    wall: Any = np.full((1, len(slope)), 1e3 * size)
    limits = (1e-6 * size, 1e-3 * size, np.array([40]))
    problem: Any = hessian, slope - wall, start[None], WeightedNorm(wall)
    problem += np.array([len(slope)]), *limits
    program = active_set.QuadraticProgram(*problem)
    return active_set.minimise(program, slope[None] < 0, epsilon(slope)).x[0].clip(0)


def _towards(aim: Any, regressions: Sequence[_Regression], c: Any, now: _Ridges) -> _Ridges:
    @functools.cache
    def at(length: float) -> _Ridges:
        return _ridges(regressions, c, (1 - length) * now.scales + length * aim)

    bound: Any = np.asarray(now.value * (1 + _ROUNDING))
    length = float(line_search.armijo(lambda t: at(float(t)).value, bound, 0 * bound))
    return at(length) if length > 1e-3 else now


def _ridges(regressions: Sequence[_Regression], c: Any, scales: Any) -> _Ridges:
    used, lapack = scales.nonzero()[0], scipy_linalg().lapack
    factors, correlations, value = [], [], np.square(c) @ scales
    for columns, targets in regressions:
        scaled = columns[used] * np.sqrt(scales[used])[:, None]
        kernel = scaled.T @ scaled
        kernel.ravel()[:: len(kernel) + 1] += 1
        lower, residuals, failed = lapack.dposv(kernel.T, targets.T, lower=True, overwrite_a=True)
        factors.append(lower)
        correlations.append(columns @ residuals)
        value += np.inf if failed else np.vdot(targets, residuals.T)
    return _Ridges(scales, factors, correlations, value)


def _hessian(
    regressions: Sequence[_Regression], ridges: _Ridges, rows: Any
) -> tuple[GramHessian, Any]:
    """The Hessian in the scales of some rows, in the units that make its diagonal 1, and those."""
    total: Any = None
    for (columns, _), lower, correlations in zip(regressions, *ridges[1:3], strict=True):
        whitened = scipy_linalg().blas.dtrsm(
            1, lower, columns[rows].T, lower=True, overwrite_b=True
        )
        own, directions = whitened.T @ whitened, correlations[rows]
        own *= directions @ directions.T
        total = own if total is None else np.add(total, own, out=total)
    unit = total.diagonal() ** -0.5
    total *= unit
    total *= unit[:, None]
    return GramHessian(total[None], np.zeros_like(unit)[None]), unit
