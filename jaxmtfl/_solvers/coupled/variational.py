"""Newton steps for ℓ2 rows, on the penalty's variational form (Bach et al., 2012).

A row's norm is the least of `(‖w_j‖² / r_j + r_j) / 2` over its scale `r_j ≥ 0`. For given scales,
each task is a ridge regression with the diagonal `B = λ / r`. What is left, f(r), is smooth and
convex. With the loss's Hessians G_t, and `u_t = w_t / r`,

    ∂f/∂r_j = λ_j (1 - Σ_t u_tj²) / 2,      ∇²f = Σ_t (u_t u_t') ∘ (B - B (G_t + B)⁻¹ B).

So a step has one unknown a row, or a group, however many tasks there are. A common part adds one
more: it is the centre of the ridge. Another loss than the squared one gives G_t at the last point.

A Newton step factorises each `G_t + B`, and forms ∇²f. Chord steps then reuse both, for as long as
they gain fast. All steps start from the true gradient, so they also mend the factors' rounding.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import widened, xp
from jaxmtfl._backend.linalg import vdot
from jaxmtfl._backend.loops import branch, either, loop, settle
from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._solvers import select
from jaxmtfl._solvers.contract import Limits
from jaxmtfl._solvers.coupled.composite import Composite, Unknowns
from jaxmtfl._solvers.coupled.projected_newton import Face, Quadratic
from jaxmtfl._solvers.coupled.scaled_rows import ScaledRows
from jaxmtfl._solvers.coupled.task_hessians import Hessians, Inverses

_SLOWEST = 0.3  # the share of the violation that a chord step may leave
_PATIENCE = 10  # Newton steps without a gain
_STEPS_TO_SEPARATE = 3  # after those, the caller looks for tasks without an optimum
_DAMPING_AFTER_FAILURE = 1e-3
_SHORTEST = 1e-3
_GROWTH = 30  # of the damping, after a step that failed


class _Point(NamedTuple):
    x: Array
    gradient: Array  # of the smooth part
    scales: Array  # r


class _Iterate(NamedTuple):
    point: _Point
    value: Array  # of the variational form
    violation: Array


class _Chord(NamedTuple):
    best: _Iterate
    ridges: _Point  # their solution at its scales
    aim: Array  # the scales that were tried last
    face: Face
    running: Array


class _Search(NamedTuple):
    best: _Iterate
    previous: Array
    aim: Array
    damping: Array  # a ridge around the point, relative to the diagonal of G
    n_idle: Array
    n_steps: Array


def minimise(
    problem: Composite, start: Unknowns, violation: Array, limits: Limits, shares_hessian: bool
) -> tuple[Unknowns, Unknowns, Array]:
    """The last point, the one before, and the Newton steps."""
    rows = ScaledRows(problem, shares_hessian)
    x, is_quadratic = divide(rows.packed(start), rows.unit), problem.objective.datafit.is_quadratic
    smooth, (value, gradient) = rows.smooth, rows.smooth(x)
    if is_quadratic:
        constant = rows.hessians(x, violation)
        smooth = rows.quadratic(constant, x, value, gradient)
    origin = _Point(x, gradient, rows.norms(x))
    value += _penalty(rows, origin)
    size = xp.abs(value) + 1
    slack = 16 * epsilon(violation) * size
    least_damping = max(16 * epsilon(x), epsilon(violation))

    def measured(point: _Point) -> _Iterate:
        value, gradient = smooth(point.x)
        value, violation = value + _penalty(rows, point), rows.violation(point.x, gradient)
        return _Iterate(point._replace(gradient=gradient), value, violation)

    def step(last: _Search) -> _Search:
        old = last.best
        hessians = (
            constant
            if is_quadratic
            else rows.hessians(old.point.x, old.violation * xp.minimum(last.damping / damping, 1))
        )
        factors = _Factors.of(rows, hessians, last.aim, last.damping)
        ridges = factors.solve(old.point, last.aim)

        def backtrack(_: Array, trial: tuple[Array, _Iterate]) -> tuple[Any, Array]:
            length = trial[0] / 4
            new = measured(_Point(*(b + (1 - length) * (a - b) for a, b in zip(old.point, ridges))))
            fails = ~(new.value <= old.value + xp.where(length == 1, slack, -slack))
            return (xp.where(fails & (length < _SHORTEST), 0, length), new), fails & (
                length >= _SHORTEST
            )

        length, new = settle(backtrack, (xp.full_like(value, 4), old))
        new = either(length > 0, new, old)
        best, aim = branch(
            (length == 1) & (new.violation > limits.tol),
            lambda: _chord_steps(factors, measured, new, ridges, last.damping, limits.tol, slack),
            lambda: (new, new.point.scales),
        )
        raised = xp.maximum(_GROWTH * last.damping, xp.where(length > 0, 0, _DAMPING_AFTER_FAILURE))
        gains = (best.value < old.value - slack) | (best.violation < old.violation / 2)
        lowered = xp.maximum(xp.where(gains, last.damping / 10, last.damping), least_damping)
        return _Search(
            best,
            either(length > 0, old.point.x, last.previous),
            aim,
            xp.where(length == 1, lowered, raised),
            xp.where(gains, 0, last.n_idle + 1),
            last.n_steps + 1,
        )

    def unfinished(last: _Search) -> Array:
        can_go_on = (last.n_idle < _PATIENCE) & (last.n_steps < limits.max_steps)
        if problem.objective.datafit.can_separate:
            can_go_on &= (last.n_steps < _STEPS_TO_SEPARATE) | (last.damping > damping)
        return ((last.best.violation > limits.tol) | (last.n_steps == 0)) & can_go_on

    first, zero = _Iterate(origin, value, widened(violation)), xp.int32(0)
    damping = xp.full_like(value, max(epsilon(x) ** 0.6, least_damping))
    last = loop(unfinished, step, _Search(first, x, origin.scales, damping, zero, zero))
    return (
        rows.unknowns(last.best.point.x),
        rows.unknowns(last.previous),
        last.n_steps,
        last.best.value < value - xp.maximum(slack, 1e-6 * size),
    )


def _penalty(rows: ScaledRows, point: _Point) -> Array:
    """`Σ_j λ_j (‖w_j‖² / r_j + r_j) / 2`."""
    terms = divide(xp.square(rows.norms(point.x)), point.scales) + point.scales
    return vdot(xp.where(rows.is_leader, rows.lam, 0), terms) / 2


class _Factors(NamedTuple):
    """The ridge regressions, factorised at some scales."""

    rows: ScaledRows
    inverses: list[Inverses]
    stiffness: Array  # λ / r
    stiffest: Array  # its bound, beyond which ∇²f would be lost in rounding
    diagonal: Array  # B: that, the penalty's own ridge, and the damping
    common: Inverses | None  # of the Schur complement that eliminates a common part

    @classmethod
    def of(
        cls, rows: ScaledRows, hessians: list[Hessians], scales: Array, damping: Array
    ) -> "_Factors":
        prepared = rows.problem.prepared
        curvature = prepared.join([own.diagonal for own in hessians])
        curvature = xp.maximum(curvature, rows.typical_curvature[: len(curvature)])
        ridge = rows.ridge[: len(curvature)] + damping * curvature
        stiffest = (curvature + ridge) * epsilon(scales) ** -0.4
        stiffness = xp.minimum(xp.where(rows.is_penalised, rows.lam / scales, 0)[None], stiffest)
        diagonal = stiffness + ridge
        inverses = list(map(Hessians.inverses, hessians, prepared.split(diagonal)))
        factors = cls(rows, inverses, stiffness, stiffest, diagonal, None)
        if not rows.has_common:
            return factors
        schur = Hessians(factors.coupling(*[factors.on_common] * 2)[None], is_root=False)
        added = (damping * curvature + 16 * epsilon(scales) * diagonal).mean(axis=0) * rows.n_tasks
        return factors._replace(common=schur.inverses(rows.ridge[-1:] + added[None]))

    @property
    def on_common(self) -> Array:
        """B, for each task, where the common part may be nonzero."""
        return xp.where(self.rows.usable[-1:] & self.rows.usable[:-1], self.diagonal, 0)

    def coupling(self, left: Array, right: Array) -> Array:
        """That of `Inverses`, over all tasks."""
        lefts, rights = map(self.rows.problem.prepared.split, (left, right))
        found = map(Inverses.coupling, self.inverses, lefts, lefts if left is right else rights)
        return reduce(xp.add, found)

    def response(self, residual: Array, of_common: Any = 0) -> tuple[Array, Any]:
        """The moves of the tasks' and the common weights that undo their ridges' residuals."""
        rows, shift = self.rows, None
        move = rows.by_task(self.inverses, -residual)
        if self.common is not None:
            pull = (residual + self.diagonal * move).sum(axis=0, keepdims=True) - of_common
            shift = self.common.times(xp.where(rows.usable[-1:], pull, 0))
            move += rows.by_task(self.inverses, self.diagonal * shift) - shift
        return move, shift

    def solve(self, near: _Point, scales: Array) -> _Point:
        """A step towards `w + (r / λ) gradient = 0`. It is exact at the scales of the factors."""
        rows, m, variance = self.rows, self.rows.n_tasks, (scales * self.rows.per_lam)[None]
        x, gradient, is_penalised = near.x[:m], near.gradient[:m], rows.is_penalised[None]
        residual = xp.where(is_penalised, self.stiffness * (x + variance * gradient), gradient)
        move, shift = self.response(residual, near.gradient[m:])
        gradient = xp.where(rows.usable[:m], gradient - residual - self.stiffness * move, 0)
        # Beyond the bound the equation itself is the more exact, and it gives exact zeros.
        x = xp.where(is_penalised & (variance * self.stiffest < 1), -variance * gradient, x + move)
        if shift is not None:
            x, gradient = xp.vstack([x, near.x[m:] + shift]), xp.vstack([gradient, 0 * shift])
        return _Point(xp.where(rows.usable, x, 0), gradient, scales)

    def slope(self, ridges: _Point) -> Array:
        """∇f at a result of `solve`, where `u = -gradient / λ`."""
        length = self.rows.norms(ridges.gradient)
        return (self.rows.lam - length * (length * self.rows.per_lam)) / 2

    def quadratic(self, ridges: _Point, damping: Array) -> Quadratic:
        """∇²f, likewise. A group's first entry stands for all of it."""
        rows, stiffness, length = self.rows, self.stiffness, self.rows.norms(ridges.gradient)
        # With u of this length, one step is exact for orthogonal columns, however far it goes.
        wanted = xp.sqrt((1 + length * rows.per_lam) / 2) * rows.is_penalised.astype(length.dtype)
        u = ridges.gradient[: rows.n_tasks] * -divide(wanted, length)[None]
        pushed, movable = stiffness * u, rows.is_penalised & (length > 0) & rows.is_leader
        own = (pushed * u * (1 - stiffness / self.diagonal)).sum(axis=0)

        def times(step: Array) -> Array:
            push = pushed * rows.spread(step)[None]
            return rows.pooled((u * push - pushed * self.response(-push)[0]).sum(axis=0))

        if select.forms_newton_matrix(len(length)):
            matrix = self.coupling(pushed, pushed) + xp.diag(own)
            if self.common is not None:
                mixed = self.coupling(self.on_common, pushed)
                matrix -= mixed.T @ self.common.matrix[0] @ mixed
            matrix = rows.pooled(rows.pooled(matrix).T).T
            diagonal = matrix.diagonal()
        else:
            reduction = rows.problem.prepared.join([each.reduction for each in self.inverses])
            matrix, diagonal = None, rows.pooled(own + (pushed * pushed * reduction).sum(axis=0))
        cancelled = rows.pooled((pushed * pushed / self.diagonal).sum(axis=0))
        added = 16 * epsilon(u) * cancelled + damping * xp.abs(diagonal)
        return Quadratic(matrix, times, diagonal, added, movable)


def _chord_steps(
    factors: _Factors,
    measured: Callable[[_Point], _Iterate],
    start: _Iterate,
    ridges: _Point,
    damping: Array,
    tol: Array,
    slack: Array,
) -> tuple[_Iterate, Array]:
    """The best iterate, and the scales to factorise at next."""
    quadratic = factors.quadratic(ridges, damping)

    def step(last: _Chord) -> _Chord:
        face = quadratic.minimise(factors.slope(last.ridges), last.ridges.scales, last.face)
        old, aim = last.best, factors.rows.spread(face.point)
        new = measured(factors.solve(last.ridges, aim))
        gains = new.value <= old.value + xp.where(new.violation < old.violation, slack, -slack)
        running = gains & (new.violation < _SLOWEST * old.violation) & (new.violation > tol)
        ridges = branch(running, lambda: factors.solve(new.point, aim), lambda: last.ridges)
        return _Chord(either(gains, new, old), ridges, aim, face, running)

    first = _Chord(start, ridges, ridges.scales, quadratic.unfactored(), xp.array(True))
    last = loop(lambda last: last.running, step, first)
    return last.best, last.aim
