"""The keyword options that the models share, with their defaults and descriptions."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal

from jax import Array
from jax.typing import ArrayLike

from jaxmtfl import losses
from jaxmtfl._results.fit import Fit

_INSTEAD = {
    "loss": "For another loss than the squared, call msmtfl_at and stability_selection.",
    "penalty_factor": "Give unpenalised columns to make_tasks as covariates.",
    "standardize": "This call standardises the features by itself.",
    "ridge": "For a ridge, call lasso, l21 or msmtfl_at.",
    "common_ridge": 'Call lasso, or msmtfl_at with row_norm="l2" to select whole rows.',
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Keywords of every model."""

    fit_intercept: bool = False
    """Fit an unpenalised intercept for each task."""
    standardize: bool = False
    """Divide each feature by its spread, so that the penalty treats all alike whatever their
    units. λ, θ and the row norms then apply to the scaled features. Weights, `bounds` and
    `warm_start` stay in your units."""
    penalty_factor: ArrayLike | None = None
    """`(d,)` multipliers of each feature's penalties, or a dict or Series by name: 0 never
    penalises, and `inf` never selects."""
    loss: Callable[[Array, Array], Array] = losses.squared
    """One of `jaxmtfl.losses`, or your own function `loss(prediction, target)`."""
    warm_start: Fit | ArrayLike | None = None
    """A fit or `(d, m)` weights to start from. It changes the time taken, not the optimum."""
    tol: ArrayLike | None = None
    """The largest `Fit.optimality` that counts as converged. `None` is 1e-9 in float64, and 1e-5
    in float32."""
    max_steps: int | None = None
    """The solver's step limit for each stage. `None` is 50,000."""
    keep_weights: bool = False
    """Keep each stage's weights and intercepts in `Fit.history`."""


@dataclass(frozen=True, kw_only=True)
class GroupOptions(Options):
    """Further keywords of `l21`, `lasso` and the multi-stage models."""

    feature_groups: Any = None
    """`(d,)` labels of any type, or a dict or Series by the features' names. Features with one
    label are selected together, and released together."""
    bounds: tuple[Any, Any] | None = None
    """`(lower, upper)` for the weights, with `lower ≤ 0 ≤ upper`. Each is a number, `(d,)`,
    `(d, m)`, a table by name, or `None` for no bound."""
    ridge: ArrayLike | None = None
    """Add `ridge Σ_j penalty_factor_j ‖row j‖₂²`, on released rows too."""


@dataclass(frozen=True, kw_only=True)
class LassoOptions(GroupOptions):
    """Further keywords of `lasso` and the multi-stage models."""

    common_ridge: ArrayLike | None = None
    """Add weights c that all tasks share, with the penalty `common_ridge ‖c‖²`. The other penalties
    and the threshold then apply to each task's departure from c."""


@dataclass(frozen=True, kw_only=True)
class StageOptions(LassoOptions):
    """Further keywords of the multi-stage models."""

    row_norm: Literal["l1", "l2"] = "l1"
    """The norm `‖row j‖`: `"l1"` lets each task choose among the features, and `"l2"` makes all
    tasks use the same ones."""
    released_factor: ArrayLike = 0.0
    """The share of its penalty that a released row keeps, from 0 to 1. 0 is the paper's
    model, and 1 is the convex one. On noisy data, 0.65 with `row_norm="l2"` predicts far better
    than 0."""
    max_stages: int = 10
    """The most stages to run."""


OF_LAMBDA_MAX = "fit_intercept", "standardize", "penalty_factor", "loss", "feature_groups", "bounds"
"""The options on which λ_max depends."""

MODEL_HELP = """
Args:
    tasks: The m tasks over d features, from `make_tasks`.
    lam: λ, the strength of the penalty. A larger one selects fewer features. `lambda_max` gives the
        largest useful value, and `cross_validate` chooses one.

Returns:
    A `Fit`. Its `weights` are `(d, m)` with exact zeros, and its `intercept` is `(m,)`. `selected`
    has the features in use, and `converged` says whether the optimum was reached.

Notes:
    W is the `(d, m)` matrix of weights. Its column `w_i` belongs to task i, and its row j to
    feature j. The loss is `l(W) = Σ_i ‖X_i w_i - y_i‖² / (m n_i)`, where task i has `n_i` samples.
    Another `loss` takes the place of the squares.
"""


def check_keywords(given: Collection[str], known: Collection[str] = ()) -> None:
    """Raise, as Python does for a plain signature, on a keyword that is not `known`."""
    for name in (name for name in given if name not in known):
        if name in ("feature_groups", "bounds"):
            raise ValueError(
                f"This call takes no {name}. Call lasso, l21 or msmtfl_at, and tune them with "
                "cross_validate."
            )
        options = f" The options are: {', '.join(known)}." if known else ""
        instead = f" {_INSTEAD[name]}" if name in _INSTEAD else ""
        raise TypeError(f"Unexpected keyword argument {name!r}.{options}{instead}")
