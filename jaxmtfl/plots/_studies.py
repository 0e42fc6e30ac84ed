"""Plots of a study's means."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmtfl._arguments import one_of, require_result
from jaxmtfl._docstrings import documented
from jaxmtfl._studies.results import Study, axes_of
from jaxmtfl.plots._axes import HELP, as_text, axes_or_new

_OF_STUDY = """
Args:
    study: The result of `jaxmtfl.study`. Each condition, model and cell that is not on the
        horizontal axis gets a line.
    metric: The name of one of its metrics.
    label: Begins each line's entry in the legend.
    **style: Passed to `Axes.errorbar`.
"""


@documented(HELP, _OF_STUDY)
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


@documented(HELP, _OF_STUDY)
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


@documented(HELP, _OF_STUDY)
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
    ax, means, (name, x) = axes_or_new(ax), np.moveaxis(means, 1 + along, -1), axes.pop(along)
    style.setdefault("marker", ".")
    order = np.argsort(x) if isinstance(x, np.ndarray) else np.arange(len(x))
    x = x[order] if isinstance(x, np.ndarray) else list(map(as_text, x))
    for cell in np.ndindex(means.shape[1:-1]):
        settings = [_setting(own, values[i]) for (own, values), i in zip(axes, cell, strict=True)]
        entry = ", ".join(filter(None, [label, *settings])) or None
        mean, error = means[:, *cell][:, order]
        ax.errorbar(x, mean, error, label=entry, **style)
    ax.set(xlabel="λ" if name == "lam" else as_text(name), ylabel=as_text(metric))
    if label or axes:
        ax.legend()
    return ax


def _setting(name: str, value: Any) -> str:
    """An entry of a legend."""
    if name == "model":
        return as_text(value)
    name = as_text(name)
    return (
        f"{name} = {value:.2g}"
        if isinstance(value, float | np.floating)
        else f"{name} = {as_text(value)}"
    )
