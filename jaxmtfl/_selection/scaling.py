"""Standardising tasks, and taking a fit back to the user's units."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmtfl._base.numerics import highest_precision
from jaxmtfl._base.results import Fit
from jaxmtfl._tasks.container import Group, Tasks
from jaxmtfl._tasks.design import prepare, root_mean_square

# How targets are scaled: not at all, by one factor for all tasks, or each task by its own.
Targets = Literal["kept", "together", "apart"]


class Scaling(NamedTuple):
    """Centres and scales, learned from the rows that have weight."""

    shifts: tuple[Array, ...] | None  # (designs, d) a group
    x_centre: Array  # (m, d), the shift of each task's design, with its offset
    x_scale: Array  # (d,)
    y_centre: Array  # (m,)
    y_scale: Array  # (m,)


@partial(jax.jit, static_argnames=("fit_intercept", "targets"))
@highest_precision
def learn_scaling(tasks: Tasks, fit_intercept: bool, targets: Targets) -> Scaling:
    """Scale each feature by its spread within the tasks; centre only if an intercept is fitted."""
    design = prepare(tasks, fit_intercept)
    join, equal = tasks._packing.join, jnp.full(tasks.n_tasks, 1 / tasks.n_tasks, tasks.dtype)
    shifts, x_centre = None, jnp.zeros_like(design.norm)
    if fit_intercept:
        shifts = tuple(block.shift for block in design.blocks if block.shift is not None)
        x_centre = join(list(map(_centres, tasks._groups, shifts)))

    spread = join([jax.vmap(jax.vmap(root_mean_square))(b.y, b.weight) for b in design.blocks])
    if targets == "together":
        spread = jnp.full_like(spread, root_mean_square(spread, equal))
    y_scale = jnp.where(spread > 0, spread, 1)
    x_spread = root_mean_square(design.norm, equal)
    x_scale = jnp.where(x_spread > 0, x_spread, 1)
    if targets == "kept":
        return Scaling(shifts, x_centre, x_scale, jnp.zeros_like(spread), jnp.ones_like(spread))
    return Scaling(shifts, x_centre, x_scale, design.y_mean, y_scale)


@jax.jit
def standardised(tasks: Tasks, scaling: Scaling) -> Tasks:
    """The tasks in the scaling's units, rows without weight included."""
    centres = tasks._packing.split(scaling.y_centre[:, None])
    scales = tasks._packing.split(scaling.y_scale[:, None])
    groups = []
    for index, group in enumerate(tasks._groups):
        X = group.features if scaling.shifts is None else group.X - scaling.shifts[index][:, None]
        y = (group.y - centres[index]) / scales[index]
        groups.append(Group(X / scaling.x_scale[None, None], y, group.weight))
    return replace(tasks, _groups=tuple(groups))


@jax.jit
def in_user_units(fit: Fit, scaling: Scaling) -> Fit:
    """A fit of the standardised tasks, for the original ones. θ and row norms stay as they are."""
    unit = scaling.y_scale[None] / scaling.x_scale[:, None]

    def convert(weights: Array, intercept: Array) -> dict[str, Array]:
        weights = weights * unit
        shifted = (scaling.x_centre * weights.T).sum(axis=1)
        return {
            "weights": weights,
            "intercept": intercept * scaling.y_scale + scaling.y_centre - shifted,
        }

    history = fit.history
    if history.weights is not None and history.intercept is not None:
        history = replace(history, **jax.vmap(convert)(history.weights, history.intercept))
    parts = {name: getattr(fit, name) * unit for name in "PQBS" if hasattr(fit, name)}
    if fit.common is not None:
        parts["common"] = fit.common * unit[:, 0]
    return replace(fit, history=history, **convert(fit.weights, fit.intercept), **parts)


def _centres(group: Group, shift: Array) -> Array:
    centre = shift if group.offset is None else shift + group.offset
    return jnp.broadcast_to(centre[:, None], (*group.y.shape[:2], centre.shape[-1]))
