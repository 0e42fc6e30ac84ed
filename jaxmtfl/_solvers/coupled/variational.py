"""Newton steps for ℓ2 rows, on the penalty's variational form (Bach et al., 2012).

A row's norm is the least of `(‖w_j‖² / r_j + r_j) / 2` over its scale `r_j ≥ 0`. For given scales,
each task is a ridge regression with the diagonal `B = λ / r`. What is left, f(r), is smooth and
convex. With the loss's Hessians G_t, and `u_t = w_t / r`,

    ∂f/∂r_j = λ_j (1 - Σ_t u_tj²) / 2,      ∇²f = Σ_t (u_t u_t') ∘ (B - B (G_t + B)⁻¹ B).

So a step has one unknown a row, or a group, however many tasks there are. A common part is the
centre of the ridges, and is eliminated with them. Other losses give G_t at the last point.

A Newton step factorises each `G_t + B`, and forms ∇²f. Chord steps then reuse both, for as long as
they gain fast. Each starts from the true gradient, so it also mends the rounding of the last. After
a step that was too long, both Hessians are damped (Levenberg and Marquardt).
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmtfl._backend.arrays import possibly, widened, xp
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
_SHORTEST = 1e-3  # of the lengths that the line search tries
_DAMPING_AFTER_FAILURE = 1e-3
_LEAST_DESCENT = 1e-6  # of the objective, for a round to count as progress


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
    aim: Array  # the scales to factorise at
    damping: Array  # relative to the Hessians' diagonals
    n_idle: Array
    n_steps: Array


def minimise(
    problem: Composite, start: Unknowns, violation: Array, limits: Limits, shares_hessian: bool
) -> tuple[Unknowns, Unknowns, Array, Array]:
    """The last point, the one before, the Newton steps, and whether the objective fell."""
    rows, zero = ScaledRows(problem, shares_hessian), xp.int32(0)
    method = _Method(rows, divide(rows.packed(start), rows.unit), violation, limits.tol)
    first = method.first

    def unfinished(last: _Search) -> Array:
        can_go_on = (last.n_idle < _PATIENCE) & (last.n_steps < limits.max_steps)
        if problem.objective.datafit.can_separate:
            can_go_on &= (last.n_steps < _STEPS_TO_SEPARATE) | (last.damping > method.damping)
        return ((last.best.violation > limits.tol) | (last.n_steps == 0)) & can_go_on

    begun = _Search(first, first.point.x, first.point.scales, method.damping, zero, zero)
    best, previous, *_, n_steps = loop(unfinished, method.step, begun)
    fell = first.value - best.value > xp.maximum(method.slack, _LEAST_DESCENT * method.size)
    return rows.unknowns(best.point.x), rows.unknowns(previous), n_steps, fell


class _Method:
    """The steps from one start."""

    def __init__(self, rows: ScaledRows, x: Array, violation: Array, tol: Array) -> None:
        self.rows, self.tol = rows, tol
        self.smooth: Callable[[Array], tuple[Array, Array]] = rows.smooth
        (value, gradient), self.hessians = rows.smooth(x), None
        if rows.problem.objective.datafit.is_quadratic:
            self.hessians = rows.hessians(x, violation)
            self.smooth = rows.quadratic(self.hessians, x, value, gradient)
        point = _Point(x, gradient, rows.norms(x))
        self.first = _Iterate(point, value + self._penalty(point), widened(violation))
        # The data may be coarser than the arithmetic.
        self.size = xp.abs(self.first.value) + 1
        self.slack = 16 * epsilon(violation) * self.size
        self.least_damping = max(16 * epsilon(x), epsilon(violation))
        self.damping = xp.full_like(value, max(epsilon(x) ** 0.6, self.least_damping))

    def step(self, last: _Search) -> _Search:
        """Factorise, solve the ridge regressions, and go on by Newton and chord steps."""
        old, damping = last.best, last.damping
        # The loss's own damping falls with ours, so that it cannot hold back a long descent.
        caution = old.violation * xp.minimum(damping / self.damping, 1)
        hessians = self.hessians or self.rows.hessians(old.point.x, caution)
        factors = _Factors.of(self.rows, hessians, last.aim, damping)
        length, new = self._line_search(old, ridges := factors.solve(old.point, last.aim))
        # Without this share of the violation, rounding would favour one of two equal columns.
        quadratic = partial(factors.quadratic, ridges, damping + new.violation / 100)
        best, aim = branch(
            (length == 1) & (new.violation > self.tol),
            lambda: self._chord_steps(factors, quadratic(), new, ridges),
            lambda: (new, new.point.scales),
        )
        gains = (best.value < old.value - self.slack) | (best.violation < old.violation / 2)
        lowered = xp.maximum(xp.where(gains, damping / 10, damping), self.least_damping)
        raised = xp.maximum(30 * damping, xp.where(length > 0, 0, _DAMPING_AFTER_FAILURE))
        previous = either(length > 0, old.point.x, last.previous)
        damping = xp.where(length == 1, lowered, raised)
        n_idle = xp.where(gains, 0, last.n_idle + 1)
        return _Search(best, previous, aim, damping, n_idle, last.n_steps + 1)

    def _line_search(self, old: _Iterate, end: _Point) -> tuple[Array, _Iterate]:
        """The form is convex in weights and scales together. The length is 0 if none descends."""

        def shorten(_: Array, last: tuple[Array, _Iterate]) -> tuple[Any, Array]:
            length, point = last[0] / 4, end
            if possibly(length < 1):
                point = jax.tree.map(lambda a, b: b + (1 - length) * (a - b), old.point, end)
            new = self._measured(point)
            fails = ~(new.value <= old.value + xp.where(length == 1, self.slack, -self.slack))
            gives_up = fails & (length < _SHORTEST)
            return (xp.where(gives_up, 0, length), new), fails & ~gives_up

        length, new = settle(shorten, (xp.full_like(old.value, 4), old))
        return length, either(length > 0, new, old)

    def _chord_steps(
        self, factors: "_Factors", quadratic: Quadratic, start: _Iterate, ridges: _Point
    ) -> tuple[_Iterate, Array]:
        """The best iterate, and the scales to factorise at next."""

        def step(last: _Chord) -> _Chord:
            face = quadratic.minimise(factors.slope(last.ridges), last.ridges.scales, last.face)
            old, aim = last.best, self.rows.spread(face.point)
            new = self._measured(factors.solve(last.ridges, aim))
            slack = xp.where(new.violation < old.violation, self.slack, -self.slack)
            gains = new.value <= old.value + slack
            running = gains & (new.violation < _SLOWEST * old.violation)
            running &= new.violation > self.tol
            ridges = branch(running, lambda: factors.solve(new.point, aim), lambda: last.ridges)
            return _Chord(either(gains, new, old), ridges, aim, face, running)

        first = _Chord(start, ridges, ridges.scales, quadratic.unfactored(), xp.array(True))
        last = loop(lambda last: last.running, step, first)
        return last.best, last.aim

    def _measured(self, point: _Point) -> _Iterate:
        value, gradient = self.smooth(point.x)
        violation = self.rows.violation(point.x, gradient)
        return _Iterate(point._replace(gradient=gradient), value + self._penalty(point), violation)

    def _penalty(self, point: _Point) -> Array:
        """`Σ_j λ_j (‖w_j‖² / r_j + r_j) / 2`."""
        terms = divide(xp.square(self.rows.norms(point.x)), point.scales) + point.scales
        return vdot(self.rows.lam, terms * self.rows.is_leader.astype(terms.dtype)) / 2


class _Factors(NamedTuple):
    """The ridge regressions, factorised at some scales."""

    rows: ScaledRows
    inverses: list[Inverses]
    precision: Array  # λ / r, that of the weights' normal prior
    largest: Array  # its bound, beyond which ∇²f would be lost in rounding
    diagonal: Array  # B: that precision, the penalty's own ridge, and the damping
    common: Inverses | None  # of the Schur complement that eliminates a common part

    @classmethod
    def of(
        cls, rows: ScaledRows, hessians: list[Hessians], scales: Array, damping: Array
    ) -> "_Factors":
        prepared = rows.problem.prepared
        curvature = prepared.join([own.diagonal for own in hessians])
        curvature = xp.maximum(curvature, rows.typical_curvature[: len(curvature)])
        ridge = rows.ridge[: len(curvature)] + damping * curvature
        largest = (curvature + ridge) * epsilon(scales) ** -0.4
        precision = xp.minimum(xp.where(rows.is_penalised, rows.lam / scales, 0)[None], largest)
        diagonal = precision + ridge
        inverses = list(map(Hessians.inverses, hessians, prepared.split(diagonal)))
        factors = cls(rows, inverses, precision, largest, diagonal, None)
        if not rows.has_common:
            return factors
        schur = Hessians(factors.coupling(*[factors.on_common] * 2)[None], is_root=False)
        # Where the tasks' own weights can do all that it does, only rounding is left of that.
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
        residual = xp.where(is_penalised, self.precision * (x + variance * gradient), gradient)
        move, shift = self.response(residual, near.gradient[m:])
        gradient = xp.where(rows.usable[:m], gradient - residual - self.precision * move, 0)
        # Beyond the bound the equation itself is the more exact, and it gives exact zeros.
        x = xp.where(is_penalised & (variance * self.largest < 1), -variance * gradient, x + move)
        if shift is not None:
            x, gradient = xp.vstack([x, near.x[m:] + shift]), xp.vstack([gradient, 0 * shift])
        return _Point(xp.where(rows.usable, x, 0), gradient, scales)

    def slope(self, ridges: _Point) -> Array:
        """∇f at a result of `solve`, where `u = -gradient / λ`."""
        length = self.rows.norms(ridges.gradient)
        return (self.rows.lam - length * (length * self.rows.per_lam)) / 2

    def quadratic(self, ridges: _Point, damping: Array) -> Quadratic:
        """∇²f, likewise. A group's first entry stands for all of it."""
        rows, precision, length = self.rows, self.precision, self.rows.norms(ridges.gradient)
        # With u of this length, one step is exact for orthogonal columns, however far it goes.
        wanted = xp.sqrt((1 + length * rows.per_lam) / 2) * rows.is_penalised.astype(length.dtype)
        u = ridges.gradient[: rows.n_tasks] * -divide(wanted, length)[None]
        pushed, movable = precision * u, rows.is_penalised & (length > 0) & rows.is_leader
        own = (pushed * u * (1 - precision / self.diagonal)).sum(axis=0)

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
        # Its terms in B nearly cancel, and their rounding must not make it indefinite.
        cancelled = rows.pooled((pushed * pushed / self.diagonal).sum(axis=0))
        added = 16 * epsilon(u) * cancelled + damping * xp.abs(diagonal)
        return Quadratic(matrix, times, diagonal, added, movable)
