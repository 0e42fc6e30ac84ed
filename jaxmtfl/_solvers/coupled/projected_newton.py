"""A quadratic of nonnegative entries, by Newton steps on faces (Moré and Toraldo, 1991).

A step solves for the free entries, and takes the best of a few points on its projection onto the
bounds. The entries that it stops there are held from then on. The search ends once it has most of
the decrease that the face would give without bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import possibly, reduced, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.linalg import cho_solve, cholesky, vdot
from jaxmtfl._backend.loops import branch, loop, settle
from jaxmtfl._numerics import epsilon

_MAX_FACES, _MAX_CG_STEPS = 30, 200
_ENOUGH = 0.9
_CG_TOLERANCE = 0.03


class Face(NamedTuple):
    """A point, and a Cholesky factor that serves for as long as the same entries are free."""

    point: Array
    free: Array
    factored: Array  # the entries that were free in the factor
    lower: Any
    damping: Array  # the multiple of `Quadratic.added` that the factor has
    n_left: Array


class Quadratic(NamedTuple):
    """One Hessian, for any number of slopes. Without a matrix, conjugate gradients solve it."""

    matrix: Array | None
    times: Callable[[Array], Array]
    diagonal: Array
    added: Array  # to the diagonal, which makes dependent entries an ordinary case
    movable: Array

    def unfactored(self) -> Face:
        """The `earlier` face of a first call."""
        one, movable = xp.ones_like(self.diagonal[0]), self.movable
        return Face(self.diagonal, movable, ~movable, self.matrix, one, xp.int32(0))

    def minimise(self, slope: Array, start: Array, earlier: Face) -> Face:
        """Descend on `slope's + s'H s / 2`, for the step s from `start`."""
        free = self.movable & ((start > 0) | (slope < 0))
        first = earlier._replace(point=start, free=free, n_left=xp.int32(_MAX_FACES))
        state = first, slope, xp.zeros_like(slope[0])
        return loop(lambda state: state[0].n_left > 0, lambda state: self._step(*state), state)[0]

    def _step(self, now: Face, gradient: Array, so_far: Array) -> tuple[Face, Array, Array]:
        """`gradient` is that at the face's point, and `so_far` the change that led there."""
        (point, free, _, lower, *_), added = now, now.damping * self.added
        if self.matrix is None:
            move = self._conjugate_gradients(free, added, xp.where(free, -gradient, 0))
        else:
            factorise = partial(self._factor, free, added)
            lower = branch(reduced(any=[free != now.factored])[0], factorise, lambda: now.lower)
            move = cho_solve(lower, xp.where(free, -gradient, 0))
        if not possibly(crosses := ~(point + move >= 0)):
            face = Face(point + move, free, free, lower, now.damping, 0 * now.n_left)
            return face, gradient, so_far

        # Up to the first bound that it meets, the step is sure to descend.
        ratios = xp.where(crosses & (point > 0), point / move, -1)
        minus_sure, descent = reduced(max=[ratios], sum=[gradient * move])
        shorter = [] if self.matrix is None else [1 / 2, 1 / 4, 1 / 16]
        lengths = xp.array([-minus_sure * (1 + 4 * epsilon(move)), 1, *shorter], move.dtype)
        moves = xp.maximum(lengths[:, None] * move[None], -point[None])
        products = each(self.times, moves) if self.matrix is None else moves @ self.matrix
        (changes,) = reduced(sum=[moves * (gradient[None] + products / 2)])
        best, is_sound = changes.argmin(), xp.isfinite(changes).all()
        taken = is_sound & (changes[best] < 0)
        point = xp.where(taken, point + moves[best], point)
        least, so_far = so_far + descent / 2, so_far + xp.where(taken, changes[best], 0)
        face = Face(
            point,
            free & ~(is_sound & crosses & (point <= 0)),
            free == is_sound,  # so a factor that failed serves no face
            lower,
            xp.where(is_sound, now.damping, 30 * now.damping),
            xp.where(so_far <= _ENOUGH * least, 0, now.n_left - 1),
        )
        return face, xp.where(taken, gradient + products[best], gradient), so_far

    def _factor(self, free: Array, added: Array) -> Array:
        system = xp.where(free[:, None] & free[None], self.matrix, 0)
        return cholesky(system + xp.diag(xp.where(free, added, 1)))

    def _conjugate_gradients(self, free: Array, added: Array, right: Array) -> Array:
        """With the diagonal as the preconditioner."""
        per_diagonal = xp.where(free, 1 / (xp.abs(self.diagonal) + added), 0)
        first = vdot(right, per_diagonal * right)

        def step(_: Array, state: Any) -> tuple[Any, Array]:
            solution, residual, direction, size = state
            product = self.times(direction) + added * direction
            length = xp.where(size == 0, 0, size / xp.maximum(vdot(direction, product), 0))
            residual = residual - length * product
            left = vdot(residual, per_diagonal * residual)
            onward = per_diagonal * residual + left / size * direction
            state = solution + length * direction, residual, onward, left
            return state, left > _CG_TOLERANCE**2 * first

        return settle(step, (0 * right, right, per_diagonal * right, first), _MAX_CG_STEPS)[0]
