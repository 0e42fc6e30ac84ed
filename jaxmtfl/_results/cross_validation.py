"""What `cross_validate` returns."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey

from jaxmtfl._backend.dispatch import is_traced
from jaxmtfl._docstrings import with_documented_fields
from jaxmtfl._results.failures import warn
from jaxmtfl._results.fit import Fit, HeldOut
from jaxmtfl._results.names import Result
from jaxmtfl._results.printing import counted, in_lines

T = TypeVar("T")

_CLEARLY_WORSE = 1.05  # times the null error, beyond one standard error
_NONE_SELECTED = "With this model and these options, no feature lowered it. autofit tries others."


@with_documented_fields
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CrossValidation(Result):
    """The result of `cross_validate`: a pytree, whose arrays have an axis for each parameter.

    `predict`, `refine` and the plots take it in place of its fit.
    """

    fit: Fit
    """The model with the chosen parameters, fitted on all rows, in the user's units."""
    parameters: dict[str, float]
    """The chosen parameters."""
    grid: dict[str, np.ndarray]
    """The values tried. Under a trace, a default grid that ends early repeats its last value."""
    fold_errors: np.ndarray
    """`(folds, *grid)` the error of each fold's rows alone."""
    error: np.ndarray
    """The mean over the tasks of their held-out rows' weighted mean loss, above that of perfect
    predictions. A fold counts by the weight that it holds."""
    standard_error: np.ndarray
    """Its standard error over the folds, weighted likewise; NaN for a single fold."""
    n_failed: np.ndarray
    """The folds that did not converge. A cell with one is chosen only if every cell has one, and
    `fit` then has its status."""
    out_of_fold: Any = None
    """Each row's prediction by the fold that held it out, with the chosen parameters and the
    offset. Laid out like y; NaN for a row that was never held out, or has no label or weight."""
    n_selected: np.ndarray | None = None
    """The mean over the folds of the number of features that any task uses."""
    null_error: Any = None
    """The error without features, on the same folds: that of each task's intercept alone, which
    for most losses predicts its mean. `None` in older files."""
    _held_out: HeldOut | None = None

    _names = property(lambda self: self.fit._names)

    @property
    def weights(self) -> Any:
        """`(d, m)` those of `fit`."""
        return self.fit.weights

    @property
    def intercept(self) -> Any:
        """`(m,)` that of `fit`."""
        return self.fit.intercept

    @property
    def status(self) -> Any:
        """The `Status` code of `fit`."""
        return self.fit.status

    @property
    def lam(self) -> Any:
        """The λ of `fit`."""
        return self.parameters.get("lam") if self.fit.lam is None else self.fit.lam

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.error) != len(self.grid):
            return f"CrossValidation(error of shape {np.shape(self.error)})"
        cell, (fit_title, *fit_lines) = chosen_cell(self), repr(self.fit).splitlines()
        error, margin = self.error[cell], self.standard_error[cell]
        lines = {
            "chosen": ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items()),
            "error": f"{error:.4g} ± {margin:.2g}".removesuffix(" ± nan")
            + beside_null(self.fit, self.null_error),
        }
        if n_failed := int(np.count_nonzero(self.n_failed)):
            lines["failed"] = f"a fold did not converge at {counted(n_failed, 'value')}"
        if note := remark_on_null(self.fit, error, margin, self.null_error) or remark_on_ends(self):
            lines["note"] = note
        sizes = f"{counted(len(self.fold_errors), 'fold')} x {counted(self.error.size, 'value')}"
        title = f"CrossValidation{fit_title.removeprefix(type(self.fit).__name__)}, {sizes}"
        return "\n".join([in_lines(title, lines), *fit_lines])


def _flatten(result: CrossValidation) -> tuple[list[Any], tuple[str, ...]]:
    """JAX sorts a dict, so the order of the grid's axes is part of the structure."""
    return [(GetAttrKey(name), getattr(result, name)) for name in _FIELDS], tuple(result.grid)


def _unflatten(order: tuple[str, ...], children: Iterable[Any]) -> CrossValidation:
    held = dict(zip(_FIELDS, children, strict=True))
    for name in ("parameters", "grid"):
        if isinstance(held[name], dict):
            held[name] = {axis: held[name][axis] for axis in order}
    return CrossValidation(**held)


_FIELDS = [field.name for field in fields(CrossValidation)]
jax.tree_util.register_pytree_with_keys(CrossValidation, _flatten, _unflatten)


def held_fit(result: "T | CrossValidation") -> "T | Fit":
    """The fit that a result holds; anything else as it is."""
    return result.fit if isinstance(result, CrossValidation) else result


def chosen_cell(result: CrossValidation) -> tuple[int, ...]:
    """Where the chosen parameters are in the grid."""
    return tuple(int(np.argmax(v == result.parameters[name])) for name, v in result.grid.items())


def remark_on_ends(result: CrossValidation) -> str:
    """A sentence if the least error is at an end of the grid, beyond which it may be less."""
    error = np.where((result.n_failed == 0) | result.n_failed.all(), result.error, np.inf)
    best, ends = np.unravel_index(error.argmin(), error.shape), []
    for (name, values), index in zip(result.grid.items(), best, strict=True):
        if values.min() < values.max() and values[index] in (values.min(), values.max()):
            ends.append(f"the {'largest' if values[index] == values.max() else 'smallest'} {name}")
    if not ends:
        return ""
    selects = result.n_selected is None or result.fit.selected.size or "smallest" in ends[0]
    advice = "Try values beyond it." if selects else _NONE_SELECTED
    return f"The least error is at the end of the grid, at {' and '.join(ends)}. {advice}"


def beside_null(fit: Fit, null_error: Any) -> str:
    """What follows a held-out error in a printout."""
    if null_error is None:
        return ""
    null = "no features" if fit._origin.has_events else "each task's mean"
    return f", against {float(null_error):.4g} for {null}"


def remark_on_null(fit: Fit, error: Any, standard_error: Any, null_error: Any) -> str:
    """A sentence if the held-out error is clearly above that without features."""
    if null_error is None:
        return ""
    if not float(error) - np.nan_to_num(float(standard_error)) > _CLEARLY_WORSE * float(null_error):
        return ""
    advice = " It has no intercept: give fit_intercept=True." * _lacks_intercept(fit)
    return f"The model predicts worse than one without features.{advice}"


def warn_of_intercept(fit: Fit, error: Any, standard_error: Any, null_error: Any) -> None:
    """If the model has none, and each task's mean predicts clearly better."""
    if _lacks_intercept(fit) and (remark := remark_on_null(fit, error, standard_error, null_error)):
        warn(f"The held-out error is {float(error):.4g}{beside_null(fit, null_error)}. {remark}")


def _lacks_intercept(fit: Fit) -> bool:
    return not (fit._origin.fit_intercept or fit._origin.has_events)
