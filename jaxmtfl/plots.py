"""Pictures of fits and studies. Needs the `plot` extra.

Features and tasks carry the names that `make_tasks` was given; where there are many, the largest
do.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxmtfl._arguments import one_of, require_result
from jaxmtfl._data.name_order import names_of
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import needs_extra
from jaxmtfl._inclusion.result import Inclusion
from jaxmtfl._results.cross_validation import CrossValidation, chosen_cell, held_fit
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.printing import counted
from jaxmtfl._studies.results import Study, axes_of

with needs_extra("plot"):
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.ticker import MaxNLocator


__all__ = [
    "cross_validation",
    "error_by_condition",
    "error_by_lambda",
    "error_by_stage",
    "inclusion",
    "path",
    "row_norms",
    "weights",
]

_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")  # C7 is the grey of the rest
_MARKERS = "os^Dv"
_MAX_LEGEND = 12


_MAX_TICKS, _MAX_LABELS = 30, 10  # names on an axis, and beside points or in a legend
_LEADER = {"arrowstyle": "-", "color": "0.8", "linewidth": 0.5, "relpos": (1, 0.5)}
_HELP = """
Args:
    ax: The Matplotlib Axes to draw on; by default those of a new figure.
    study: The result of `jaxmtfl.study`. Each condition, model and cell that is not on the
        horizontal axis gets a line.
    metric: The name of one of its metrics.
    label: Begins each line's entry in the legend.
    **style: Passed to `Axes.errorbar`.

Returns:
    The Axes.
"""


@documented(_HELP)
def row_norms(
    fit: Fit | CrossValidation, ax: Axes | None = None, *, stage: int | None = None
) -> Axes:
    """Draw the sorted row norms after a stage, with the jump and the threshold θ.

    Args:
        fit: From a multi-stage model, or from `cross_validate`.
        stage: The stage, counted from 1; by default the last.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.row_norms(mtfl.msmtfl_at(tasks, 0.01), stage=1)
    """
    fit = held_fit(fit)
    require_result("fit", fit, "history", "a model such as msmtfl_at")
    ax, history = _axes(ax), fit.history
    _require_axes("fit", fit.weights, 2)
    if stage is not None:
        one_of("stage", stage, range(1, len(history.theta) + 1))
    index = -1 if stage is None else stage - 1
    norms, theta = np.sort(np.asarray(history.row_norms)[index]), np.asarray(history.theta)[index]
    rank, released = np.arange(1, len(norms) + 1), norms >= theta
    ax.plot(rank[~released], norms[~released], ".", color="0.55", label="penalised")
    ax.plot(rank[released], norms[released], ".", color="C0", label="released")
    if np.isfinite(theta):
        ax.axhspan(norms[~released].max(initial=0), theta, color="C1", alpha=0.2, label="jump")
        ax.axhline(theta, color="C1", linewidth=1, label=f"θ = {theta:.3g}")
    if names := names_of(fit).features:
        rows = np.argsort(np.asarray(history.row_norms)[index])
        # In a column, as close norms would print their names over each other.
        style: Any = {"ha": "right", "va": "center", "arrowprops": _LEADER}
        for place in np.flatnonzero(norms)[-_MAX_LABELS:]:
            name, point = _text(names[rows[place]]), (rank[place], norms[place])
            height = 0.95 - 0.055 * (len(norms) - rank[place])
            ax.annotate(name, point, (0.62, height), "data", "axes fraction", **style)
    ax.set(xlabel="rows, by norm", ylabel="row norm")
    ax.legend(loc="upper left")
    return ax


@documented(_HELP)
def weights(fit: Fit | CrossValidation | Inclusion | ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the weights as an image, with a line for each task. Zeros are white.

    Args:
        fit: Any result that has weights, or a `(d, m)` matrix.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.weights(mtfl.lasso(tasks, 0.01))
    """
    held = held_fit(fit)
    ax, matrix = _axes(ax), np.asarray(getattr(held, "weights", held))
    _require_axes("fit", matrix, 2)
    limit = np.abs(matrix).max() or 1
    shown = np.ma.masked_equal(matrix.T, 0)
    image = ax.imshow(shown, "coolwarm", aspect="auto", interpolation="none", clim=(-limit, limit))
    ax.figure.colorbar(image, ax=ax, label="weight")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    names = names_of(held)
    _name_ticks(ax.xaxis, names.features, np.abs(matrix).sum(axis=1), rotation=90)
    _name_ticks(ax.yaxis, names.tasks, np.abs(matrix).sum(axis=0))
    ax.set(xlabel="feature", ylabel="task")
    return ax


@documented(_HELP)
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
    ax, order = _axes(ax), np.argsort(np.asarray(lams))
    _require_axes("fits", fits.weights, 3)
    if len(order) != len(fits.weights):
        raise ValueError(f"lams has {len(order)} values, but there are {len(fits.weights)} fits.")
    norms = np.asarray(fits.history.row_norms)[order, -1]
    rows, names = np.flatnonzero(norms.any(axis=0)), names_of(fits).features
    lines = ax.plot(np.asarray(lams)[order], norms[:, rows], linewidth=1)
    if names is not None and len(rows):
        largest = np.argsort(-norms[:, rows].max(axis=0))[:_MAX_LABELS]
        ax.legend([lines[k] for k in largest], [_text(names[rows[k]]) for k in largest])
    ax.set(xscale="log", xlabel="λ", ylabel="row norm")
    return ax


@documented(_HELP)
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
    ax, (name, values) = _axes(ax), next(iter(tuned.grid.items()))
    line: Any = np.argsort(values), *chosen_cell(tuned)[1:]
    values, chosen, label = np.sort(values), tuned.parameters[name], "λ" if name == "lam" else name
    ax.errorbar(values, tuned.error[line], tuned.standard_error[line], marker=".", ecolor="0.7")
    n_selected = counted(len(tuned.selected), "feature")
    ax.axvline(chosen, color="C1", linewidth=1, label=f"{label} = {chosen:.3g}: {n_selected}")
    ax.set(xscale="log" if values[0] > 0 else "linear", xlabel=label, ylabel="held-out error")
    if tuned.n_selected is not None:
        shown, top = slice(None, None, -(-len(values) // _MAX_LABELS)), ax.secondary_xaxis("top")
        top.set_ticks(values[shown], [f"{count:.0f}" for count in tuned.n_selected[line][shown]])
        top.set_ticks([], minor=True)
        top.set_xlabel("features")
    ax.legend(loc="upper center")
    return ax


@documented(_HELP)
def inclusion(found: Inclusion, ax: Axes | None = None, *, coverage: float = 0.95) -> Axes:
    """Draw each feature's inclusion probability, with a colour for each credible set.

    Args:
        found: The result of `jaxmtfl.inclusion`.
        coverage: The probability with which each set holds a used feature.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.inclusion(mtfl.inclusion(tasks))
    """
    require_result("found", found, "sets", "inclusion")
    return _draw_inclusion(found, _axes(ax), coverage)


@documented(_HELP)
def error_by_stage(
    study: Study, metric: str, ax: Axes | None = None, *, label: str = "", **style: Any
) -> Axes:
    """Draw a metric's mean and standard error by stage, for a study with `by_stage=True`.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> mtfl.plots.error_by_stage(study, "error")  # doctest: +SKIP
    """
    require_result("study", study, "seeds", "study")
    if not study.by_stage:
        raise ValueError("The study has no stages. Run it with by_stage=True.")
    ax = _draw_means(study, metric, -1, ax, label, style)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


@documented(_HELP)
def error_by_lambda(
    study: Study, metric: str, ax: Axes | None = None, *, label: str = "", **style: Any
) -> Axes:
    """Draw a metric's mean and standard error along the first parameter of a study's grid.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> mtfl.plots.error_by_lambda(study, "error")  # doctest: +SKIP
    """
    require_result("study", study, "seeds", "study")
    if not study.grid:
        raise ValueError("The study has no grid. To compare its models, use error_by_condition.")
    ax = _draw_means(study, metric, len(axes_of(study)) - len(study.grid), ax, label, style)
    ax.set(xscale="log")
    return ax


@documented(_HELP)
def error_by_condition(
    study: Study,
    metric: str,
    ax: Axes | None = None,
    *,
    condition: str | None = None,
    label: str = "",
    **style: Any,
) -> Axes:
    """Draw a metric's mean and standard error along a condition, or without any along the models.

    Args:
        condition: The name of one of the study's conditions; by default the first.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> mtfl.plots.error_by_condition(study, "error", condition="noise")  # doctest: +SKIP
    """
    require_result("study", study, "seeds", "study")
    if not study.conditions and study.models is None:
        raise ValueError("The study has no conditions and no named models.")
    if condition is not None:
        one_of("condition", condition, study.conditions)
    along = 0 if condition is None else list(study.conditions).index(condition)
    return _draw_means(study, metric, along, ax, label, style)


def _draw_means(
    study: Study, metric: str, along: int, ax: Axes | None, label: str, style: dict[str, Any]
) -> Axes:
    """A line for each place on the other axes. The axis -1 is that of the stages."""
    axes, means = axes_of(study), np.array([study.mean(metric), study.standard_error(metric)])
    if means.ndim > 1 + len(axes) + study.by_stage:
        raise ValueError(f"The metric {metric!r} is an array. Only one number can be drawn.")
    if along == -1:
        along, axes = len(axes), [*axes, ("stage", np.arange(1, means.shape[-1] + 1))]
    elif study.by_stage:
        means = means[..., -1]
    ax, means, (name, x) = _axes(ax), np.moveaxis(means, 1 + along, -1), axes.pop(along)
    style.setdefault("marker", ".")
    order = np.argsort(x) if isinstance(x, np.ndarray) else np.arange(len(x))
    x = x[order] if isinstance(x, np.ndarray) else list(map(_text, x))
    for cell in np.ndindex(means.shape[1:-1]):
        settings = [_setting(own, values[i]) for (own, values), i in zip(axes, cell, strict=True)]
        entry = ", ".join(filter(None, [label, *settings])) or None
        mean, error = means[:, *cell][:, order]
        ax.errorbar(x, mean, error, label=entry, **style)
    ax.set(xlabel="λ" if name == "lam" else name, ylabel=metric)
    if label or axes:
        ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, as importing it chooses a backend

    return pyplot.subplots()[1]


def _name_ticks(
    axis: Axis, names: Sequence[Hashable] | None, sizes: np.ndarray, **style: Any
) -> None:
    if names is None:
        return
    # Of many names, the largest that are far enough apart to be read.
    gap, ticks = len(names) / _MAX_TICKS, list[int]()
    for place in np.argsort(-sizes, kind="stable"):
        if (gap <= 1 or sizes[place]) and all(abs(place - tick) >= gap for tick in ticks):
            ticks.append(place)
    axis.set_ticks(sorted(ticks), [_text(names[tick]) for tick in sorted(ticks)], **style)


def _text(name: Hashable) -> str:
    return str(name).replace("$", r"\$")  # or Matplotlib would read it as a formula


def _setting(name: str, value: Any) -> str:
    """An entry of a legend."""
    if name == "model":
        return _text(value)
    return (
        f"{name} = {value:.2g}"
        if isinstance(value, float | np.floating)
        else f"{name} = {_text(value)}"
    )


def _require_axes(name: str, array: Any, n_axes: int) -> None:
    if array.ndim != n_axes:
        raise ValueError(f"{name} must have weights with {n_axes} axes, not shape {array.shape}.")


def _draw_inclusion(found: Inclusion, ax: Axes, coverage: float) -> Axes:
    """Each feature's probability, with a colour for each credible set."""
    sets, features = found.sets(coverage), np.asarray(found.features)
    names = found._names.features or range(len(features))
    ax.plot(features, ".", color="0.6", markersize=4)
    for number, members in enumerate(sets):
        lap, place = divmod(number, len(_COLOURS))
        lead = names[members[features[members].argmax()]]
        label = f"{lead} or {len(members) - 1} more" if len(members) > 1 else str(lead)
        marker = _MARKERS[lap % len(_MARKERS)]
        ax.vlines(members, 0, features[members], _COLOURS[place], linewidth=0.7)
        ax.plot(members, features[members], marker, color=_COLOURS[place], label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="feature", ylabel="inclusion probability", ylim=(-0.03, 1.05))
    if 0 < len(sets) <= _MAX_LEGEND:
        ax.legend(title=f"{100 * coverage:g} % sets", fontsize="small")
    return ax
