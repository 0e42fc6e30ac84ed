"""Standardising tasks, and taking a fit of them back to the user's units.

A column x becomes `(x - centre) / scale`. Its scale is the root of the mean, over the tasks, of its
weighted variance within each, or of its mean square if there is no intercept. A weight v of the
scaled column is then `w = v / scale` in the user's units, and takes `centre · w` off the intercept.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import constant, widened, xp
from jaxmtfl._backend.dispatch import dispatched, to_host
from jaxmtfl._data.container import Bucket, Tasks, is_streamed
from jaxmtfl._data.streamed.design import Streamed
from jaxmtfl._numerics import divide, harmless_unless, root_mean_square
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._objective.designs.column_stats import measure
from jaxmtfl._objective.penalties.base import Bounds
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.contract import Point


class Standardization(NamedTuple):
    """Centres and scales, each in the tasks' dtype. Only `autofit` changes y."""

    x_centre: Any  # (m, d)
    x_scale: Any  # (m, d)
    y_centre: Any  # (m,)
    y_scale: Any  # (m,)


class Standardized(NamedTuple):
    """Tasks whose features have the spread 1, and the way between those units and the user's."""

    tasks: Tasks
    scaling: Standardization

    @classmethod
    def of(cls, tasks: Tasks, loss: Datafit, fit_intercept: bool) -> "Standardized":
        """By the rows that have weight."""
        centred = fit_intercept or not loss.sees_intercept
        buckets, scaling = _standardize(tasks, centred=centred)
        return cls(replace(tasks, _buckets=buckets), scaling)


def column_stats(tasks: Tasks, weights: Sequence[Array], centred: bool) -> tuple[Array, Array]:
    """`(m, d)` the means, less any origin, and the spreads about them; or about 0.

    Each bucket's `weights` have a row for each task, or one for each design.
    """
    found = []
    for bucket, weight in zip(to_host(tasks._buckets), weights, strict=True):
        weight = divide(weight, weight.sum(axis=-1, keepdims=True)).astype(tasks.dtype)
        if isinstance(bucket.X, Streamed):
            pairs = zip(bucket.X, weight, strict=True)
            mean, square = np.swapaxes([X.spreads(own, centred) for X, own in pairs], 0, 1)
            spread = np.sqrt(square)
        else:
            X = bucket.X if centred else bucket.columns
            design, mean = measure(X, weight.reshape(-1, weight.shape[-1]), centred)
            mean, spread = (a.reshape(*weight.shape[:2], -1) for a in (mean, design.norm))
        found.append(
            [xp.broadcast_to(a, (*bucket.y.shape[:2], a.shape[2])) for a in (mean, spread)]
        )
    return tasks._packing.join(found)


def design_weights(tasks: Tasks) -> list[Array]:
    """Each bucket's `(g, 1, n)` weights of the rows, in which the tasks on a design count alike."""
    weights = (bucket.labelled_weight for bucket in to_host(tasks._buckets))
    return [divide(w, w.sum(axis=-1, keepdims=True)).mean(axis=1, keepdims=True) for w in weights]


def feature_scaling(tasks: Tasks, centred: bool) -> Standardization:
    """What gives each feature the spread 1 within the tasks, and leaves y as it is."""
    centre, spreads = column_stats(tasks, design_weights(tasks), centred)
    pairs = zip(
        to_host([g.origin for g in tasks._buckets]), tasks._packing.split(centre), strict=True
    )
    if centred:
        centre = tasks._packing.join(
            [own if at is None else own + at[:, None] for at, own in pairs]
        )
    ones = xp.ones(tasks.n_tasks, spreads.dtype)
    scale = typical_where_zero(root_mean_square(spreads.T, ones[None] / tasks.n_tasks))
    found = centre, xp.broadcast_to(scale, centre.shape), 0 * ones, ones
    return Standardization(*(values.astype(tasks.dtype) for values in found))


def typical_where_zero(spread: Any) -> Any:
    """The mean spread in place of 0, so that it can divide."""
    return xp.where(spread > 0, spread, xp.where(spread.any(), spread.mean(), 1))


def standardised(tasks: Tasks, scaling: Standardization) -> Tasks:
    """The tasks in the scaling's units, rows without weight included."""
    buckets = []
    for bucket, x_centre, x_scale, y_centre, y_scale in zip(
        to_host(tasks._buckets), *map(tasks._packing.split, scaling), strict=True
    ):
        X, y, _, origin, offset, *_ = bucket
        if isinstance(X, Streamed):
            X = X.standardised(x_centre[:, 0], x_scale[:, 0])
        else:
            X = X - (x_centre[:, :1] if origin is None else x_centre[:, :1] - origin[:, None])
            X /= x_scale[:, :1]
        y = (y - y_centre[..., None]) / y_scale[..., None]
        offset = None if offset is None else offset / y_scale[..., None]
        buckets.append(bucket._replace(X=X, y=y, origin=None, offset=offset))
    return replace(tasks, _buckets=tuple(buckets))


@dispatched
def scaled_bounds(bounds: Bounds, scaling: Standardization) -> Bounds:
    """`(1, d)` or `(m, d)` bounds in the user's units, as bounds on the scaled weights."""

    def scaled(bound: Array) -> Array:
        finite = xp.where(xp.isfinite(bound), bound, 0)  # or the scale's derivative would be NaN
        return xp.where(xp.isfinite(bound), finite * scaling.x_scale[: len(bound)], bound)

    return Bounds(*map(scaled, bounds))


@dispatched
def scaled_start(start: Point, scaling: Standardization) -> Point:
    """A warm start in the user's units, as one for the scaled tasks."""
    parts = tuple(part * scaling.x_scale[: len(part)] for part in start.parts)
    return Point(parts, start.intercept + (scaling.x_centre * start.weights).sum(axis=1))


def in_user_units(
    fit: Fit, scaling: Standardization, loss: Datafit, bounds: Bounds | None = None
) -> Fit:
    """A fit of the standardised tasks, for the original ones. θ and row norms stay as they are."""
    found = _in_user_units(fit, scaling, loss, bounds)
    return replace(found, _names=fit._names, _origin=fit._origin)  # a program drops their labels


@partial(dispatched, static=("centred",))
def _standardize(tasks: Tasks, centred: bool) -> tuple[tuple[Bucket, ...], Standardization]:
    # Invalid tasks stay invalid, but must not put NaN into a scale or its derivative.
    is_sound: Any = np.True_
    for bucket in () if is_streamed(tasks) else constant(tasks._buckets):
        weight = bucket.labelled_weight
        is_sound &= xp.isfinite(bucket.X.sum() + weight.sum()) & (weight >= 0).all()
        is_sound &= weight.any(axis=-1).all()
    scaling = feature_scaling(harmless_unless(is_sound, tasks), centred)
    return standardised(tasks, scaling)._buckets, scaling


@dispatched
def _in_user_units(fit: Fit, scaling: Standardization, loss: Datafit, bounds: Bounds | None) -> Fit:
    x_centre, x_scale, y_centre, y_scale = scaling
    unit, n_features = y_scale[None] / x_scale.T, len(fit.weights)

    def converted(result: Any) -> dict[str, Any]:
        """The weights and intercepts of a fit, or of all the stages of its history."""
        weights, shape = column_weights(result), result.intercept.shape
        shifts = xp.broadcast_to(x_centre.T * widened(unit), weights.shape) * weights
        intercept = result.intercept * xp.broadcast_to(y_scale, shape) - shifts.sum(axis=-2)
        intercept = loss.identified(intercept + xp.broadcast_to(y_centre, shape))
        weights = weights * xp.broadcast_to(unit, weights.shape)
        features, covariates = xp.split(weights, [n_features], axis=-2)
        return {
            "weights": features,
            "covariate_weights": covariates if covariates.size else None,
            "intercept": intercept.astype(unit.dtype),
        }

    fields = converted(fit) | {name: part * unit[:n_features] for name, part in fit._parts.items()}
    if fit.history.weights is not None:
        fields["history"] = replace(fit.history, **converted(fit.history))
    if fit.common is not None:
        fields["common"] = fit.common * unit[:n_features, 0]
    if bounds is not None:  # rounding must not move a weight off its bound, or past it
        own, scaled = (
            Bounds(*(side.T[:n_features] for side in box))
            for box in (bounds, scaled_bounds(bounds, scaling))
        )
        weights = fields["weights"]
        exact = own.restore(weights, scaled.touches(fit.weights))
        fields["weights"] = weights + constant(exact - weights)
    return replace(fit, **fields)
