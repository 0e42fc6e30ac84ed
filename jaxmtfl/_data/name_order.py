"""Bringing a fit, or a value for each feature, into the order of some tasks' names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmtfl._arguments import unmasked
from jaxmtfl._backend.arrays import put, xp
from jaxmtfl._backend.dispatch import to_host, using_numpy
from jaxmtfl._data.genetics.variants import pair_variants
from jaxmtfl._data.name_match import Labels, are_disjoint, comparable, match
from jaxmtfl._data.tables.frames import is_labelled
from jaxmtfl._data.tables.indicators import indicator_names, is_declaration, known_levels
from jaxmtfl._data.values import plain
from jaxmtfl._results.covariates import on_all_columns, require_same_covariates
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Levels, Named, Names


def coefficients_for(
    fit: Any, names: Names, n_covariates: int, name: str, trusted: bool = False
) -> tuple[Any, Any]:
    """A fit's weights on all columns, and its intercepts, for the argument `name` of these names.

    It may have more features than the fit, which get weight 0, and fewer tasks. `trusted` says
    that a fit without names was made from these.
    """
    weights, intercept = to_host((fit.weights, fit.intercept))
    known = names_of(fit)
    if known.dropped and not trusted and (names.features or names.tasks):
        warn(
            f"The fit came through jit, scan or the like, which keeps no names, so {name} is read "
            "by position. Mind its order, and give arrays to say that you have."
        )
    features, weights = _on_levels(known.features, weights, known.levels, names.levels)
    if (
        features
        and names.features
        and (features, known.variants) != (names.features, names.variants)
    ):
        if known.variants and names.variants:
            places, is_swapped, _ = pair_variants(known, names, "the fit", name)
            with using_numpy(weights):  # w x = 2 w - w (2 - x)
                intercept = intercept + 2 * xp.where(is_swapped[:, None], weights, 0).sum(axis=0)
                weights = xp.where(is_swapped[:, None], -weights, weights)
        else:
            places = np.array(match(features, names.features, "columns", "the fit", name))
        with using_numpy(weights):
            weights = put(
                xp.zeros_like(weights, shape=(len(names.features), weights.shape[1])),
                places,
                weights,
            )
    last = to_host(getattr(fit, "covariate_weights", None))
    covariates, last = _on_levels(
        known.covariates, last, known.covariate_levels, names.covariate_levels
    )
    require_same_covariates(last, n_covariates, name if trusted else "this call")
    if last is not None and covariates and names.covariates:
        last = last[np.array(match(names.covariates, covariates, "covariates", name, "the fit"))]
    weights = on_all_columns(weights, last)
    if known.tasks and names.tasks and known.tasks != names.tasks:
        columns = np.array(match(names.tasks, known.tasks, "tasks", name, "the fit"))
        weights, intercept = weights[:, columns], intercept[columns]
    return weights, intercept


def _on_levels(
    columns: Labels | None, weights: Any, fitted: Levels, given: Levels
) -> tuple[Any, Any]:
    """Less the indicators of those fitted levels that the new rows do not have."""
    unused, by_column = set(), dict(fitted)
    for column, levels in given if columns else ():
        if (known := by_column.get(column)) is not None and not is_declaration(column):
            known_levels(column, levels, by_column)
            absent = tuple(level for level in known if level not in levels)
            unused |= {*indicator_names([column], ((column, absent),))}
    if not (columns and unused):
        return columns, weights
    kept = [at for at, column in enumerate(columns) if column not in unused]
    return tuple(columns[at] for at in kept), weights[np.array(kept)]


def names_of(fit: Any) -> Names:
    """The names of one of our results, or none for any other object."""
    return fit._own_names if isinstance(fit, Named) else Names()


def by_feature(name: str, value: Any, names: Names) -> Any:
    """A dict or a pandas Series keyed by features, as a list in their order; else `value`."""
    value = unmasked(value, np.nan)
    is_keyed = isinstance(value, Mapping) or is_labelled(value)
    if not is_keyed or names.features is None or getattr(value, "ndim", 1) != 1:
        return value
    keys, values = [plain(key) for key, _ in value.items()], [item for _, item in value.items()]
    if not isinstance(value, Mapping) and are_disjoint(keys, names.features):
        return value
    return [values[at] for at in match(names.features, keys, "features", "the tasks", name)]


def warn_of_other_order(fit: Any, names: Names, name: str) -> None:
    """Warn if the argument `name` is a fit of these features or tasks in another order."""
    known = getattr(fit, "_names", None) or Names()
    pairs = {"features": (known.features, names.features), "tasks": (known.tasks, names.tasks)}
    pairs["covariates"] = known.covariates, names.covariates
    for kind, (fitted, given) in pairs.items():
        if not fitted or not given or fitted == given:
            continue
        old, new = comparable(fitted), comparable(given)
        if old != new and set(old) == set(new):
            warn(
                f"{name} has the {kind} of the tasks in another order, and is read by position. "
                "Build both from the same order."
            )
