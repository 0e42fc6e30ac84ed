"""Plots along λ."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmtfl._arguments import require_result
from jaxmtfl._data.name_order import names_of
from jaxmtfl._docstrings import documented
from jaxmtfl._results.cross_validation import CrossValidation, chosen_cell
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.printing import counted
from jaxmtfl.plots._axes import (
    HELP,
    MAX_LABELS,
    as_text,
    axes_or_new,
    require_axes,
)


@documented(HELP)
def path(lams: Any, fits: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the norm of each row that is ever selected, against λ.

    Args:
        lams: The result of `jaxmtfl.path`. Or other values for the horizontal axis, before `fits`.
        fits: The result of `jaxmtfl.path`, if `lams` has values.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.path(mtfl.path(mtfl.lasso, tasks))
    """
    if isinstance(lams, Fit):
        lams, fits, ax = lams.lam, lams, ax or fits
    if lams is None or not isinstance(fits, Fit):
        raise ValueError("Give the result of jaxmtfl.path, after its lams if it holds none.")
    ax, order = axes_or_new(ax), np.argsort(np.asarray(lams))
    require_axes("fits", fits.weights, 3)
    if len(order) != len(fits.weights):
        raise ValueError(f"lams has {len(order)} values, but there are {len(fits.weights)} fits.")
    norms = np.asarray(fits.history.row_norms)[order, -1]
    rows, names = np.flatnonzero(norms.any(axis=0)), names_of(fits).features
    lines = ax.plot(np.asarray(lams)[order], norms[:, rows], linewidth=1)
    if names is not None and len(rows):
        largest = np.argsort(-norms[:, rows].max(axis=0))[:MAX_LABELS]
        ax.legend([lines[k] for k in largest], [as_text(names[rows[k]]) for k in largest])
    ax.set(xscale="log", xlabel="λ", ylabel="row norm")
    return ax


@documented(HELP)
def cross_validation(tuned: CrossValidation, ax: Axes | None = None) -> Axes:
    """Draw the held-out error and its standard error along the first parameter, and the choice.

    Other parameters are at their chosen values. The top axis has the mean number of features.

    Args:
        tuned: The result of `cross_validate`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.cross_validation(mtfl.cross_validate(mtfl.lasso, tasks))
    """
    require_result("tuned", tuned, "fold_errors", "cross_validate")
    ax, (name, values) = axes_or_new(ax), next(iter(tuned.grid.items()))
    line: Any = np.argsort(values), *chosen_cell(tuned)[1:]
    values, chosen, label = np.sort(values), tuned.parameters[name], "λ" if name == "lam" else name
    ax.errorbar(values, tuned.error[line], tuned.standard_error[line], marker=".", ecolor="0.7")
    n_selected = counted(len(tuned.selected), "feature")
    ax.axvline(chosen, color="C1", linewidth=1, label=f"{label} = {chosen:.3g}: {n_selected}")
    ax.set(xscale="log" if values[0] > 0 else "linear", xlabel=label, ylabel="held-out error")
    if tuned.n_selected is not None:
        shown, top = slice(None, None, -(-len(values) // MAX_LABELS)), ax.secondary_xaxis("top")
        top.set_ticks(values[shown], [f"{count:.0f}" for count in tuned.n_selected[line][shown]])
        top.set_ticks([], minor=True)
        top.set_xlabel("features")
    ax.legend(loc="upper center")
    return ax
