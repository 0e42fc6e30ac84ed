"""Ordering each design's rows by their content, and telling duplicates from chance repeats.

The copies of a row get one rank, and so one fold, or each would give the others away. But with few
different features and targets, separate samples are alike by chance. Held out together, they would
take all the cases of a cell from the training rows and leave its controls. So they get ranks of
their own.

Among N different rows, let c be the chance that two agree in a value. A row then has about

    E = N c(X) c(y)

twins by chance. Where E is not tiny, its repeats count as separate samples. Each c is measured on
the different rows alone, so duplicating any of them changes nothing. N c(X) is the number of other
rows with the same X. It is at least N c(even columns) c(odd columns), which also sees that X is
discrete where X decides y.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import possibly, segment_totals, widened, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._data.container import Bucket
from jaxmtfl._data.streamed.design import Streamed
from jaxmtfl._numerics import divide

_LEAST_TWINS = 0.05  # with a smaller E, keeping the few chance repeats together does no harm
_MANY_COPIES = 20  # so many with a discrete X are a point mass of y, such as claims of 0
_FULL_TABLE = 0.2  # a mean E at which weighted rows that never repeat look like a table


class Digests(NamedTuple):
    """`(g, n)` numbers that are equal for rows that are. They do not depend on units."""

    X: Array
    even: Array  # of every second column of X
    odd: Array
    size: Array  # of y, which it grows with
    y: Array  # of y, its gaps and its events
    weight: Array  # the row's largest in any task; the digests are inf where that is 0

    @classmethod
    def of(cls, bucket: Bucket) -> "Digests":
        """Of a bucket's rows."""
        weight = bucket.labelled_weight
        y = widened(bucket.y) - (0 if bucket.offset is None else bucket.offset)
        y = xp.where(weight > 0, y, np.nan)
        event = xp.where(weight > 0, 1 + (0 if bucket.event is None else bucket.event), 0)
        outcome = xp.concatenate([y, event.astype(y.dtype)], axis=1)
        used, multipliers = (weight > 0).any(axis=1), _multipliers(bucket.X.shape[2])
        if isinstance(bucket.X, Streamed):
            is_odd = np.arange(len(multipliers)) % 2
            of_X = bucket.X.digests(used, multipliers * np.array([is_odd >= 0, 1 - is_odd, is_odd]))
        else:
            of_X = _dense_digests(bucket.X, used, multipliers)
        size = _terms(y.mT, used, 1).sum(axis=-1)
        of_y = _terms(outcome.mT, used, _multipliers(outcome.shape[1])).sum(axis=-1)
        digests = (xp.where(used, own, xp.inf) for own in (*of_X, size, of_y))
        return cls._make([*digests, widened(weight.max(axis=1))])


def rank_rows(rows: Digests, noise: Array | None = None) -> tuple[Array, Array]:
    """`(g, n)` each row's rank by y and then X, and `(g,)` whether a design is a table of counts.

    Given `(n, 2)` random numbers, chance repeats get ranks of their own. Rows of equal y then come
    in random order: in that of X, each fold would have the training rows' means in every cell.
    """
    used = rows.weight > 0
    rank, place = _ranks(xp.stack([rows.weight, rows.y, rows.X, rows.size]), n_ignored=1)
    copies = segment_totals(used.astype(rows.weight.dtype), rank)
    if noise is None or not possibly(used & ((copies > 1) | (rows.weight != 1))):
        return xp.where(used, rank, 0), xp.zeros(len(rank), bool)

    is_chance, is_table = _by_chance(rows, copies)
    is_split = used & is_chance & (copies > 1)
    at_random = xp.where(is_split, noise[place, 0], noise[rank, 1])
    ties = xp.where(is_split.any(axis=1, keepdims=True), at_random, rank.astype(at_random.dtype))
    return xp.where(used, _ranks(xp.stack([ties, rows.size]))[0], 0), is_table


def _by_chance(rows: Digests, copies: Array) -> tuple[Array, Array]:
    """Whether each row could repeat by chance, and whether each design hides repeats in weights."""
    share = divide((rows.weight > 0).astype(copies.dtype), copies)  # each different row counts once
    keys = xp.stack([rows.X, rows.even, rows.odd, rows.y])
    alike = segment_totals(xp.broadcast_to(share, keys.shape), _ranks(keys[None])[0]) - 1
    n_rows = share.sum(axis=1, keepdims=True)

    def chance(n_alike: Array) -> Array:
        """That of the row's own value, or that of any with one more pair that agrees."""
        overall = ((share * n_alike).sum(axis=1, keepdims=True) + 2) / (n_rows * (n_rows - 1) + 2)
        return xp.maximum(overall, divide(n_alike, n_rows - 1))

    def mean(values: Array) -> Array:
        return divide((share * values).sum(axis=1), n_rows[:, 0])

    same_X = xp.maximum(alike[0], (n_rows - 1) * chance(alike[1]) * chance(alike[2]))
    is_chance = same_X * xp.where(copies >= _MANY_COPIES, 1, chance(alike[3])) >= _LEAST_TWINS

    # A table has a row for each X and y, or one for each X with the mean of y.
    twins = xp.where(mean(alike[0]) > 1e-3, mean(alike[0] * chance(alike[3])), mean(same_X))
    are_shares = xp.abs(rows.weight.sum(axis=1) - 1) < 0.01
    has_counts = (mean(rows.weight) >= 2) | are_shares
    return is_chance, has_counts & (twins >= _FULL_TABLE) & (copies.max(axis=1) == 1)


def _ranks(keys: Array, n_ignored: int = 0) -> tuple[Array, Array]:
    """Along the last axis, the rank among the different keys, and the place in their order.

    The last key counts most. The first `n_ignored` decide only the place.
    """
    order = xp.lexsort(keys, axis=-1)
    ordered = xp.take_along_axis(keys[n_ignored:], order[None], axis=-1)
    is_new = (ordered != xp.roll(ordered, 1, axis=-1)).any(axis=0).astype("int32")
    rank, place = xp.cumsum(is_new, axis=-1, dtype="int32") - is_new[..., :1], xp.argsort(order)
    return xp.take_along_axis(rank, place, axis=-1), place


def _dense_digests(X: Array, used: Array, multipliers: np.ndarray) -> Any:
    def of_design(X: Array, used: Array) -> Array:
        terms = _terms(X, used, multipliers)
        return xp.stack([terms[:, own].sum(axis=1) for own in np.s_[:, ::2, 1::2]])

    return each(of_design, X, used).swapaxes(0, 1)


def _terms(values: Array, used: Array, multipliers: Any) -> Array:
    """`(..., n, k)` columns, moved into the range from 0 to their multiplier. Gaps are 0."""
    values = widened(values)
    known = used[..., None] & ~xp.isnan(values)
    values = values - xp.where(known, values, xp.inf).min(axis=-2, keepdims=True)
    values = xp.where(known, values, 0)
    spans = values.max(axis=-2, keepdims=True)
    multipliers = xp.broadcast_to(xp.asarray(multipliers, values.dtype), spans.shape)
    return values * (multipliers / xp.where(spans > 0, spans, 1))


def _multipliers(size: int) -> np.ndarray:
    return np.random.default_rng(0).random(size)
