"""Covariates, which tasks hold as the last columns of their designs."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.checks import coded_as_nan
from jaxmtfl._data.input_arrays import Designs, is_sequence, read_array, read_designs
from jaxmtfl._data.name_match import in_order
from jaxmtfl._data.tables.frames import Table, is_dict
from jaxmtfl._data.tables.indicators import with_indicators
from jaxmtfl._results.names import Names


def with_covariates(
    X: Designs, Z: Any, wanted: Names | None = None
) -> tuple[list[Designs], Names, int]:
    """X and any covariates, the names of both, and q. Tables give the `wanted` covariates."""
    if Z is None:
        return [X], X.names, 0
    Z, levels = with_indicators(
        "covariates", Z, None if wanted is None else wanted.covariate_levels
    )
    found = _read_covariates(Z, X, None if wanted is None else wanted.covariates)
    names = replace(X.names, covariates=found.names.features, covariate_levels=levels)
    return [X, found], names, found.n_features


def with_coded_covariates_as_nan(parts: list[Designs], code: Any) -> list[Designs]:
    """What `with_covariates` gave, with `coded_as_nan` applied to any covariates."""
    X, *others = parts
    return [X, *(Z._replace(arrays=coded_as_nan("covariates", Z.arrays, code)) for Z in others)]


def _read_covariates(Z: Any, X: Designs, wanted: tuple[Hashable, ...] | None) -> Designs:
    """Z in X's layout, in which a vector counts as one column."""
    if X.layout == "shared":
        Z = _as_matrix(Z)
    elif is_dict(Z) or is_sequence(Z):
        Z = list(map(_as_matrix, in_order("covariates", Z, X.names.tasks) if is_dict(Z) else Z))
    elif Table.of(Z) is None and np.ndim(Z) == 2:
        Z = read_array("covariates", Z)[..., None]
    found = read_designs(Z, Names(wanted), stream=False, name="covariates")
    if found.sizes != X.sizes or (found.layout == "shared") != (X.layout == "shared"):
        raise ValueError(
            f"covariates has {_rows(found)}, but X has {_rows(X)}. Give it the layout of X, with "
            "one column a covariate."
        )
    arrays = list(found.arrays) if X.layout == "list" else found.arrays
    if X.layout != "list" and isinstance(arrays, list):
        with using_numpy(arrays):
            arrays = xp.stack(arrays)
    return Designs(X.layout, arrays, replace(X.names, features=found.names.features))


def side_by_side(features: Any, covariates: Any) -> Any:
    """Two `(g, n, ...)` stacks of one dtype as one."""
    with using_numpy(features, covariates):
        return xp.concatenate([features, covariates], axis=-1)


def _as_matrix(value: Any) -> Any:
    is_vector = Table.of(value) is None and not is_dict(value) and np.ndim(value) == 1
    return read_array("covariates", value)[:, None] if is_vector else value


def _rows(designs: Designs) -> str:
    if designs.layout == "shared":
        return f"{designs.sizes[0]} rows for all tasks"
    return f"tasks of {designs.sizes} rows"
