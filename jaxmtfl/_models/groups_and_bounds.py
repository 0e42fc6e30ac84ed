"""Reading the options `feature_groups` and `bounds` into a penalty."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.container import Tasks, n_columns
from jaxmtfl._data.input_arrays import read_columns, task_title
from jaxmtfl._data.name_match import comparable
from jaxmtfl._data.name_order import by_feature
from jaxmtfl._data.tables.frames import as_numpy, is_labelled
from jaxmtfl._data.values import is_missing
from jaxmtfl._models.options import GroupOptions
from jaxmtfl._numerics import divide
from jaxmtfl._objective.penalties.base import Bounds, FeatureGroups, Penalty
from jaxmtfl._objective.penalties.group_lasso import GroupL1, GroupL21
from jaxmtfl._objective.penalties.norms import L1, L21
from jaxmtfl._results.names import Names


def with_groups_and_bounds(
    penalties: tuple[Penalty, ...], tasks: Tasks, options: GroupOptions, joins_tasks: bool
) -> tuple[Penalty, ...]:
    """The penalties, of which the first has any groups and bounds.

    `joins_tasks` asks for ℓ2 rows as groups of one, which proximal Newton steps can take.
    """
    labels, given = options.feature_groups, options.bounds
    if labels is None and given is None and not (joins_tasks and len(penalties) == 1):
        return penalties
    first, *others = penalties
    if type(first) not in (L1, L21):
        if labels is None and given is None:
            return penalties
        raise ValueError('feature_groups and bounds go with the penalties "l1" and "l21" only.')
    groups = None if labels is None else _read_groups(labels, tasks)
    bounds = None if given is None else read_bounds(given, tasks)
    if bounds is not None and others:
        raise ValueError("bounds do not combine with common_ridge. Leave it out, or give ridge.")
    if groups is None and first.spans_tasks and (joins_tasks or bounds is not None):
        groups = FeatureGroups(np.arange(n_columns(tasks), dtype=np.int32))  # type: ignore[arg-type]
    if groups is None:
        return replace(first, bounds=bounds), *others
    kind = GroupL21 if first.spans_tasks else GroupL1
    return kind(first.lam, first.ridge, bounds, groups), *others


def group_numbers(labels: Any, names: Names) -> Any:
    """Labels of any type as integers, in the order of the features."""
    if is_traced(labels):
        return jnp.asarray(labels)
    labels = by_feature("feature_groups", labels, names)
    if isinstance(labels, Mapping | str | set) or not hasattr(labels, "__len__"):
        raise ValueError(
            "feature_groups must be a list with a label for each feature. A dict is taken only if "
            "X had named columns."
        )
    labels = labels if isinstance(labels, list | tuple) else as_numpy(labels)
    if isinstance(labels, np.ndarray) and (labels.dtype.kind in "iu" or labels.ndim != 1):
        return labels
    for place in (place for place, label in enumerate(labels) if is_missing(label)):
        raise ValueError(
            f"feature_groups has no label for feature {_feature(names, place)!r}. Give a feature "
            "that is in no group a label of its own."
        )
    numbers: dict[Any, int] = {}
    try:
        return np.array([numbers.setdefault(key, len(numbers)) for key in comparable(labels)])
    except TypeError as error:
        raise ValueError("feature_groups must hold one label for each feature.") from error


def bound_arrays(bounds: Any, names: Names) -> tuple[Any, ...]:
    """The lower and the upper bound as arrays, in the order of the features and the tasks."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), such as (0, np.inf).")

    def read(bound: Any, beyond: float) -> Any:
        if is_labelled(bound) and bound.ndim == 2:
            places = bound.iloc[:, 0].copy().astype(float)
            places[:] = range(len(bound))
            bound = bound.iloc[np.asarray(by_feature("bounds", places, names), int)]
        bound = beyond if bound is None else by_feature("bounds", bound, names)
        return read_columns("bounds", bound, names.tasks)

    return tuple(map(read, bounds, (-np.inf, np.inf)))


def factor_by_group(factor: Array, groups: FeatureGroups, names: Names) -> Array:
    """The factors, whose finite ones a group must share. Traced ones give it their mean."""
    with using_numpy(factor, groups):
        is_finite = ~xp.isinf(factor)
        finite = xp.where(is_finite, factor, 0)
        mean = divide(groups.sums(finite), groups.sums(is_finite.astype(factor.dtype)))
        shared = xp.where(is_finite, mean, factor)
    if not is_traced(shared):
        for place in np.flatnonzero(~np.isclose(shared, factor, rtol=1e-4, atol=0)):
            raise ValueError(
                f"penalty_factor varies within the group of feature {_feature(names, place)!r}. "
                "Give a group one factor, but for inf, or give the feature a group of its own."
            )
    return shared


def _read_groups(labels: Any, tasks: Tasks) -> FeatureGroups | None:
    numbers, n_features = group_numbers(labels, tasks._names), tasks.n_features
    if numbers.shape != (n_features,):
        raise ValueError(
            f"feature_groups has shape {numbers.shape}, but must have a label for each of the "
            f"{n_features} features."
        )
    with using_numpy(numbers):
        order = xp.argsort(numbers, stable=True)
        leaders = order[xp.searchsorted(numbers[order], numbers)].astype(np.int32)
        leaders = xp.concatenate([leaders, xp.arange(n_features, n_columns(tasks), dtype=np.int32)])
    are_single = not is_traced(leaders) and (leaders == np.arange(len(leaders))).all()
    return None if are_single else FeatureGroups(leaders)


def read_bounds(given: Any, tasks: Tasks) -> Bounds | None:
    """The bounds on all columns, checked; `None` if all are infinite."""
    shape, names, sides = (tasks.n_features, tasks.n_tasks), tasks._names, []
    for side, sign, bound in zip(
        ("lower", "upper"), (-1, 1), bound_arrays(given, names), strict=True
    ):
        if bound.shape not in ((), shape[:1], shape):
            raise ValueError(
                f"The {side} bound has shape {bound.shape}, but must be one number, or have the "
                f"shape {shape[:1]} or {shape}."
            )
        with using_numpy(bound):
            bound = bound.astype(tasks.dtype) + 0  # so that no weight becomes -0.0
            bound = bound.T if bound.ndim == 2 else xp.broadcast_to(bound, (1, shape[0]))
            is_valid = sign * bound >= 0
            rest = [(0, 0), (0, tasks._packing.n_covariates)]
            sides.append(
                xp.pad(xp.where(is_valid, bound, np.nan), rest, constant_values=sign * np.inf)
            )
        if not is_traced(bound) and not is_valid.all():
            task, row = np.argwhere(~np.asarray(is_valid))[0].tolist()
            owner = task_title(names.tasks, task) if len(bound) == shape[1] else "all tasks"
            raise ValueError(
                f"The {side} bound of {owner} is {bound[task, row]:g} in row "
                f"{_feature(names, row)!r}, but bounds must include 0: lower <= 0 <= upper."
            )
    return (
        None if not is_traced(sides) and all(np.isinf(s).all() for s in sides) else Bounds(*sides)
    )


def _feature(names: Names, place: Any) -> Any:
    return int(place) if names.features is None else names.features[place]
