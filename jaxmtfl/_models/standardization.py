"""Standardising tasks, and taking a fit back to the user's units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import widened, xp
from jaxmtfl._backend.batch import each
from jaxmtfl._backend.dispatch import to_device, to_host
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._designs.column_stats import measure
from jaxmtfl._numerics import divide, root_mean_square
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tasks.streamed.design import Streamed


class Standardization(NamedTuple):
    """Centres and scales, each in the tasks' dtype."""

    x_centre: Any  # (m, d)
    x_scale: Any  # (m, d)
    y_centre: Any  # (m,)
    y_scale: Any  # (m,)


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
    return replace(tasks, _buckets=to_device(tuple(buckets)))


def in_user_units(fit: Fit, scaling: Standardization, loss: Datafit) -> Fit:
    """A fit of the standardised tasks, for the original ones. θ and row norms stay as they are."""
    fit, (x_centre, x_scale, y_centre, y_scale) = to_host(fit), scaling
    unit, n_features = y_scale[None] / x_scale.T, len(fit.weights)

    def convert(weights: Array, intercept: Array) -> dict[str, Any]:
        shifted = (x_centre.T * widened(unit) * weights).sum(axis=0)
        intercept = loss.identified(intercept * y_scale + y_centre - shifted)
        features, covariates = xp.split(weights * unit, [n_features])
        return {
            "weights": features,
            "covariate_weights": covariates if covariates.size else None,
            "intercept": intercept.astype(unit.dtype),
        }

    history = fit.history
    if history.weights is not None:
        history = replace(history, **each(convert, column_weights(history), history.intercept))
    parts = {name: getattr(fit, name) * unit[:n_features] for name in "PQBS" if hasattr(fit, name)}
    if fit.common is not None:
        parts["common"] = fit.common * unit[:n_features, 0]
    own = convert(column_weights(fit), fit.intercept)
    return to_device(replace(fit, history=history, **own, **parts))
