"""A task's best support near a given one, by adding and dropping single columns.

A support of k columns is scored by its evidence, as minus twice the log posterior:

    (n - k) log(RSS / (n - k)) - k log k + the penalties of its columns,

with y of length 1. The first term estimates the task's own noise level, so tasks may have
different units, and a fit that merely interpolates gains nothing from it.
"""

from typing import NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.batch import loop_each, pick, place
from jaxmtfl._backend.linalg import outer
from jaxmtfl._numerics import combine, count, divide, epsilon, times

_LOOK_AHEAD = 5  # steps that may lose before a sweep gives up
_LOADING, _ADDING, _DROPPING, _DONE = range(4)


class Scored(NamedTuple):
    """A support and its score; lower is better."""

    support: Array
    score: Array

    def or_better(self, other: "Scored") -> "Scored":
        """The better of the two, member by member."""
        wins = other.score < self.score
        support = xp.where(wins[..., None], other.support, self.support)
        return Scored(support, xp.where(wins, other.score, self.score))


class _Basis(NamedTuple):
    """A least-squares fit on some slots, kept by rank-one updates of the pseudo-inverse."""

    column: Array  # (slots,), the feature in each; -1 if empty
    columns: Array  # (slots, n)
    inverse: Array  # (slots, n)
    outside: Array  # (d,), each column's squared distance from the span
    support: Array  # (d,)


class _Search(NamedTuple):
    basis: _Basis
    phase: Array
    best: Scored
    best_in_phase: Array
    losses: Array


def search_support(
    X: Array,
    y: Array,
    start: Array,
    penalty: Array,
    required: Array,
    n_free: Array,
    max_size: Array,
) -> Scored:
    """Load `start`, sweep up by the best additions, then down by the best removals.

    X is `(..., d, n)` with unit or zero rows, for members of a batch, and y has length 1 and
    `n_free` degrees of freedom. Supports hold the independent `required` columns, and at most
    `max_size` in all.
    """
    rounding, n_free = epsilon(X), n_free[..., None]
    required = xp.broadcast_to(required, start.shape)

    def score(rss: Array, size: Array, total_penalty: Array) -> Array:
        dof = xp.maximum(n_free - size, 1)
        noise = (xp.maximum(rss, 0) + (30 * rounding) ** 2) / dof
        return dof * xp.log(noise) - size * xp.log(xp.maximum(size, 1)) + total_penalty

    def step(search: _Search) -> _Search:
        basis, phase = search.basis, search.phase
        filled, features = basis.column >= 0, xp.maximum(basis.column, 0)
        size = filled.sum(axis=-1, keepdims=True, dtype=X.dtype)
        total = xp.where(basis.support, penalty, 0).sum(axis=-1, keepdims=True)
        weights, residual = _fit(basis, y)
        rss = xp.vecdot(residual, residual)[..., None]

        has_room = (count(filled, axis=-1) < max_size)[..., None]
        can_add = ~basis.support & (basis.outside > rounding**0.5) & has_room
        owes = (can_add & required).any(axis=-1)
        loading = can_add & xp.where(owes[..., None], required, start)
        phase = xp.where((phase == _LOADING) & ~loading.any(axis=-1), _ADDING, phase)
        current = xp.where(owes, xp.inf, score(rss, size, total)[..., 0])
        gains = (current < search.best_in_phase) | (search.phase == _LOADING)
        losses = xp.where(gains, 0, search.losses + 1)
        turns = (phase == _ADDING) & ((losses >= _LOOK_AHEAD) | ~can_add.any(axis=-1))
        phase, losses = xp.where(turns, _DROPPING, phase), xp.where(turns, 0, losses)

        explained = divide(xp.square(times(X, residual)), basis.outside)
        candidates = xp.where((phase == _LOADING)[..., None], loading, can_add)
        after_adding = xp.where(
            candidates, score(rss - explained, size + 1, total + penalty), xp.inf
        )
        can_drop = filled & ~pick(required, features)
        lost = divide(xp.square(weights), xp.vecdot(basis.inverse, basis.inverse))
        after_dropping = score(rss + lost, size - 1, total - pick(penalty, features))
        entering, leaving = (
            after_adding.argmin(axis=-1),
            xp.where(can_drop, after_dropping, xp.inf).argmin(axis=-1),
        )

        done = (phase == _DROPPING) & ((losses >= 2 * _LOOK_AHEAD) | ~can_drop.any(axis=-1))
        return _Search(
            _exchange(X, basis, phase < _DROPPING, entering, leaving),
            xp.where(done, _DONE, phase),
            search.best.or_better(Scored(basis.support, current)),
            xp.where(gains | turns, current, search.best_in_phase),
            losses,
        )

    nothing, no_columns = xp.zeros_like(start), xp.zeros_like(X[..., : min(X.shape[-2:]), :])
    slots = xp.full_like(no_columns[..., 0], -1, "int32")
    empty = _Basis(slots, no_columns, no_columns, xp.vecdot(X, X), nothing)
    worst, zero = xp.full_like(y[..., 0], xp.inf), xp.zeros_like(max_size)
    # Every step fills a slot until the turn, and empties one after it, so the loop is bounded.
    first = _Search(empty, zero, Scored(nothing, worst), worst, zero)
    return loop_each(lambda search: search.phase < _DONE, step, first).best


def _fit(basis: _Basis, y: Array) -> tuple[Array, Array]:
    """The least-squares weights and the residual, projected twice for orthogonality."""
    weights = times(basis.inverse, y)
    residual = y - combine(weights, basis.columns)
    return weights, residual - combine(times(basis.inverse, residual), basis.columns)


def _exchange(X: Array, basis: _Basis, adds: Array, entering: Array, leaving: Array) -> _Basis:
    """Add the column `entering`, or empty the slot `leaving` (Greville's updates)."""
    x, adding = pick(X, entering), adds[..., None]
    # What the span gains or loses.
    direction = xp.where(adding, _fit(basis, x)[1], pick(basis.inverse, leaving))
    per_square = divide(1, xp.vecdot(direction, direction))[..., None]
    dual, shadow = direction * per_square, xp.square(times(X, direction)) * per_square
    shares = times(basis.inverse, xp.where(adding, x, direction))

    slot = xp.where(adds, basis.column.argmin(axis=-1), leaving)
    feature = xp.where(adds, entering.astype("int32"), pick(basis.column, leaving))
    return _Basis(
        place(basis.column, slot, xp.where(adds, feature, -1)),
        place(basis.columns, slot, xp.where(adding, x, 0)),
        place(basis.inverse - outer(shares, dual), slot, xp.where(adding, dual, 0)),
        basis.outside + xp.where(adding, -shadow, shadow),
        place(basis.support, feature, adds),
    )
