"""A model that takes standardised features, for `cross_validate(standardize=True)`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import to_device, to_host, using_numpy
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._models.groups_and_bounds import read_bounds
from jaxmtfl._models.standardization import (
    Standardization,
    feature_scaling,
    in_user_units,
    standardised,
)
from jaxmtfl._penalties.bounds import Bounds
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks


class ScaledTasks(NamedTuple):
    """Tasks as a model gets them, and the options that change with their units."""

    tasks: Tasks
    options: dict[str, Any]
    scaling: Standardization | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Standardizer:
    """Takes tasks to unit spread if it `is_on`, and a fit back. Bounds keep the user's units."""

    bounds: Bounds | None  # laid out like W
    is_on: bool = field(metadata={"static": True})
    is_centred: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls, is_on: bool, tasks: Tasks, loss: Datafit, options: Mapping[str, Any]
    ) -> "Standardizer":
        """For a model with these options."""
        given = options.get("bounds") if is_on else None
        bounds = None if given is None else read_bounds(given, tasks)
        bounds = bounds and Bounds(*(side.T[: tasks.n_features] for side in bounds))
        return cls(bounds, is_on, bool(options.get("fit_intercept")) or not loss.sees_intercept)

    def scaled(self, tasks: Tasks) -> ScaledTasks:
        """By the rows that have weight."""
        if not self.is_on:
            return ScaledTasks(tasks, {})
        scaling, options = feature_scaling(tasks, self.is_centred), {}
        if self.bounds is not None:
            scale = scaling.x_scale.T[: tasks.n_features]
            options["bounds"] = tuple(_times(side, scale) for side in self.bounds)
        return ScaledTasks(standardised(tasks, scaling), options, scaling)

    def restored(self, fit: Fit, scaled: ScaledTasks, loss: Datafit) -> Fit:
        """A fit of scaled tasks, in the user's units."""
        if scaled.scaling is None:
            return fit
        restored = in_user_units(fit, scaled.scaling, loss)
        if self.bounds is None:
            return restored
        with using_numpy(fit):
            found, weights = to_host((fit.weights, restored.weights))
            weights = self.bounds.restore(weights, Bounds(*scaled.options["bounds"]).touches(found))
        return replace(restored, weights=to_device(weights))


def _times(bound: Any, scale: Any) -> Any:
    """An infinite bound must not reach the scale's derivative."""
    return xp.where(xp.isinf(bound), bound, xp.where(xp.isinf(bound), 0, bound) * scale)
