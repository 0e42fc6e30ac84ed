"""One task's best support near a given one, by adding and dropping single columns.

A support of k columns is scored by its evidence, as minus twice the log posterior:

    (n - k) log(RSS / (n - k)) - k log k + the prices of its columns,

with y of length 1. The first term estimates the task's own noise level, so tasks may have
different units, and a fit that merely interpolates gains nothing from it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._numerics import count, divide, epsilon
from jaxmtfl._programs.control import loop

_LOOK_AHEAD = 5  # steps that may lose before a sweep gives up


class Scored(NamedTuple):
    """A support and its score; lower is better."""

    support: Array
    score: Array


class _Basis(NamedTuple):
    """A least-squares fit on some slots, kept by rank-one updates of the pseudo-inverse."""

    column: Array  # (slots,), the feature in each; -1 if empty
    columns: Array  # (slots, n)
    inverse: Array  # (slots, n)
    outside: Array  # (d,), each column's squared distance from the span
    support: Array  # (d,)


class _Search(NamedTuple):
    basis: _Basis
    phase: Array  # 0 loads the start, 1 adds, 2 drops, 3 is done
    best: Scored
    best_in_phase: Array
    losses: Array


def search_support(
    X: Array, y: Array, start: Array, price: Array, required: Array, n_free: Array, max_size: Array
) -> Scored:
    """Load `start`, sweep up by the best additions, then down by the best removals.

    X has unit or zero columns, and y has length 1 and `n_free` degrees of freedom. Supports
    hold the independent `required` columns and at most `max_size` in all.
    """
    n_rows, n_features = X.shape
    n_slots = min(n_rows, n_features)
    rounding = epsilon(X)

    def score(rss: Array, size: Array, total_price: Array) -> Array:
        dof = jnp.maximum(n_free - size, 1)
        noise = (jnp.maximum(rss, 0) + (30 * rounding) ** 2) / dof
        return dof * jnp.log(noise) - size * jnp.log(jnp.maximum(size, 1)) + total_price

    def step(search: _Search) -> _Search:
        basis, phase = search.basis, search.phase
        filled = basis.column >= 0
        size, total_price = filled.sum(dtype=X.dtype), jnp.where(basis.support, price, 0).sum()
        weights = basis.inverse @ y
        residual = y - weights @ basis.columns
        residual -= (basis.inverse @ residual) @ basis.columns
        rss = residual @ residual

        can_add = ~basis.support & (basis.outside > rounding**0.5) & (count(filled) < max_size)
        owed = can_add & required
        loading = can_add & jnp.where(owed.any(), required, start)
        phase = jnp.where((phase == 0) & ~loading.any(), 1, phase)
        current = jnp.where(owed.any(), jnp.inf, score(rss, size, total_price))
        best = jax.tree.map(
            lambda new, old: jnp.where(current < search.best.score, new, old),
            Scored(basis.support, current),
            search.best,
        )
        gains = (current < search.best_in_phase) | (search.phase == 0)
        losses = jnp.where(gains, 0, search.losses + 1)
        turns = (phase == 1) & ((losses >= _LOOK_AHEAD) | ~can_add.any())
        phase, losses = jnp.where(turns, 2, phase), jnp.where(turns, 0, losses)

        explained = divide(jnp.square(residual @ X), basis.outside)
        after_adding = score(rss - explained, size + 1, total_price + price)
        entering = jnp.argmin(
            jnp.where(jnp.where(phase == 0, loading, can_add), after_adding, jnp.inf)
        )
        can_drop = filled & ~required[basis.column]
        lost = divide(jnp.square(weights), jnp.square(basis.inverse).sum(axis=1))
        after_dropping = score(rss + lost, size - 1, total_price - price[basis.column])
        leaving = jnp.argmin(jnp.where(can_drop, after_dropping, jnp.inf))

        done = (phase == 2) & ((losses >= 2 * _LOOK_AHEAD) | ~can_drop.any())
        return _Search(
            _exchange(X, basis, phase < 2, entering, leaving),
            jnp.where(done, 3, phase),
            best,
            jnp.where(gains | turns, current, search.best_in_phase),
            losses,
        )

    nothing, no_columns = jnp.zeros(n_features, bool), jnp.zeros((n_slots, n_rows), X.dtype)
    empty = _Basis(
        jnp.full(n_slots, -1, jnp.int32), no_columns, no_columns, jnp.square(X).sum(axis=0), nothing
    )
    worst, zero = jnp.asarray(jnp.inf, X.dtype), jnp.int32(0)
    # Every step fills a slot until the turn, and empties one after it, so the loop is bounded.
    first = _Search(empty, zero, Scored(nothing, worst), worst, zero)
    return loop(lambda search: search.phase < 3, step, first).best


def _exchange(X: Array, basis: _Basis, adds: Array, entering: Array, leaving: Array) -> _Basis:
    """Add the column `entering`, or empty the slot `leaving` (Greville's updates)."""
    x = X[:, entering]
    fresh = x - (basis.inverse @ x) @ basis.columns
    fresh -= (basis.inverse @ fresh) @ basis.columns  # twice is enough for orthogonality
    direction = jnp.where(adds, fresh, basis.inverse[leaving])  # what the span gains or loses
    dual = divide(direction, direction @ direction)
    inverse = basis.inverse - jnp.outer(basis.inverse @ jnp.where(adds, x, direction), dual)
    shadow = (direction @ X) * (dual @ X)

    slot = jnp.where(adds, jnp.argmin(basis.column), leaving)
    feature = jnp.where(adds, entering.astype(jnp.int32), basis.column[leaving])
    return _Basis(
        basis.column.at[slot].set(jnp.where(adds, feature, -1)),
        basis.columns.at[slot].set(jnp.where(adds, x, 0)),
        inverse.at[slot].set(jnp.where(adds, dual, 0)),
        basis.outside + jnp.where(adds, -shadow, shadow),
        basis.support.at[feature].set(adds),
    )
