"""An exact Lasso on a few unit-length columns, by Newton steps on faces.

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

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxmtfl._numerics import count, epsilon

# A column enters with the worst violator if its violation is at least this share of that one's.
_ENTRY_SHARE = 0.6
_DAMPING = 16  # in rounding units


class _Search(NamedTuple):
    point: Array
    gradient: Array
    signs: Array
    damping: Array
    bold: Array
    singular: Array
    done: Array
    n_steps: Array


def solve_working_set(
    gram: Array,
    gradient: Array,
    start: Array,
    cost: Array,
    *,
    max_rank: Array,
    negligible: Array,
    good_enough: Array,
    max_steps: Array,
) -> tuple[Array, Array, Array]:
    """Minimise `s'gradient + s'gram s / 2 + cost'|start + s|` over the step s.

    No column enters for a violation under `negligible`, and the search ends once none has more
    than `good_enough`. Columns enter singly once `max_rank` are in use. Returns the point, the
    steps used, and whether the last face had nearly dependent columns.
    """
    free = cost == 0
    position = jnp.arange(len(start))
    diagonal = position[:, None] == position[None, :]

    def widened_face(point: Array, gradient: Array) -> tuple[Array, Array]:
        urge = jnp.where(point == 0, jnp.abs(gradient) - cost, 0)
        strongest = urge.max()
        wanted = (urge > negligible) & (free | (urge >= _ENTRY_SHARE * strongest))
        # More columns than the rank would make the face singular, so the weaker ones wait.
        queue = jnp.where(wanted, urge, 0)
        tied_ahead = (queue[None, :] == queue[:, None]) & (position[None, :] < position[:, None])
        n_ahead = count((queue[None, :] > queue[:, None]) | tied_ahead, axis=1)
        enters = wanted & (n_ahead < jnp.maximum(max_rank - count(point != 0), 1))
        return jnp.where(enters, -jnp.sign(gradient), jnp.sign(point)), strongest

    def step(search: _Search) -> _Search:
        face = search.signs != 0
        base = jnp.where(face, search.point, 0)
        slope = gradient + gram @ (base - start) + cost * search.signs
        hessian = jnp.where(face[:, None] & face[None, :], gram, 0)
        hessian += jnp.where(diagonal, jnp.where(face, search.damping, 1)[None, :], 0)
        factor = jax.lax.linalg.cholesky(hessian.T, symmetrize_input=False)
        least_pivot = jnp.square(jnp.diagonal(factor).min())
        factored = least_pivot >= search.damping / 2  # else rounding outweighed the damping
        singular = least_pivot < epsilon(gram) ** 0.5
        move = jnp.where(factored, -cho_solve((factor, True), jnp.where(face, slope, 0)), 0)

        crosses = (search.signs * (base + move) < 0) & ~free
        reach = jnp.where(crosses, -base / move, jnp.inf)
        length = jnp.minimum(reach.min(), 1)
        blocks = reach <= length
        candidate = jnp.where(blocks, 0, base + length * move)
        new_gradient = gradient + gram @ (candidate - start)
        change = jnp.sum(
            (candidate - search.point) * (search.gradient + new_gradient) / 2
            + cost * (jnp.abs(candidate) - jnp.abs(search.point))
        )

        arrived = factored & ~crosses.any()
        bold = search.bold & ~singular
        descends = (base == search.point).all() | (change < 0)
        moves = descends & (arrived | ~bold)
        point = jnp.where(moves, candidate, search.point)
        new_gradient = jnp.where(moves, new_gradient, search.gradient)
        widened, strongest = widened_face(point, new_gradient)
        narrowed = jnp.where(jnp.where(bold, crosses, blocks), 0, search.signs)
        no_gain = change > -jnp.square(negligible) / 4
        return _Search(
            point,
            new_gradient,
            signs=jnp.where(arrived, widened, narrowed),
            damping=jnp.where(factored, search.damping, 8 * search.damping),
            bold=jnp.where(arrived, descends, bold),
            singular=singular,
            done=arrived & descends & ((strongest <= good_enough) | no_gain),
            n_steps=search.n_steps + 1,
        )

    search = _Search(
        start,
        gradient,
        signs=widened_face(start, gradient)[0],
        damping=jnp.asarray(_DAMPING * epsilon(gram), gram.dtype),
        bold=jnp.array(True),
        singular=jnp.array(False),
        done=jnp.array(False),
        n_steps=jnp.int32(0),
    )
    search = jax.lax.while_loop(lambda s: ~s.done & (s.n_steps < max_steps), step, search)
    return search.point, search.n_steps, search.singular
