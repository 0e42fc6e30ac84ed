"""Plots of the features that a result selects."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmtfl._arguments import one_of, require_result, whole_number
from jaxmtfl._data.name_order import names_of
from jaxmtfl._docstrings import documented
from jaxmtfl._inclusion.result import Inclusion
from jaxmtfl._results.cross_validation import CrossValidation, held_fit
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.names import nonzero_rows
from jaxmtfl.plots._axes import (
    COLOURS,
    HELP,
    MARKERS,
    MAX_LABELS,
    MAX_TICKS,
    as_text,
    axes_or_new,
    name_all_ticks,
    name_ticks,
    require_axes,
    shortened,
)

_MAX_LEGEND = 12
_LEADER = {"arrowstyle": "-", "color": "0.8", "linewidth": 0.5, "relpos": (1, 0.5)}
_OF_FEATURES = """
Args:
    selected: Show only the selected features, each by name. By default that is done if there are
        over 30 features in all.
    max_features: The most of those to show, the largest first; `None` for all.
"""


@documented(HELP)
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
    ax, history = axes_or_new(ax), fit.history
    require_axes("fit", fit.weights, 2)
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
        for place in np.flatnonzero(norms)[-MAX_LABELS:]:
            name, point = as_text(names[rows[place]]), (rank[place], norms[place])
            height = 0.95 - 0.055 * (len(norms) - rank[place])
            ax.annotate(name, point, (0.62, height), "data", "axes fraction", **style)
    ax.set(xlabel="rows, by norm", ylabel="row norm")
    ax.legend(loc="upper left")
    return ax


@documented(HELP, _OF_FEATURES)
def weights(
    fit: Fit | CrossValidation | Inclusion | ArrayLike,
    ax: Axes | None = None,
    *,
    selected: bool | None = None,
    max_features: int | None = 80,
) -> Axes:
    """Draw the weights as an image, with a line for each task. Zeros are white.

    Args:
        fit: Any result that has weights, or a `(d, m)` matrix.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.weights(mtfl.lasso(tasks, 0.01))
    """
    held = held_fit(fit)
    matrix, names = np.asarray(getattr(held, "weights", held)), names_of(held)
    require_axes("fit", matrix, 2)
    sizes, used = np.abs(matrix).sum(axis=1), getattr(held, "selected", nonzero_rows(matrix))
    shown = _Shown.of(used, sizes, names.features, selected, max_features)
    ax = axes_or_new(ax, shown.figure_size(max(0.25 * min(matrix.shape[1], MAX_TICKS), 1.2)))
    matrix = matrix[shown.rows]
    limit = np.abs(matrix).max() or 1
    style: Any = {"aspect": "auto", "interpolation": "none", "clim": (-limit, limit)}
    image = ax.imshow(np.ma.masked_equal(matrix.T, 0), "coolwarm", **style)
    ax.figure.colorbar(image, ax=ax, label="weight", fraction=0.05, pad=0.02)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    name_ticks(ax.yaxis, names.tasks, np.abs(matrix).sum(axis=0))
    if shown.labels:
        name_all_ticks(ax, shown.labels)
    else:
        name_ticks(ax.xaxis, names.features, sizes, rotation=90)
    ax.set(xlabel=shown.title, ylabel="task")
    return ax


@documented(HELP, _OF_FEATURES)
def inclusion(
    found: Inclusion,
    ax: Axes | None = None,
    *,
    coverage: float = 0.95,
    selected: bool | None = None,
    max_features: int | None = 80,
) -> Axes:
    """Draw each feature's inclusion probability, with a colour for each credible set.

    The features of those sets count as selected.

    Args:
        found: The result of `jaxmtfl.inclusion`.
        coverage: The probability with which each set holds a used feature.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.inclusion(mtfl.inclusion(tasks))
    """
    require_result("found", found, "sets", "inclusion")
    sets, chance, names = found.sets(coverage), np.asarray(found.features), found.feature_names
    used = np.unique(np.concatenate([found.select(), *sets]))
    shown = _Shown.of(used, chance, names, selected, max_features)
    ax, chance = axes_or_new(ax, shown.figure_size(2.6)), chance[shown.rows]
    ax.plot(chance, ".", color="0.6", markersize=8 if shown.labels else 4)
    if shown.labels:  # a set of one has its name on the axis, and needs no colour of its own
        alone = np.flatnonzero(np.isin(shown.rows, [own[0] for own in sets if len(own) == 1]))
        ax.vlines(range(len(chance)), 0, chance, "0.6", linewidth=0.7)
        ax.plot(alone, chance[alone], "o", color="0.15")
        sets = [members for members in sets if len(members) > 1]
    for number, members in enumerate(sets):
        if not len(places := np.flatnonzero(np.isin(shown.rows, members))):
            continue
        lead = shown.rows[places[chance[places].argmax()]]
        label = shortened([names[lead] if names else lead])[0]
        label += f" or {len(members) - 1} more" * (len(members) > 1)
        lap, colour = number // len(COLOURS), COLOURS[number % len(COLOURS)]
        ax.vlines(places, 0, chance[places], colour, linewidth=0.7)
        ax.plot(places, chance[places], MARKERS[lap % len(MARKERS)], color=colour, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if shown.labels:
        name_all_ticks(ax, shown.labels)
    else:
        name_ticks(ax.xaxis, names if len(chance) <= MAX_TICKS else None, chance, rotation=90)
    ax.set(xlabel=shown.title, ylabel="inclusion probability", ylim=(-0.03, 1.05))
    if 0 < len(sets) <= _MAX_LEGEND:
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if shown.labels else {}
        ax.legend(title=f"{100 * coverage:g} % sets", fontsize="small", **beside)
    return ax


class _Shown(NamedTuple):
    """The features on a horizontal axis."""

    rows: np.ndarray
    labels: list[str]  # none if all features are shown
    title: str

    @classmethod
    def of(
        cls, used: Any, sizes: np.ndarray, names: Any, selected: bool | None, limit: int | None
    ) -> "_Shown":
        if not (len(sizes) > MAX_TICKS if selected is None else selected):
            return cls(np.arange(len(sizes)), [], "feature")
        if not len(used):
            return cls(np.arange(len(sizes)), [], "feature (none is selected)")
        limit = len(used) if limit is None else whole_number("max_features", limit)
        rows = np.sort(used[np.argsort(-sizes[used], kind="stable")[:limit]])
        part = f"the {limit} largest of {len(used)}" if len(rows) < len(used) else len(used)
        title = f"feature ({part} selected{f', of {len(sizes)}' * (len(used) < len(sizes))})"
        return cls(rows, shortened([names[row] if names else row for row in rows]), title)

    def figure_size(self, height: float) -> tuple[float, float] | None:
        """In inches, with room for the names under a picture of this height."""
        if not self.labels:
            return None
        return max(2 + 0.14 * len(self.rows), 6), height + 0.6 + 0.075 * max(map(len, self.labels))
