"""Standardising tasks, and taking a fit back to the user's units."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxmtfl._backend.dispatch import to_device
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks, each_design
from jaxmtfl._tasks.streamed.design import Design, Streamed

_UNSEEN_ROWS = 5


class Units(NamedTuple):
    """How to standardise.

    Each feature has its `"own"` scale, or all have one `"shared"` scale and so keep the proportions
    that they were given in. `"damped"` is the scale that a feature would have if it varied in a
    few more rows, which keeps a rare one from being inflated.

    `"together"` gives all tasks one origin, and one scale for y. `"balanced"` is `"apart"`, with
    each design grown by the root of its size, so that one λ suits large and small tasks.
    """

    features: Literal["own", "damped", "shared"]
    targets: Literal["kept", "together", "apart", "balanced"]
    noise: tuple[float, ...] | None = None  # multiplies each task's scale for y


class Scaling(NamedTuple):
    """Centres and scales, each in the tasks' dtype."""

    x_centre: Any  # (m, d)
    x_scale: Any  # (m, d)
    y_centre: Any  # (m,)
    y_scale: Any  # (m,)


class Measures(NamedTuple):
    """Statistics of the rows that have weight. Means are 0 if no intercept is fitted."""

    x_mean: np.ndarray  # (m, d), of each task's design
    x_spread: np.ndarray  # (d,), within the tasks
    x_kurtosis: np.ndarray  # (d,), n / k for a feature that is 1 in k of n rows
    n_rows: np.ndarray  # (m,), of each task's design, by weight
    n_designs: int
    y_mean: np.ndarray  # (m,)
    y_spread: np.ndarray  # (m,)
    dtype: np.dtype
    n_features: int  # the other columns are covariates, which always have their own scale

    def scaling(self, units: Units) -> Scaling:
        """The centres and scales for these units. Features get a mean square of 1 on average."""
        x_centre, x_scale = self.x_mean, self.x_spread[: self.n_features]
        y_centre, y_scale = self.y_mean, self.y_spread * (units.noise or 1)
        if units.features == "shared":
            x_scale = np.full_like(x_scale, _root_mean_square(x_scale))
        elif units.features == "damped":
            n_rows = self.n_rows.mean() * (self.n_designs if units.targets == "together" else 1)
            damping = np.sqrt(1 + _UNSEEN_ROWS * self.x_kurtosis[: self.n_features] / n_rows)
            x_scale = x_scale * damping * _root_mean_square(1 / damping)
        x_scale = np.append(x_scale, self.x_spread[self.n_features :])
        if units.targets == "together":
            x_centre = np.broadcast_to(_mean(x_centre, self.n_rows), x_centre.shape)
            y_centre = np.full_like(y_centre, _mean(y_centre, self.n_rows))
            y_scale = np.full_like(y_scale, _root_mean_square(y_scale))
        elif units.targets == "balanced":
            x_scale = x_scale * np.sqrt(self.n_rows.mean() / self.n_rows)[:, None]
        elif units.targets == "kept":
            y_centre, y_scale = np.zeros_like(y_centre), np.ones_like(y_scale)
        x_scale = np.broadcast_to(x_scale, x_centre.shape)
        return Scaling(*(v.astype(self.dtype) for v in (x_centre, x_scale, y_centre, y_scale)))


def measure(tasks: Tasks, fit_intercept: bool) -> Measures:
    """Measure concrete tasks. NumPy does it in float64, with nothing to compile."""
    measured: dict[int, tuple] = {}
    for group, members in zip(tasks._groups, tasks._packing.members, strict=True):
        _, y, weight, origin, *_ = jax.tree.map(np.asarray, group)
        designs = [
            _measure_design(X, y[i], weight[i], 0 if origin is None else origin[i], fit_intercept)
            for i, X in enumerate(each_design(group))
        ]
        per_task = (task for design in designs for task in zip(*design, strict=True))
        measured |= dict(zip(members, per_task, strict=True))
    ordered = zip(*(measured[task] for task in range(tasks.n_tasks)), strict=True)
    x_mean, x_second, x_fourth, n_rows, y_mean, y_variance = map(np.array, ordered)
    x_spread = _typical_where_zero(np.sqrt(x_second.mean(axis=0)))
    x_kurtosis = x_fourth.mean(axis=0) / x_spread**4
    y_spread = _typical_where_zero(np.sqrt(y_variance))
    n_designs = sum(len(group.X) for group in tasks._groups)
    return Measures(
        x_mean,
        x_spread,
        x_kurtosis,
        n_rows,
        n_designs,
        y_mean,
        y_spread,
        tasks.dtype,
        tasks.n_features,
    )


def _typical_where_zero(spread: np.ndarray) -> np.ndarray:
    return np.where(spread > 0, spread, spread.mean() or 1)


def _root_mean_square(values: np.ndarray) -> float:
    return np.sqrt(np.mean(np.square(values)))


def _mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Measured from a real value, the mean of a constant is that constant to the last bit."""
    anchor = values[weight.argmax()]
    return anchor + weight @ (values - anchor) / weight.sum()


def _measure_design(
    X: Any, y: np.ndarray, weight: np.ndarray, origin: Any, fit_intercept: bool
) -> list[np.ndarray]:
    """Each statistic for the k tasks on one design."""
    weight = np.where(np.isnan(y), 0, weight).astype(float)
    y, n_rows = np.where(weight > 0, y, 0).astype(float), weight.sum(axis=1)
    weight /= n_rows[:, None]
    y_mean = np.array(list(map(_mean, y, weight))) if fit_intercept else np.zeros(len(y))
    of_design = *_column_moments(X, weight.mean(axis=0), origin, fit_intercept), n_rows.mean()
    return [
        *(np.broadcast_to(values, (len(y), *values.shape)) for values in of_design),
        y_mean,
        (weight * np.square(y - y_mean[:, None])).sum(axis=1),
    ]


def _column_moments(X: Any, weight: np.ndarray, origin: Any, centred: bool) -> tuple[Any, ...]:
    """The centres, and the second and fourth moments about them."""
    if isinstance(X, Design):  # only `autofit`, which does not stream, asks for the fourth
        mean, square = (values[0] for values in X.spreads(weight[None], centred))
        return mean, square, np.full_like(mean, np.nan)
    X, weight = X[weight > 0].astype(float) + origin, weight[weight > 0]
    mean = _mean(X, weight) if centred else np.zeros(X.shape[1])
    squares = np.square(X - mean)
    return mean, weight @ squares, weight @ np.square(squares)


def standardised(tasks: Tasks, scaling: Scaling) -> Tasks:
    """The tasks in the scaling's units, rows without weight included."""
    groups = []
    for group, x_centre, x_scale, y_centre, y_scale in zip(
        tasks._groups, *map(tasks._packing.split, scaling), strict=True
    ):
        X, y, _, origin, offset, *_ = jax.tree.map(np.asarray, group)
        if isinstance(X, Streamed):
            X = X.standardised(x_centre[:, 0], x_scale[:, 0])
        else:
            X = X - (x_centre[:, :1] if origin is None else x_centre[:, :1] - origin[:, None])
            X /= x_scale[:, :1]
        y = (y - y_centre[..., None]) / y_scale[..., None]
        offset = None if offset is None else offset / y_scale[..., None]
        groups.append(group._replace(X=X, y=y, origin=None, offset=offset))
    return replace(tasks, _groups=to_device(tuple(groups)))


def in_user_units(fit: Fit, scaling: Scaling, loss: Datafit) -> Fit:
    """A fit of the standardised tasks, for the original ones. θ and row norms stay as they are."""
    fit, (x_centre, x_scale, y_centre, y_scale) = jax.device_get(fit), scaling
    unit, n_features = y_scale / x_scale.T, len(fit.weights)

    def convert(result: Any) -> dict[str, Any]:
        weights = column_weights(result)
        shifted = (x_centre.T * unit.astype(float) * weights).sum(axis=-2)
        intercept = loss.identified(result.intercept * y_scale + y_centre - shifted)
        features, covariates = np.split(weights * unit, [n_features], axis=-2)
        return {
            "weights": features,
            "covariate_weights": covariates if covariates.size else None,
            "intercept": intercept.astype(unit.dtype),
        }

    history = fit.history
    if history.weights is not None:
        history = replace(history, **convert(history))
    parts = {name: getattr(fit, name) * unit[:n_features] for name in "PQBS" if hasattr(fit, name)}
    if fit.common is not None:
        parts["common"] = fit.common * unit[:n_features, 0]
    return to_device(replace(fit, history=history, **convert(fit), **parts))
