"""A quick first answer to a small Lasso: LARS with the Lasso modification (Efron et al., 2004).

A step has no factorisation, so on a small design it costs a fraction of a Newton step. Its
rank-one updates drift, and it stops at dependent columns, so the answer is only a start: it is
checked, and Newton steps go on from there if they have to.
"""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import put_along, xp
from jaxmtfl._backend.batching import for_any, pick, place, update_where
from jaxmtfl._backend.loops import loop
from jaxmtfl._backend.reducing import reduced
from jaxmtfl._numerics import combine, epsilon, outer, times
from jaxmtfl._solvers.unit_tasks import UnitTasks


class _Knot(NamedTuple):
    feature: Array  # (slots,), the one in each, plus d if its weight is negative; 2 d if empty
    columns: Array  # (slots, n), signed so that their weights are positive
    inverse: Array  # (slots, n), their pseudo-inverse
    weights: Array  # (slots,)
    correlation: Array  # (d,), with the residual
    lam: Array  # the multiple of the penalty that the weights are optimal for
    on_grid: tuple[Array, Array] | None  # `feature` and `weights` at each λ of the grid
    n_steps: Array
    running: Array


def follow(tasks: UnitTasks, max_steps: Array, grid: Array | None = None) -> tuple[Array, Array]:
    """`(t, d)` the minimum, and the steps; 0 for a task with unpenalised columns.

    With a falling `grid` of multiples of the penalty, the minima are `(t, len(grid), d)`, and NaN
    past the point at which a task had to stop.
    """
    (n_tasks, n_features), y = tasks.per_norm.shape, tasks.targets.y

    def of_tasks(members: Any) -> tuple[Array, Array]:
        # With the columns over their penalty weights, all have the weight 1.
        scale, root = (
            xp.where(tasks.per_norm[members] > 0, 1 / tasks.penalty.weight[members], 0),
            tasks.design.root[members],
        )
        X = tasks.design.columns(members) * scale[..., None]
        end = _descend(
            X, root * y[members] / tasks.unit[members], tasks.free[members], max_steps, grid
        )
        feature, weights = end.on_grid or (end.feature, end.weights)
        sides = put_along(
            xp.zeros((*feature.shape[:-1], 2 * n_features + 1), y.dtype), feature, weights
        )
        x = sides[..., :n_features] - sides[..., n_features:-1]
        if grid is None:
            return xp.where(xp.isfinite(x * scale), x * scale, 0), end.n_steps
        is_reached = grid >= end.lam[..., None] * (1 - epsilon(y) ** 0.5)
        return xp.where(is_reached[..., None], x * scale[..., None, :], xp.nan), end.n_steps

    shape = (n_tasks, n_features) if grid is None else (n_tasks, len(grid), n_features)
    zeros = xp.zeros(shape, y.dtype), xp.zeros(n_tasks, "int32")
    return update_where(xp.ones(n_tasks, bool), of_tasks, zeros, y.shape[1] * n_features)


def _descend(X: Array, y: Array, free: Array, max_steps: Array, grid: Array | None) -> _Knot:
    """Lower λ in `‖X'w - y‖² / 2 + λ ‖w‖₁` to 1, or to the grid's end."""
    correlation, empty = times(X, y), xp.zeros_like(X[..., : min(X.shape[-2:]), :])
    (lam, has_free), end = (
        reduced(max=[xp.abs(correlation)], any=[free]),
        1 if grid is None else grid[-1],
    )
    weights, on_grid = empty[..., 0], None
    feature, n_steps = xp.full_like(weights, 2 * X.shape[-2], "int32"), xp.zeros_like(lam, "int32")
    if grid is not None:
        on_grid = tuple(
            each[..., None, :].repeat(len(grid), axis=-2) for each in (feature, weights)
        )
    running = (lam > end * (1 + epsilon(X) ** 0.5)) & ~has_free & (max_steps > 0)
    first = _Knot(feature, empty, empty, weights, correlation, lam, on_grid, n_steps, running)
    step = partial(_step, X, end, xp.minimum(max_steps, 8 * weights.shape[-1]), grid)
    return loop(lambda knot: for_any(knot.running), step, first)


def _step(X: Array, end: Any, max_steps: Array, grid: Array | None, knot: _Knot) -> _Knot:
    n_features, negligible, lam = X.shape[-2], epsilon(X) ** 0.5, knot.lam[..., None]
    # Along this direction the correlations of all active columns fall at the rate 1.
    direction = combine(xp.ones_like(knot.weights), knot.inverse)
    growth, rate = times(knot.inverse, direction), times(X, direction)
    side = xp.sign(knot.correlation - lam * rate)
    closing = 1 - side * rate
    to_entry = xp.where(closing > negligible, (lam - side * knot.correlation) / closing, xp.inf)
    to_exit = xp.where(
        (growth < 0) & (knot.feature < 2 * n_features), -knot.weights / growth, xp.inf
    )
    distances = xp.concatenate([to_entry, to_exit], axis=-1)
    event = distances.argmin(axis=-1).astype("int32")
    # Members that have finished stand still.
    length = xp.where(knot.running, xp.minimum(pick(distances, event), knot.lam - end), 0)
    adds = event < n_features

    sign, leaving = pick(side, event), pick(knot.inverse, event - n_features)
    column = pick(X, event) * sign[..., None]
    shares = times(knot.inverse, xp.where(adds[..., None], column, leaving))
    turn = xp.where(adds[..., None], column - combine(shares, knot.columns), leaving)
    turn_squared = xp.vecdot(turn, turn)
    independent = ~adds | (turn_squared > negligible * xp.vecdot(column, column))
    running = knot.running & (length < knot.lam - end) & independent
    slot = xp.where(adds, knot.feature.argmax(axis=-1).astype("int32"), event - n_features)
    changes = running[..., None] & (xp.arange(shares.shape[-1], dtype="int32") == slot[..., None])
    # The changed slot gets the dual vector or zeros, in the same rank-one update as the rest.
    shares = xp.where(changes & adds[..., None], -1, shares)
    dual = xp.where(running[..., None], turn / turn_squared[..., None], 0)
    feature = xp.where(adds, xp.where(sign < 0, event + n_features, event), 2 * n_features)
    n_steps = knot.n_steps + knot.running.astype("int32")
    return _Knot(
        xp.where(changes, feature[..., None], knot.feature),
        place(knot.columns, slot, column),
        knot.inverse - outer(shares, dual),
        xp.where(changes, 0, knot.weights + length[..., None] * growth),
        knot.correlation - length[..., None] * rate,
        knot.lam - length,
        None if grid is None else _extend(knot, growth, grid),
        n_steps,
        running & (n_steps < max_steps),
    )


def _extend(knot: Any, growth: Array, grid: Array) -> tuple[Array, Array]:
    """Extend the current piece of the path to every λ ahead. Later pieces correct their own."""
    ahead = (knot.lam[..., None] - grid)[..., None]
    # So that no weight appears at λ_max by rounding, a λ at a knot keeps the piece before.
    on_piece = ahead > 64 * epsilon(grid) * knot.lam[..., None, None]
    here = knot.feature[..., None, :], knot.weights[..., None, :] + ahead * growth[..., None, :]
    return xp.where(on_piece, here[0], knot.on_grid[0]), xp.where(
        on_piece, here[1], knot.on_grid[1]
    )
