"""Solvers see covariates as the last rows of W. A result keeps them apart."""

from dataclasses import replace
from typing import Any, TypeVar

import jax

from jaxmtfl._backend.arrays import padded, xp
from jaxmtfl._backend.dispatch import to_host, using_numpy
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.printing import counted

F = TypeVar("F", bound=Fit)


def on_all_columns(weights: Any, covariate_weights: Any) -> Any:
    """`(..., d + q, m)` the weights of the features, and under them those of any covariates."""
    if covariate_weights is None:
        return weights
    with using_numpy(weights, covariate_weights):
        return xp.concatenate(to_host([weights, covariate_weights]), axis=-2)


def column_weights(result: Any) -> Any:
    """A result's weights on all columns."""
    return on_all_columns(result.weights, getattr(result, "covariate_weights", None))


def require_same_covariates(weights: Any, n_covariates: int, name: str) -> None:
    """Raise unless the argument `name` has as many covariates as a fit has `weights` for."""
    if (n_fitted := 0 if weights is None else weights.shape[-2]) != n_covariates:
        raise ValueError(
            f"The fit has {counted(n_fitted, 'covariate')}, but {name} has {n_covariates}. Give "
            "the same covariates= as for the fit."
        )


def split_covariates(fit: F, n_covariates: int) -> F:
    """A fit on all columns, with its last rows as `covariate_weights`."""
    if not n_covariates:
        return fit
    fit = to_host(fit)
    history, features, rest = fit.history, slice(-n_covariates), slice(-n_covariates, None)

    def apart(weights: Any) -> dict[str, Any]:
        return {"weights": weights[..., features, :], "covariate_weights": weights[..., rest, :]}

    history = history and replace(
        history,
        row_norms=history.row_norms[:, features],
        released=history.released[:, features],
        **({} if history.weights is None else apart(history.weights)),
    )
    return replace(
        fit,
        **apart(fit.weights),
        **{name: part[features] for name, part in fit._parts.items()},
        history=history,
        common=None if fit.common is None else fit.common[features],
        _origin=replace(fit._origin, penalty_factor=fit._origin.penalty_factor[features]),
    )


def join_covariates(fit: F) -> F:
    """Undo `split_covariates`, but for the history."""
    if fit.covariate_weights is None:
        return fit
    weights = column_weights(fit)
    rows = to_host((fit.common, fit._origin.penalty_factor))
    with using_numpy(rows):
        common, factor = jax.tree.map(lambda values: padded(values, weights.shape[:1]), rows)
    origin = replace(fit._origin, penalty_factor=factor)
    return replace(fit, weights=weights, covariate_weights=None, common=common, _origin=origin)
