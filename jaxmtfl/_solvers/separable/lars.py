"""A quick first answer to a small Lasso: LARS with the Lasso modification (Efron et al., 2004).

The minimum of `‖X w - y‖² / 2 + λ ‖w‖₁` is piecewise linear in λ. On an active set A with signs s,
it grows by `(X_A'X_A)⁻¹ s` as λ falls. At a knot, a column enters because its correlation with the
residual has reached λ, or leaves because its weight has reached 0.

A step has no factorisation, so on a small design it costs a fraction of a Newton step. Its
rank-one updates drift, and it stops at dependent columns, so the answer is only a start: it is
checked, and Newton steps go on from there if they have to.
"""

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import along, possibly, put_along, reduced, xp
from jaxmtfl._backend.batch import for_any, pick, place, update_where
from jaxmtfl._backend.linalg import outer
from jaxmtfl._backend.loops import loop
from jaxmtfl._numerics import combine, count, divide, epsilon, times
from jaxmtfl._solvers.contract import Objective, Point
from jaxmtfl._solvers.preprocess import Prepared
from jaxmtfl._solvers.separable.unit_tasks import UnitTasks


class _Piece(NamedTuple):
    """The path is linear from one knot down to the next."""

    lam: Array
    feature: Array
    weights: Array
    growth: Array  # of the weights, as λ falls


class _Knot(NamedTuple):
    feature: Array  # (slots,), the one in each, plus d if its weight is negative; 2 d if empty
    columns: Array  # (slots, n), signed so that their weights are positive
    inverse: Array  # (slots, n), their pseudo-inverse
    weights: Array  # (slots,)
    correlation: Array  # (d,), with the residual
    lam: Array  # the multiple of the penalty that the weights are optimal for
    pieces: _Piece | None  # one for each step so far
    n_steps: Array
    running: Array


class LarsPath(NamedTuple):
    """The Lasso at each of some falling λ."""

    lams: Array
    weights: Array  # (m, len(lams), d)
    is_reached: Array  # (m, len(lams)), until a task had to stop
    violations: Array | None  # of the KKT conditions, from one product for all λ; or NaN

    @classmethod
    def of(cls, prepared: Prepared, objective: Objective, shares: Array) -> "LarsPath":
        """At these multiples of the objective's λ."""
        prepared = prepared.excluding(objective.excluded)
        blocks = (
            t.penalised(objective, prepared.shape[0]) for t in UnitTasks.of(prepared, objective)
        )
        weights, violations = prepared.join([_on_grid(tasks, shares) for tasks in blocks])
        is_checked = (shares > 0) & ~objective.unpenalised(0).any()  # which needs `least_norm`
        worst = xp.where(is_checked, violations.max(axis=0), xp.nan)
        return cls(shares * objective.penalties[0].lam, weights, ~xp.isnan(violations), worst)

    def start_at(self, lam: Array, otherwise: Callable[[], Point]) -> tuple[Point, Array | None]:
        """The weights at the nearest λ, and their violation at `lam`, or NaN if that is unknown."""
        index = xp.abs(self.lams - lam).argmin()
        weights, is_reached = self.weights[:, index], self.is_reached[:, index, None]
        if possibly(~is_reached):
            weights = xp.where(is_reached, weights, otherwise().weights)
        start = Point((weights,), xp.zeros_like(weights[:, 0]))
        if self.violations is None:
            return start, None
        return start, xp.where(self.lams[index] == lam, self.violations[index], xp.nan)


def minimise(tasks: UnitTasks, max_steps: Array) -> tuple[Array, Array]:
    """`(t, d)` the minimum, and the steps; 0 for a task with unpenalised columns."""

    def of_tasks(task_index: Any) -> tuple[Array, Array]:
        X, y, scale = _scaled(tasks, task_index)
        end = _descend(X, y, tasks.free[task_index], max_steps, None)
        x = _signed(end.feature, end.weights, X.shape[-2]) * scale
        return xp.where(xp.isfinite(x), x, 0), end.n_steps

    zeros = xp.zeros_like(tasks.per_norm), xp.zeros(len(tasks.unit), "int32")
    return _for_all(tasks, of_tasks, zeros)


def _on_grid(tasks: UnitTasks, grid: Array) -> tuple[Array, Array]:
    """Each task's weights at these multiples of the penalty, and their violations, or NaN."""

    def of_tasks(task_index: Any) -> tuple[Array, Array]:
        X, y, scale = _scaled(tasks, task_index)
        end = _descend(X, y, tasks.free[task_index], xp.int32(2**30), grid)
        feature, weights = _interpolated(end.pieces, grid)
        x = _signed(feature, weights, X.shape[-2])
        is_reached = grid >= end.lam[..., None] * (1 - epsilon(y) ** 0.5)
        violation = _violation(X, y, x, feature, grid, scale)
        x *= (scale * tasks.per_norm[task_index] * tasks.unit[task_index])[..., None, :]
        return x, xp.where(is_reached, violation, xp.nan)

    n_tasks, n_features = tasks.per_norm.shape
    zeros = xp.zeros((n_tasks, len(grid), n_features), grid.dtype)
    return _for_all(tasks, of_tasks, (zeros, zeros[..., 0]))


def _violation(X: Array, y: Array, x: Array, feature: Array, grid: Array, scale: Array) -> Array:
    """`(..., len(grid))` the largest of the KKT conditions, with the columns at length 1."""
    correlation, places = (y[..., None, :] - x @ X) @ X.mT, feature % x.shape[-1]
    per_scale, lams = divide(1, scale), grid.reshape(*[1] * (x.ndim - 2), -1, 1)
    sign, active = xp.sign(along(x, places)), along(correlation, places)
    on_support = xp.abs(sign * active - lams) * xp.abs(sign)
    on_support *= along(per_scale, places.reshape(*x.shape[:-2], -1)).reshape(places.shape)
    excess = xp.abs(correlation)
    excess -= lams  # in place, as new arrays would cost the most
    excess *= per_scale[..., None, :]
    return xp.maximum(*(reduced(max=[each])[0] for each in (excess, on_support)))


def _for_all(tasks: UnitTasks, function: Any, zeros: tuple[Array, Array]) -> tuple[Array, Array]:
    entries = tasks.targets.y.shape[1] * tasks.per_norm.shape[1]
    return update_where(xp.ones(len(tasks.unit), bool), function, zeros, entries)


def _scaled(tasks: UnitTasks, task_index: Any) -> tuple[Array, Array, Array]:
    """X and y, with each column over its penalty weight so that all have 1, and those scales."""
    scale = xp.where(tasks.per_norm[task_index] > 0, 1 / tasks.penalty.weight[task_index], 0)
    y = tasks.design.root[task_index] * tasks.targets.y[task_index] / tasks.unit[task_index]
    return tasks.design.columns(task_index) * scale[..., None], y, scale


def _signed(feature: Array, weights: Array, n_features: int) -> Array:
    """The weights of the slots, in the places of their features."""
    zeros = xp.zeros((*feature.shape[:-1], n_features + 1), weights.dtype)
    is_negative = feature >= n_features
    places = xp.where(is_negative, feature - n_features, feature)
    return put_along(zeros, places, xp.where(is_negative, -weights, weights))[..., :-1]


def _descend(X: Array, y: Array, free: Array, max_steps: Array, grid: Array | None) -> _Knot:
    """Lower λ in `‖X'w - y‖² / 2 + λ ‖w‖₁` to 1, or to the grid's end."""
    correlation, empty = times(X, y), xp.zeros_like(X[..., : min(X.shape[-2:]), :])
    lam, has_free = reduced(max=[xp.abs(correlation)], any=[free])
    end = 1 if grid is None else grid[-1]
    weights, pieces, most_steps = xp.zeros_like(empty[..., 0]), None, 8 * empty.shape[-2]
    feature, n_steps = xp.full_like(weights, 2 * X.shape[-2], "int32"), xp.zeros_like(lam, "int32")
    if grid is not None:
        shape = *lam.shape, most_steps + 1
        like = lam, feature, weights, weights
        pieces = _Piece(*(xp.zeros(shape + a.shape[lam.ndim :], a.dtype) for a in like))
    running = (lam > end * (1 + epsilon(X) ** 0.5)) & ~has_free & (max_steps > 0)
    first = _Knot(feature, empty, empty.copy(), weights, correlation, lam, pieces, n_steps, running)
    step = partial(_step, X, end, xp.minimum(max_steps, most_steps))
    return loop(lambda knot: for_any(knot.running), step, first)


def _step(X: Array, end: Any, max_steps: Array, knot: _Knot) -> _Knot:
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
    piece, write = (knot.lam, knot.feature, knot.weights, growth), partial(place, overwrite=True)
    return _Knot(
        xp.where(changes, feature[..., None], knot.feature),
        write(knot.columns, slot, column),
        knot.inverse - outer(shares, dual),
        xp.where(changes, 0, knot.weights + length[..., None] * growth),
        knot.correlation - length[..., None] * rate,
        knot.lam - length,
        knot.pieces and _Piece(*map(write, knot.pieces, repeat(knot.n_steps), piece)),
        n_steps,
        running & (n_steps < max_steps),
    )


def _interpolated(pieces: Any, grid: Array) -> tuple[Array, Array]:
    """The features and weights of the slots at each λ."""
    # So that no weight appears at λ_max by rounding, a λ at a knot keeps the piece before.
    n_above = count(pieces.lam[..., None, :] * (1 - 64 * epsilon(grid)) > grid[:, None], axis=-1)
    lam, feature, weights, growth = (pick(each, xp.maximum(n_above - 1, 0)) for each in pieces)
    fall = xp.where(n_above > 0, lam - grid, 0)
    return feature, weights + fall[..., None] * growth
