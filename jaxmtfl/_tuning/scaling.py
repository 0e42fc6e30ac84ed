"""Standardising tasks, and taking a fit back to the user's units."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxmtfl._programs.host import to_device
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Group, Tasks


class Units(NamedTuple):
    """How to standardise.

    Each feature has its `"own"` scale, or all have one `"shared"` scale and so keep the proportions
    that they were given in. `"together"` gives all tasks one origin, and one scale for y.
    """

    features: Literal["own", "shared"]
    targets: Literal["kept", "together", "apart"]


class Scaling(NamedTuple):
    """Centres and scales, each in the tasks' dtype."""

    x_centre: Any  # (m, d)
    x_scale: Any  # (d,)
    y_centre: Any  # (m,)
    y_scale: Any  # (m,)


class Measures(NamedTuple):
    """Statistics of the rows that have weight. Means are 0 if no intercept is fitted."""

    x_mean: np.ndarray  # (m, d), of each task's design
    x_spread: np.ndarray  # (d,), within the tasks
    y_mean: np.ndarray  # (m,)
    y_spread: np.ndarray  # (m,)
    covariance: np.ndarray  # (m, d), of y with each feature
    dtype: np.dtype

    def scaling(self, units: Units) -> Scaling:
        """The centres and scales for these units. Features get a mean square of 1 on average."""
        x_centre, x_scale, y_centre, y_scale = (
            self.x_mean,
            self.x_spread,
            self.y_mean,
            self.y_spread,
        )
        if units.features == "shared":
            x_scale = np.full_like(x_scale, np.sqrt(np.mean(np.square(x_scale))))
        if units.targets == "together":
            x_centre = np.broadcast_to(x_centre.mean(axis=0), x_centre.shape)
            y_centre = np.full_like(y_centre, y_centre.mean())
            y_scale = np.full_like(y_scale, np.sqrt(np.mean(np.square(y_scale))))
        elif units.targets == "kept":
            y_centre, y_scale = np.zeros_like(y_centre), np.ones_like(y_scale)
        return Scaling(*(v.astype(self.dtype) for v in (x_centre, x_scale, y_centre, y_scale)))

    def correlations(self, units: Units) -> np.ndarray:
        """`(m, d)` the covariances in these units."""
        scaling = self.scaling(units)
        return self.covariance / scaling.x_scale / scaling.y_scale[:, None]


def measure(tasks: Tasks, fit_intercept: bool) -> Measures:
    """Measure concrete tasks. NumPy does it in float64, with nothing to compile."""
    measured: dict[int, tuple] = {}
    for group, members in zip(tasks._groups, tasks._packing.members, strict=True):
        X, y, weight, offset, _ = jax.tree.map(np.asarray, group)
        designs = [
            _measure_design(
                X[i], y[i], weight[i], 0 if offset is None else offset[i], fit_intercept
            )
            for i in range(len(X))
        ]
        per_task = (task for design in designs for task in zip(*design, strict=True))
        measured |= dict(zip(members, per_task, strict=True))
    ordered = zip(*(measured[task] for task in range(tasks.n_tasks)), strict=True)
    x_mean, x_variance, y_mean, y_variance, covariance = map(np.array, ordered)
    x_spread, y_spread = np.sqrt(x_variance.mean(axis=0)), np.sqrt(y_variance)
    x_spread, y_spread = _typical_where_zero(x_spread), _typical_where_zero(y_spread)
    return Measures(x_mean, x_spread, y_mean, y_spread, covariance, tasks.dtype)


def _typical_where_zero(spread: np.ndarray) -> np.ndarray:
    return np.where(spread > 0, spread, spread.mean() or 1)


def _measure_design(
    X: np.ndarray, y: np.ndarray, weight: np.ndarray, offset: Any, fit_intercept: bool
) -> list[np.ndarray]:
    """Each statistic for the k tasks on one design."""
    weight = np.where(np.isnan(y), 0, weight).astype(float)
    rows = weight.any(axis=0)
    X, y, weight = X[rows].astype(float) + offset, np.nan_to_num(y[:, rows]), weight[:, rows]
    weight /= weight.sum(axis=1, keepdims=True)
    x_mean, y_mean = np.zeros(X.shape[1]), np.zeros(len(y))
    if fit_intercept:
        # Measured from a real value, the mean of a constant is that constant to the last bit.
        x_mean = X[0] + weight.mean(axis=0) @ (X - X[0])
        anchor = y[np.arange(len(y)), weight.argmax(axis=1)].astype(float)
        y_mean = anchor + (weight * (y - anchor[:, None])).sum(axis=1)
    X, y = X - x_mean, y - y_mean[:, None]
    x_statistics = x_mean, weight.mean(axis=0) @ np.square(X)
    return [
        *(np.broadcast_to(values, (len(y), len(values))) for values in x_statistics),
        y_mean,
        (weight * np.square(y)).sum(axis=1),
        (weight * y) @ X,
    ]


def standardised(tasks: Tasks, scaling: Scaling) -> Tasks:
    """The tasks in the scaling's units, rows without weight included."""
    per_task = scaling.x_centre, scaling.y_centre[:, None], scaling.y_scale[:, None]
    groups = []
    for group, x_centre, y_centre, y_scale in zip(
        tasks._groups, *map(tasks._packing.split, per_task), strict=True
    ):
        group, x_centre = jax.tree.map(np.asarray, group), x_centre[:, :1]
        X = group.X - (x_centre if group.origin is None else x_centre - group.origin[:, None])
        y = (group.y - y_centre) / y_scale
        offset = None if group.offset is None else group.offset / y_scale
        groups.append(Group(X / scaling.x_scale, y, group.weight, offset=offset))
    return replace(tasks, _groups=to_device(tuple(groups)))


def in_user_units(fit: Fit, scaling: Scaling) -> Fit:
    """A fit of the standardised tasks, for the original ones. θ and row norms stay as they are."""
    fit, (x_centre, x_scale, y_centre, y_scale) = jax.device_get(fit), scaling
    unit = y_scale / x_scale[:, None]

    def convert(weights: Any, intercept: Any) -> dict[str, Any]:
        shifted = (x_centre.T * unit.astype(float) * weights).sum(axis=-2)
        intercept = intercept * y_scale + y_centre - shifted
        return {"weights": weights * unit, "intercept": intercept.astype(unit.dtype)}

    history = fit.history
    if history.weights is not None:
        history = replace(history, **convert(history.weights, history.intercept))
    parts = {name: getattr(fit, name) * unit for name in "PQBS" if hasattr(fit, name)}
    if fit.common is not None:
        parts["common"] = fit.common * unit[:, 0]
    converted = convert(fit.weights, fit.intercept)
    return jax.device_put(replace(fit, history=history, **converted, **parts))
