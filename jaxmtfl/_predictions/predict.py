"""Predictions from a fit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from jax import Array
from jax.dtypes import canonicalize_dtype

from jaxmtfl import losses
from jaxmtfl._arguments import one_of, require_result
from jaxmtfl._backend.dispatch import is_on_host, is_traced, to_device, to_host, using_numpy
from jaxmtfl._data.container import (
    Bucket,
    Tasks,
    host_predictions,
    n_columns,
    require_rows,
    require_tasks,
)
from jaxmtfl._data.covariates import with_coded_covariates_as_nan, with_covariates
from jaxmtfl._data.genetics.sample_ids import in_order_of_samples
from jaxmtfl._data.input_arrays import Designs, floating_dtype, read_designs
from jaxmtfl._data.make_tasks import pack_designs, pack_offset, warn_of_rows
from jaxmtfl._data.missing import filled, read_code
from jaxmtfl._data.name_match import match, places_of
from jaxmtfl._data.name_order import coefficients_for, names_of
from jaxmtfl._data.packing import Packing
from jaxmtfl._data.streamed.derived_matrices import is_gap
from jaxmtfl._data.tables.frames import is_dict
from jaxmtfl._data.tables.indicators import with_indicators
from jaxmtfl._docstrings import documented
from jaxmtfl._numerics import highest_precision
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._results.cross_validation import CrossValidation, held_fit
from jaxmtfl._results.failures import warn
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.names import FOR_NEW_TASKS, Names, listed
from jaxmtfl._results.prior import AnyTask, Prior

UNKNOWN_LOSS = "does not know its loss, as in a file of an earlier release; a new fit does"


class Linear(Protocol):
    """A result with a linear model for each task."""

    @property
    def weights(self) -> Array:
        """`(d, m)`."""

    @property
    def intercept(self) -> Array:
        """`(m,)`."""


class NewRows(NamedTuple):
    """The rows to predict, with a fit's coefficients in the order of their columns and tasks."""

    tasks: Tasks  # without targets, unless the user gave tasks
    weights: Any
    intercept: Any
    places: np.ndarray  # of their tasks among the fit's
    keys: list[Hashable] | None  # if X is a dict

    @classmethod
    def of(
        cls,
        fit: Linear,
        X: Any,
        offset: Any = None,
        covariates: Any = None,
        name: str = "X",
        in_float64: bool = False,
    ) -> "NewRows":
        """Read the argument `name`. `in_float64` holds only where NumPy can read all arrays."""
        if fit.weights.ndim != 2:
            raise ValueError("fit is a batch of fits. Map the call over it with jax.vmap.")
        if isinstance(X, Tasks) and covariates is not None:
            raise ValueError("Tasks bring their own covariates. Give them to make_tasks.")
        given = {"offset": offset, "covariates": covariates}
        offset, covariates = in_order_of_samples(X, given).values()
        is_wide = in_float64 and is_on_host(fit.weights)
        tasks = X if isinstance(X, Tasks) else _unlabelled_tasks(X, covariates, fit, is_wide)
        require_tasks(tasks)
        require_rows(tasks, "predict")
        packing, names = tasks._packing, tasks._names
        if tasks.n_tasks != fit.weights.shape[1]:  # as many are paired by position, with a warning
            _require_seen(names, names_of(fit), name)
        weights, intercept = coefficients_for(fit, names, packing.n_covariates, name)
        if isinstance(fit, AnyTask):
            first = np.zeros(tasks.n_tasks, int)
            weights, intercept = weights[:, first], intercept[first]
        if (n_columns(tasks), tasks.n_tasks) != weights.shape:
            raise ValueError(
                f"{name} has {tasks.n_tasks} tasks and {tasks.n_features} features, but the fit "
                f"has {fit.weights.shape[1]} tasks and {fit.weights.shape[0]} features. Give the "
                "tasks and columns that it was fitted on."
                + f" {FOR_NEW_TASKS}"
                * (tasks.n_tasks > weights.shape[1])
            )
        places = task_places(fit, tasks)
        if offset is None and tasks._buckets[0].offset is None and names_of(fit).has_offset:
            warn(
                f"The fit had an offset, but {name} comes without one, so 0 is taken. Give "
                "offset=, or offset=0 to say that you mean that."
            )
        if offset is not None:
            names = replace(names, tasks=names.tasks or names_of(fit).tasks)
            offsets = pack_offset(offset, packing, canonicalize_dtype(tasks.dtype), names)
            pairs = zip(tasks._buckets, offsets, strict=True)
            tasks = Tasks(tuple(bucket._replace(offset=known) for bucket, known in pairs), packing)
            warn_of_rows(packing, names, X=X, offset=offset)
        is_wide = is_wide and is_on_host(tasks._buckets)
        dtype = np.float64 if is_wide else canonicalize_dtype(tasks.dtype)
        keys = list(X) if is_dict(X) else None
        return cls(tasks, weights.astype(dtype), intercept.astype(dtype), places, keys)

    def linear(self) -> list[Any]:
        """Each bucket's linear predictor."""
        return host_predictions(self.tasks, self.weights, self.intercept)

    def laid_out(self, per_bucket: Sequence[Any]) -> Any:
        """As y would be beside this X."""
        values = self.tasks._packing.like_y(per_bucket)
        return values if self.keys is None else dict(zip(self.keys, values, strict=True))


@documented()
@highest_precision
def predict(
    fit: Linear | CrossValidation | Prior,
    X: Any,
    offset: Any = None,
    *,
    covariates: Any = None,
    scale: Literal["link", "response"] = "link",
) -> Any:
    """Every task's predictions, by default the linear ones: `X_i w_i + Z_i c_i + b_i + offset_i`.

    Args:
        fit: From any model, `refine`, `cross_validate`, `autofit`, `inclusion` or `transfer`. A
            `Prior` predicts for a task with no rows, and gives `(n,)` for an `(n, d)` X.
        X: Features in any layout of `make_tasks`, or a `Tasks`. Where both X and the fit have
            names, columns and tasks are matched by them, and otherwise by position. If the fit's
            tasks had `missing`, gaps get their means; a `Tasks` has been filled already.
        offset: As in `make_tasks`. By default a `Tasks` brings its own, and other X have none.
        covariates: As in `make_tasks`, if the fit has any. A `Tasks` brings its own.
        scale: `"link"` gives the linear predictor. `"response"` gives probabilities for the
            logistic and multinomial losses, expected counts for Poisson's, and relative hazards
            for Cox's. For the squared and Huber losses the two are the same.

    Returns:
        `(m, n)`, a list or dict of arrays, or `(n, m)`: the layout that y would have.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks = mtfl.make_tasks([[1, 0], [0, 1]], [[3.0, 4.0], [0.5, 0.0]])
        >>> mtfl.predict(mtfl.lasso(tasks, 0.5), [[2, 7]]).round(3).tolist()
        [[4.0, 6.0]]
    """
    model = linear_model(fit)
    datafit, rows = link_for(held_fit(fit), scale), NewRows.of(model, X, offset, covariates)
    is_shared = rows.tasks._packing.layout == "shared"
    if datafit.couples_tasks and not (is_shared and len(rows.places) == model.weights.shape[1]):
        raise ValueError("Class probabilities need all classes at once. Give one (n, d) matrix X.")
    with using_numpy(linear := rows.linear()):
        values = list(map(datafit.inverse_link, linear))
    if isinstance(fit, Prior) and is_shared and not isinstance(X, Tasks):
        return to_device(values[0][0, 0])
    return rows.laid_out(values)


def linear_model(result: Any) -> Any:
    """`require_fit`, or else the model that a prior has for a task with no rows."""
    return result._any_task() if isinstance(result, Prior) else require_fit(result)


def require_fit(result: Any) -> Any:
    """The fit that a result is or holds."""
    if isinstance(result, Prior):
        raise TypeError(
            "A Prior serves only predict and transfer. Give a fit, as transfer returns."
        )
    require_result("fit", result, "weights", "a model, cross_validate, autofit or inclusion")
    return held_fit(result)


def task_places(fit: Any, tasks: Tasks) -> np.ndarray:
    """Where each of these tasks is among the fit's, as `coefficients_for` pairs them."""
    fitted, given = names_of(fit).tasks, tasks.task_names
    return np.array((fitted and given and places_of(given, fitted)) or range(tasks.n_tasks))


def loss_of(fit: Any) -> str:
    """`Datafit.name`, or "" where the fit does not know it."""
    if hasattr(fit, "noise_std"):  # as from `inclusion`, whose noise is normal
        return "squared"
    if isinstance(fit, Prior):
        return fit.loss
    return fit._origin.loss if isinstance(fit, Fit) else ""


def link_for(fit: Any, scale: str) -> Datafit:
    """The loss whose `inverse_link` takes a fit's linear predictor to this scale."""
    one_of("scale", scale, ("link", "response"))
    return datafit_named("squared" if scale == "link" else loss_of(fit))


def datafit_named(name: str) -> Datafit:
    """That of a built-in loss, with its default parameters."""
    if name not in losses.__all__:
        cause = "has your own loss, whose link is not known" if name else UNKNOWN_LOSS
        raise ValueError(
            f'The fit {cause}. Call predict with scale="link", and apply the inverse link '
            "yourself: jax.nn.sigmoid for two classes, jax.nn.softmax for more, or jnp.exp for "
            "counts."
        )
    return getattr(losses, name).kind()


def _require_seen(given: Names, fitted: Names, name: str) -> None:
    if fitted.tasks and (unseen := [t for t in given.tasks or () if t not in fitted.tasks]):
        raise ValueError(
            f"{name} has the tasks {listed(unseen)}, which the fit has not seen. {FOR_NEW_TASKS}"
        )


def _unlabelled_tasks(X: Any, covariates: Any, fit: Linear, is_wide: bool) -> Tasks:
    known = names_of(fit)
    filling = getattr(fit, "_filling", None)
    gap = np.nan if filling is None else filling.code
    designs = read_designs(with_indicators("X", X, known.levels, gap)[0], known)
    _require_seen(designs.names, known, "X")
    dtype = floating_dtype(designs.arrays, fit.weights)
    designs, is_filled = _filled_as(fit, designs)
    n_copies = fit.weights.shape[1] if designs.layout == "shared" else 1
    parts, names, n_covariates = with_covariates(designs, covariates, known)
    if filling is not None:
        parts = with_coded_covariates_as_nan(parts, to_host(filling.code))
    packing = Packing.of(designs.layout, designs.sizes * n_copies, n_covariates)
    if covariates is not None:
        warn_of_rows(packing, names, X=X, covariates=covariates)
    if is_wide and is_on_host([part.arrays for part in parts]):
        dtype = np.dtype(np.float64)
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
