"""A quick first answer to a small Lasso, by following its path from zero.

A step has no factorisation, so on a small design it costs a fraction of a Newton step. Its
rank-one updates drift, and it stops at dependent columns, so the answer is only a start: it is
checked, and Newton steps go on from there if they have to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import divide, epsilon
from jaxmtfl._programs.control import loop


class _Path(NamedTuple):
    feature: Array  # (slots,), the one in each, plus d if its weight is negative; -1 if empty
    columns: Array  # (slots, n), signed so that their weights are positive
    inverse: Array  # (slots, n), their pseudo-inverse
    weights: Array  # (slots,)
    correlation: Array  # (d,), with the residual
    level: Array  # the penalty that the weights are optimal for
    passed: tuple[Array, Array] | None  # `feature` and `weights` at each stop
    n_steps: Array
    going: Array


def follow_path(
    X: Array, y: Array, cost: Array, max_steps: Array, stops: Array | None = None
) -> tuple[Array, Array]:
    """The minimum of `‖X w - y‖² / 2 + cost'|w|`, and the steps.

    With `stops >= 1`, a minimum for each of those multiples of the cost.
    """
    per_cost = divide(1, cost)
    path = _descend(X * per_cost[None], y, max_steps, stops)

    def spread(feature: Array, weights: Array) -> Array:
        sides = jnp.zeros(2 * len(per_cost), X.dtype).at[feature].add(weights).reshape(2, -1)
        return (sides[0] - sides[1]) * per_cost

    if path.passed is None:
        return spread(path.feature, path.weights), path.n_steps
    return jax.vmap(spread)(*path.passed), path.n_steps


def _descend(X: Array, y: Array, max_steps: Array, stops: Array | None) -> _Path:
    """Lower the penalty of `‖X w - y‖² / 2 + level ‖w‖₁` to 1."""
    n_rows, n_features = X.shape
    slots = jnp.arange(min(n_rows, n_features), dtype=jnp.int32)
    negligible = epsilon(X) ** 0.5

    def step(path: _Path) -> _Path:
        # Along this direction the correlations of all active columns fall at the rate 1.
        direction = jnp.ones_like(path.weights) @ path.inverse
        growth, rate = path.inverse @ direction, direction @ X
        side = jnp.sign(path.correlation - path.level * rate)
        closing = 1 - side * rate
        enters = (path.level - side * path.correlation) / closing
        distances = jnp.concatenate(
            [
                jnp.where(closing > negligible, enters, jnp.inf),
                jnp.where(growth < 0, -path.weights / growth, jnp.inf),
            ]
        )
        event = jax.lax.argmin(distances, 0, jnp.int32)
        length = jnp.minimum(_at(distances, event), path.level - 1)
        adds = event < n_features

        sign, leaving = _at(side, event), _at(path.inverse, event - n_features)
        column = _at(X, event, axis=1) * sign
        shares = path.inverse @ jnp.where(adds, column, leaving)
        turn = jnp.where(adds, column - shares @ path.columns, leaving)
        dual = turn / (turn @ turn)
        independent = ~adds | (turn @ turn > negligible * (column @ column))
        going = (length < path.level - 1) & independent
        slot = jnp.where(adds, jax.lax.argmin(path.feature, 0, jnp.int32), event - n_features)
        changes = going & (slots == slot)
        # The changed slot gets the dual or zeros, in the same rank-one update as the rest.
        shares = jnp.where(changes & adds, -1, shares)
        kept = jnp.where(changes & ~adds, 0, jnp.ones_like(shares))
        feature = jnp.where(sign < 0, event + n_features, event)
        return _Path(
            jnp.where(changes, jnp.where(adds, feature, -1), path.feature),
            jax.lax.dynamic_update_index_in_dim(
                path.columns, column, slot, 0, allow_negative_indices=False
            ),
            kept[:, None] * (path.inverse - shares[:, None] * dual[None]),
            jnp.where(changes, 0, path.weights + length * growth),
            path.correlation - length * rate,
            path.level - length,
            _pass_stops(path, growth, stops),
            path.n_steps + 1,
            going & (path.n_steps + 1 < jnp.minimum(max_steps, 8 * len(slots))),
        )

    correlation, empty = y @ X, jnp.zeros((len(slots), n_rows), X.dtype)
    level, passed = jnp.abs(correlation).max(), None
    if stops is not None:
        passed = (
            jnp.zeros((len(stops), len(slots)), jnp.int32),
            jnp.zeros((len(stops), len(slots)), X.dtype),
        )
    going = (level > 1 + negligible) & (max_steps > 0)
    state = slots * 0 - 1, empty, empty, empty[:, 0], correlation, level, passed
    return loop(lambda path: path.going, step, _Path(*state, jnp.int32(0), going))


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` with the index clamped, in one operation: a step's time is their number."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _pass_stops(path: _Path, growth: Array, stops: Array | None) -> tuple[Array, Array] | None:
    """Extend the current piece of the path to every stop ahead. Later pieces correct their own."""
    if stops is None or path.passed is None:
        return None
    ahead = (path.level - stops)[:, None]
    # So that no weight appears at λ_max by rounding, a stop at a corner keeps the piece before.
    on_piece = ahead > 64 * epsilon(stops) * path.level
    weights = path.weights[None] + ahead * growth[None]
    feature, before = path.passed
    return jnp.where(on_piece, path.feature[None], feature), jnp.where(on_piece, weights, before)
