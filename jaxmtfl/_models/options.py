"""The keyword options that the models share."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

from jax import Array
from jax.typing import ArrayLike

from jaxmtfl._models.groups_and_bounds import GROUPS_AND_BOUNDS
from jaxmtfl._results.fit import Fit

_INSTEAD = {
    "loss": "For another loss than the squared, call msmtfl_at and stability_selection.",
    "penalty_factor": "Give unpenalised columns to make_tasks as covariates.",
    "ridge": "For a ridge, call lasso, l21 or msmtfl_at.",
    "common_ridge": 'Call lasso, or msmtfl_at with row_norm="l2" to select whole rows.',
}


class Options(TypedDict, total=False):
    """Keywords of every model."""

    fit_intercept: bool
    """Fit an unpenalised intercept for each task. Default `False`."""
    penalty_factor: ArrayLike | None
    """`(d,)` multipliers of each feature's penalties, or a dict or Series by name: 0 never
    penalises, and `inf` never selects."""
    loss: Callable[[Array, Array], Array]
    """One of `jaxmtfl.losses`, or your own. Default `losses.squared`."""
    warm_start: Fit | ArrayLike | None
    """A fit or `(d, m)` weights to start from. It changes the time taken, not the optimum."""
    tol: ArrayLike | None
    """The largest `Fit.optimality` that counts as converged: 1e-9 in float64, 1e-5 in float32."""
    max_steps: int | None
    """The solver's step limit for each stage. Default 50,000."""
    keep_weights: bool
    """Keep each stage's weights and intercepts in the history. Default `False`."""


class GroupOptions(Options, total=False):
    """Further keywords of `l21`, `lasso` and the multi-stage models."""

    feature_groups: Any
    """`(d,)` labels of any type, or a dict or Series by the features' names. Features with one
    label are selected together, and released together."""
    bounds: tuple[Any, Any] | None
    """`(lower, upper)` for the weights, with `lower ≤ 0 ≤ upper`. Each is a number, `(d,)`,
    `(d, m)`, a table by name, or `None` for no bound."""
    ridge: ArrayLike | None
    """Add `ridge Σ_j penalty_factor_j ‖row j‖₂²`, on released rows too."""


class LassoOptions(GroupOptions, total=False):
    """Further keywords of `lasso` and the multi-stage models."""

    common_ridge: ArrayLike | None
    """Add weights c that all tasks share, with the penalty `common_ridge ‖c‖²`. The other penalties
    and the threshold then apply to each task's departure from c."""


class StageOptions(LassoOptions, total=False):
    """Further keywords of the multi-stage models."""

    row_norm: Literal["l1", "l2"]
    """The norm of a row under the cap. Default `"l1"`."""
    released_factor: ArrayLike
    """The share of its penalty that a released row keeps, from 0 to 1. The default, 0, is the
    paper's model, and 1 is the convex one. On noisy data, 0.65 with `row_norm="l2"` predicts far
    better than 0."""
    max_stages: int
    """The stage limit. Default 10."""


def check_keywords(given: Mapping[str, Any], allowed: type | None = None) -> None:
    """Raise, as Python does for a plain signature, on a keyword that is not in `allowed`."""
    known = {} if allowed is None else allowed.__annotations__
    for name in given.keys() - known.keys():
        if name in GROUPS_AND_BOUNDS:
            raise ValueError(
                f"This call takes no {name}. Call lasso, l21 or msmtfl_at, and tune them with "
                "cross_validate."
            )
        options = f" The options are: {', '.join(known)}." if known else ""
        instead = f" {_INSTEAD[name]}" if name in _INSTEAD else ""
        raise TypeError(f"Unexpected keyword argument {name!r}.{options}{instead}")
