"""An exact elastic net on a few unit-length columns, by Newton steps on faces.

A face is a choice of sign for each entry, 0 included. The objective is quadratic on a face, so
one Cholesky solve finds its minimum. Each solve starts afresh from the Gram matrix: nothing
drifts. If the minimum keeps the signs, it is taken and the columns that most want to enter
join the face. If not, the face shrinks in one of two ways:

- boldly: all entries that changed sign leave at once, and the point reached in the end is kept
  only if it is better;
- carefully: the point moves until the first entry reaches 0, which always descends.

A slight damping makes dependent columns an ordinary case. If they can lower the penalty
without changing the fit, the step runs far along that direction, and one of them reaches 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxmtfl._numerics import count, epsilon
from jaxmtfl._programs.arrays import inner_products, on_host
from jaxmtfl._programs.batching import each
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.compiling import program
from jaxmtfl._programs.control import loop

# A column enters with the worst violator if its violation is at least this share of that one's.
_ENTRY_SHARE = 0.6
_DAMPING = 16  # in rounding units


class Gram(NamedTuple):
    """The curvature of k columns, held as their inner products."""

    matrix: Array  # (k, k)

    def times(self, vector: Array) -> Array:
        """The product with a vector."""
        return self.matrix @ vector

    def solve(self, face: Array, ridge: Array, damping: Array, right: Array) -> tuple[Array, Array]:
        """The system on a face, and its squared pivots."""
        diagonal = jnp.diag(jnp.where(face, ridge + damping, 1))
        hessian = jnp.where(face[:, None] & face[None, :], self.matrix, 0) + diagonal
        factor = jax.lax.linalg.cholesky(hessian.T, symmetrize_input=False)
        return cho_solve((factor, True), right), jnp.square(jnp.diagonal(factor))


class Columns(NamedTuple):
    """The curvature of many more columns than rows. Its systems are solved in the n × n form."""

    matrix: Array  # (n, k)

    def times(self, vector: Array) -> Array:
        """The product with a vector."""
        return (self.matrix @ vector) @ self.matrix

    def solve(self, face: Array, ridge: Array, damping: Array, right: Array) -> tuple[Array, Array]:
        """The system on a face, and lower bounds on its squared pivots."""
        # Woodbury's identity cancels digits, so columns without a ridge need more damping.
        give = jnp.where(face, 1 / jnp.where(ridge > 0, ridge + damping, damping ** (1 / 3)), 0)
        kernel = (self.matrix * give[None]) @ self.matrix.T
        factor = jax.lax.linalg.cholesky(
            kernel + jnp.eye(len(kernel), dtype=kernel.dtype), symmetrize_input=False
        )
        taken = cho_solve((factor, True), self.matrix @ (give * right)) @ self.matrix
        pivots = jnp.where(face, ridge + damping, 1)
        return give * (right - taken), jnp.where(jnp.isfinite(taken).all(), pivots, 0)


def curvature_of(columns: Array) -> Gram | Columns:
    """The cheaper form for `(tasks, n, k)` columns."""
    n_rows, n_columns = columns.shape[1:]
    return Gram(inner_products(columns)) if n_columns <= gram_limit(n_rows) else Columns(columns)


def gram_limit(n_rows: int) -> int:
    """The most columns for which a Gram matrix is the cheaper form."""
    return max(2 * n_rows, 256)


class WorkingSet(NamedTuple):
    """Minimise `s'gradient + s'(curvature + ridge) s / 2 + cost'|start + s|` over the step s."""

    curvature: Gram | Columns
    ridge: Array
    gradient: Array
    start: Array
    cost: Array
    max_rank: Array  # columns enter singly once this many are in use
    negligible: Array  # no column enters for a smaller violation
    good_enough: Array  # the search ends once no column has a larger one
    max_steps: Array


def capacity(n_columns: int) -> int:
    """The round size at which the host solves a working set."""
    return bucket(n_columns, smallest=32, per_doubling=1 if n_columns <= 128 else 2)


def sets_at_once(n_columns: int) -> int:
    """How many working sets the host gives its kernel in one call."""
    return {32: 32, 64: 8}.get(capacity(n_columns), 1)


def solve_working_sets(sets: WorkingSet) -> Callable[[], tuple[Array, Array, Array]]:
    """Begin `search` on each set. The function that is returned waits for the results."""
    if not on_host():
        return partial(each, search, sets)
    (n_sets, n_columns), matrix = sets.start.shape, sets.curvature.matrix
    shape = sets_at_once(n_columns), capacity(n_columns)
    # Each array that crosses over takes as long as a step, so the small ones go as one.
    packed: Any = np.zeros((shape[0], 5, shape[1]), matrix.dtype)
    for row, vector in enumerate(sets[1:5]):
        packed[:n_sets, row, :n_columns] = vector
    for column, number in enumerate(sets[5:]):
        packed[:n_sets, 4, column] = number
    matrix = padded(matrix, (shape[0], capacity(matrix.shape[1]), shape[1]))
    under_way = _search_packed(type(sets.curvature)(matrix), packed)

    def results() -> tuple[Any, Any, Any]:
        found = np.asarray(under_way)[:n_sets]
        return found[:, :n_columns], found[:, -2].astype(np.int32), found[:, -1] != 0

    return results


class _Search(NamedTuple):
    point: Array
    gradient: Array
    signs: Array  # the face to solve on next
    damping: Array
    bold: Array
    dependent: Array
    done: Array
    n_steps: Array


def search(problem: WorkingSet) -> tuple[Array, Array, Array]:
    """The minimum, the steps used, and whether the unpenalised columns seem dependent."""
    start, no = problem.start, jnp.array(False)
    signs, _ = _widen(problem, start, problem.gradient)
    damping = jnp.asarray(_DAMPING * epsilon(start), start.dtype)
    first = _Search(start, problem.gradient, signs, damping, ~no, no, no, jnp.int32(0))
    last = loop(
        lambda now: ~now.done & (now.n_steps < problem.max_steps),
        partial(_step, problem),
        first,
    )
    return last.point, last.n_steps, last.dependent


@program
def _search_packed(curvature: Gram | Columns, packed: Array) -> Array:
    def of_set(curvature: Gram | Columns, rows: Array) -> Array:
        max_rank, negligible, good_enough, max_steps = rows[4, :4]
        stops = max_rank.astype(jnp.int32), negligible, good_enough, max_steps.astype(jnp.int32)
        point, *facts = search(WorkingSet(curvature, rows[0], rows[1], rows[2], rows[3], *stops))
        return jnp.concatenate([point, jnp.stack([fact.astype(point.dtype) for fact in facts])])

    return each(of_set, curvature, packed)


def _gradient_at(problem: WorkingSet, point: Array) -> Array:
    step = point - problem.start
    return problem.gradient + problem.curvature.times(step) + problem.ridge * step


def _widen(problem: WorkingSet, point: Array, gradient: Array) -> tuple[Array, Array]:
    """The point's face with the columns that most want to enter, and the worst violation."""
    urge = jnp.where(point == 0, jnp.abs(gradient) - problem.cost, 0)
    strongest = urge.max()
    enters = (urge > problem.negligible) & (
        (problem.cost == 0) | (urge >= _ENTRY_SHARE * strongest)
    )
    if isinstance(problem.curvature, Gram):
        # More columns than the rank would make the face singular, so the weaker ones wait.
        queue, position = jnp.where(enters, urge, 0), jnp.arange(len(point))
        tied_ahead = (queue[None, :] == queue[:, None]) & (position[None, :] < position[:, None])
        n_ahead = count((queue[None, :] > queue[:, None]) | tied_ahead, axis=1)
        enters &= n_ahead < jnp.maximum(problem.max_rank - count(point != 0), 1)
    return jnp.where(enters, -jnp.sign(gradient), jnp.sign(point)), strongest


def _step(problem: WorkingSet, now: _Search) -> _Search:
    cost, face = problem.cost, now.signs != 0
    base = jnp.where(face, now.point, 0)
    slope = jnp.where(face, _gradient_at(problem, base) + cost * now.signs, 0)
    newton, pivots = problem.curvature.solve(face, problem.ridge, now.damping, slope)
    factored = pivots.min() >= now.damping / 2  # else rounding outweighed the damping
    slight = ~(pivots >= epsilon(cost) ** 0.5)
    move = jnp.where(factored, -newton, 0)

    crosses = (now.signs * (base + move) < 0) & (cost != 0)
    reach = jnp.where(crosses, -base / move, jnp.inf)
    length = jnp.minimum(reach.min(), 1)
    blocks = reach <= length
    candidate = jnp.where(blocks, 0, base + length * move)
    gradient = _gradient_at(problem, candidate)
    change = jnp.sum(
        (candidate - now.point) * (now.gradient + gradient) / 2
        + cost * (jnp.abs(candidate) - jnp.abs(now.point))
    )

    arrived = factored & ~crosses.any()
    bold = now.bold & ~(slight.any() & isinstance(problem.curvature, Gram))
    descends = (base == now.point).all() | (change < 0)
    moves = descends & (arrived | ~bold)
    point = jnp.where(moves, candidate, now.point)
    gradient = jnp.where(moves, gradient, now.gradient)
    widened, strongest = _widen(problem, point, gradient)
    narrowed = jnp.where(jnp.where(bold, crosses, blocks), 0, now.signs)
    no_gain = change > -jnp.square(problem.negligible) / 4
    return _Search(
        point,
        gradient,
        signs=jnp.where(arrived, widened, narrowed),
        damping=jnp.where(factored, now.damping, 8 * now.damping),
        bold=jnp.where(arrived, descends, bold),
        dependent=(slight & (cost == 0)).any(),
        done=arrived & descends & ((strongest <= problem.good_enough) | no_gain),
        n_steps=now.n_steps + 1,
    )
