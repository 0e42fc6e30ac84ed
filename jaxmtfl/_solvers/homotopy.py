"""A quick first answer to a small Lasso, by following its path from zero.

A step has no factorisation, so on a small design it costs a fraction of a Newton step. Its
rank-one updates drift, and it stops at dependent columns, so the answer is only a start: the
active-set engine checks it, and goes on from there if it has to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import epsilon


class _Path(NamedTuple):
    feature: Array  # (slots,), the one in each; -1 if empty
    columns: Array  # (slots, n), signed so that their weights are positive
    inverse: Array  # (slots, n), their pseudo-inverse
    weights: Array  # (slots,)
    correlation: Array  # (d,), with the residual
    level: Array  # the penalty that the weights are optimal for
    n_steps: Array
    going: Array


def follow_path(X: Array, y: Array, max_steps: Array) -> tuple[Array, Array]:
    """Lower the penalty of `‖X w - y‖² / 2 + level ‖w‖₁` to 1. Returns w and the steps."""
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
        length = jnp.minimum(distances[event], path.level - 1)
        adds = event < n_features

        column = X[:, event] * side[event]
        shares = path.inverse @ jnp.where(adds, column, path.inverse[event - n_features])
        turn = jnp.where(adds, column - shares @ path.columns, path.inverse[event - n_features])
        dual = turn / (turn @ turn)
        independent = ~adds | (turn @ turn > negligible * (column @ column))
        going = (length < path.level - 1) & independent
        slot = jnp.where(adds, jax.lax.argmin(path.feature, 0, jnp.int32), event - n_features)
        changes = going & (slots == slot)
        # The changed slot gets the dual or zeros, in the same rank-one update as the rest.
        shares = jnp.where(changes & adds, -1, shares)
        kept = jnp.where(changes & ~adds, 0, jnp.ones_like(shares))
        return _Path(
            jnp.where(changes, jnp.where(adds, event, -1), path.feature),
            path.columns.at[slot].set(column),
            kept[:, None] * (path.inverse - shares[:, None] * dual[None]),
            jnp.where(changes, 0, path.weights + length * growth),
            path.correlation - length * rate,
            path.level - length,
            path.n_steps + 1,
            going & (path.n_steps + 1 < jnp.minimum(max_steps, 8 * len(slots))),
        )

    correlation, empty = y @ X, jnp.zeros((len(slots), n_rows), X.dtype)
    level = jnp.abs(correlation).max()
    going = (level > 1 + negligible) & (max_steps > 0)
    path = _Path(slots * 0 - 1, empty, empty, empty[:, 0], correlation, level, jnp.int32(0), going)
    path = jax.lax.while_loop(lambda path: path.going, step, path)
    sizes = jnp.zeros_like(correlation).at[path.feature].add(path.weights)
    return sizes * jnp.sign(path.correlation), path.n_steps
