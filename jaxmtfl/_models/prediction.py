"""Predictions from a fit."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from jax import Array

from jaxmtfl._arguments import require_result
from jaxmtfl._backend.dispatch import is_traced, to_host
from jaxmtfl._data.container import (
    Bucket,
    Tasks,
    n_columns,
    predictions,
    require_rows,
    require_tasks,
)
from jaxmtfl._data.covariates import with_coded_covariates_as_nan, with_covariates
from jaxmtfl._data.genetics.sample_ids import in_order_of_samples
from jaxmtfl._data.input_arrays import Designs, floating_dtype, read_designs
from jaxmtfl._data.make_tasks import pack_designs, pack_offset, warn_of_rows
from jaxmtfl._data.missing import filled, read_code
from jaxmtfl._data.name_match import match
from jaxmtfl._data.name_order import coefficients_for, names_of
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.derived_matrices import is_gap
from jaxmtfl._data.tables.frames import is_dict
from jaxmtfl._data.tables.indicators import with_indicators
from jaxmtfl._docstrings import documented
from jaxmtfl._numerics import highest_precision
from jaxmtfl._results.cross_validation import CrossValidation, held_fit
from jaxmtfl._results.names import listed


class Linear(Protocol):
    """A result with a linear model for each task."""

    @property
    def weights(self) -> Array:
        """`(d, m)`."""

    @property
    def intercept(self) -> Array:
        """`(m,)`."""


@documented()
@highest_precision
def predict(
    fit: Linear | CrossValidation, X: Any, offset: Any = None, *, covariates: Any = None
) -> Any:
    """The linear predictor of every task, `X_i w_i + Z_i c_i + b_i + offset_i`.

    That is the log-odds for the logistic loss, the log of the expected count for Poisson's, the
    log of the relative hazard for Cox's, and what `softmax` takes for the multinomial loss.

    Args:
        fit: From any model, `refine`, `cross_validate`, `autofit` or `inclusion`.
        X: Features in any layout of `make_tasks`, or a `Tasks`. Where both X and the fit have
            names, columns and tasks are matched by them, and otherwise by position. If the fit's
            tasks had `missing`, gaps get their means; a `Tasks` has been filled already.
        offset: As in `make_tasks`. By default a `Tasks` brings its own, and other X have none.
        covariates: As in `make_tasks`, if the fit has any. A `Tasks` brings its own.

    Returns:
        `(m, n)`, a list or dict of arrays, or `(n, m)`: the layout that y would have.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.predict(mtfl.lasso(tasks, 0.5), [[2, 7]]).round(3).tolist()
        [[4.0, 6.0]]
    """
    fit = held_fit(fit)
    require_result("fit", fit, "weights", "a model, cross_validate, autofit or inclusion")
    if fit.weights.ndim != 2:
        raise ValueError("fit is a batch of fits. Map predict over it with jax.vmap.")
    if isinstance(X, Tasks) and covariates is not None:
        raise ValueError("Tasks bring their own covariates. Give them to make_tasks.")
    offset, covariates = in_order_of_samples(
        X, {"offset": offset, "covariates": covariates}
    ).values()
    tasks = X if isinstance(X, Tasks) else _unlabelled_tasks(X, covariates, fit)
    require_tasks(tasks)
    require_rows(tasks, "predict")
    packing, dtype = tasks._packing, tasks.dtype
    weights, intercept = coefficients_for(fit, tasks._names, packing.n_covariates, "X")
    if (n_columns(tasks), tasks.n_tasks) != weights.shape:
        raise ValueError(
            f"X has {tasks.n_tasks} tasks and {tasks.n_features} features, but the fit has "
            f"{fit.weights.shape[1]} tasks and {fit.weights.shape[0]} features. Give the tasks "
            "and columns that it was fitted on."
        )
    if offset is not None:
        names = replace(tasks._names, tasks=tasks._names.tasks or names_of(fit).tasks)
        pairs = zip(tasks._buckets, pack_offset(offset, packing, dtype, names), strict=True)
        tasks = Tasks(tuple(bucket._replace(offset=known) for bucket, known in pairs), packing)
        warn_of_rows(packing, names, X=X, offset=offset)
    values = packing.like_y(predictions(tasks, weights.astype(dtype), intercept.astype(dtype)))
    return dict(zip(X, values, strict=True)) if is_dict(X) else values


def _unlabelled_tasks(X: Any, covariates: Any, fit: Linear) -> Tasks:
    known = names_of(fit)
    filling = getattr(fit, "_filling", None)
    gap = np.nan if filling is None else filling.code
    designs = read_designs(with_indicators("X", X, known.levels, gap)[0], known)
    if known.tasks and (unseen := [t for t in designs.names.tasks or () if t not in known.tasks]):
        raise ValueError(f"X has the tasks {listed(unseen)}, which the fit has not seen.")
    dtype = floating_dtype(designs.arrays, fit.weights)
    designs, is_filled = _filled_as(fit, designs)
    n_copies = fit.weights.shape[1] if designs.layout == "shared" else 1
    parts, names, n_covariates = with_covariates(designs, covariates, known)
    if filling is not None:
        parts = with_coded_covariates_as_nan(parts, to_host(filling.code))
    packing = Packing.of(designs.layout, designs.sizes * n_copies, n_covariates)
    if covariates is not None:
        warn_of_rows(packing, names, X=X, covariates=covariates)
    stacks = pack_designs(parts, packing, dtype, is_new=not is_filled)
    absent: Any = None
    return Tasks(tuple(Bucket(stack, absent, absent) for stack in stacks), packing, names)


def _filled_as(fit: Linear, X: Designs) -> tuple[Designs, bool]:
    """X with the means of a fit's tasks in its gaps, and whether there are any such means."""
    filling, known = to_host(getattr(fit, "_filling", None)), names_of(fit)
    if filling is None and X.has_genotypes and X.streamed:
        raise ValueError(
            "The fit has no means for missing genotypes. Give predict make_tasks(X, y)."
        )
    if filling is None or X.n_features != filling.means.shape[1]:
        return X, False
    means, n_designs = filling.means, len(X.sizes)
    code = read_code(np.nan) if X.has_genotypes else filling.code
    if len(means) == 1:
        means = means[np.zeros(n_designs, int)]
    elif X.layout == "shared":
        if not (X.streamed or is_traced((X.arrays, code)) or is_gap(X.arrays, code).any()):
            return X, True
        raise ValueError("Each task fills gaps with its own means. Give a list with an X for each.")
    elif known.tasks and X.names.tasks:
        means = means[np.array(match(X.names.tasks, known.tasks, "tasks", "X", "the fit"))]
    if len(means) != n_designs:  # which the caller reports
        return X, False
    return filled(X, code, means), True
