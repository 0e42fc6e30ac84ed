"""A model that takes standardised features, for `cross_validate(standardize=True)`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxmtfl._backend.arrays import using_numpy
from jaxmtfl._backend.dispatch import to_device, to_host
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._models.groups_and_bounds import read_bounds
from jaxmtfl._penalties.bounds import Bounds
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tuning.scaling import Scaling, Units, in_user_units, measure, standardised


class Scaled(NamedTuple):
    """Tasks as a model gets them, and the options that change with their units."""

    tasks: Tasks
    options: dict[str, Any]
    scaling: Scaling | None = None


@dataclass
class Standardizer:
    """Takes tasks to unit spread if it `is_on`, and a fit back. Bounds keep the user's units."""

    is_on: bool
    loss: Datafit
    options: Mapping[str, Any]

    def scaled(self, tasks: Tasks) -> Scaled:
        """By the rows that have weight."""
        if not self.is_on:
            return Scaled(tasks, {})
        is_centred = bool(self.options.get("fit_intercept")) or not self.loss.sees_intercept
        scaling, options = measure(tasks, is_centred).scaling(Units("own", "kept")), {}
        if (bounds := self._bounds(tasks)) is not None:
            options["bounds"] = tuple(b * scaling.x_scale.T[: tasks.n_features] for b in bounds)
        return Scaled(standardised(tasks, scaling), options, scaling)

    def restored(self, fit: Fit, scaled: Scaled) -> Fit:
        """A fit of scaled tasks, in the user's units."""
        if scaled.scaling is None:
            return fit
        restored = in_user_units(fit, scaled.scaling, self.loss)
        if (bounds := self._bounds(scaled.tasks)) is None:
            return restored
        with using_numpy():
            found, weights = to_host((fit.weights, restored.weights))
            weights = bounds.restore(weights, Bounds(*scaled.options["bounds"]).touches(found))
        return replace(restored, weights=to_device(weights))

    def _bounds(self, tasks: Tasks) -> Bounds | None:
        """Laid out like W."""
        given = self.options.get("bounds")
        bounds = None if given is None else read_bounds(given, tasks)
        return None if bounds is None else Bounds(*(side.T[: tasks.n_features] for side in bounds))
