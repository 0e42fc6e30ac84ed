"""Plots of predictions, and of how good they are."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxmtfl._arguments import one_of, require_result
from jaxmtfl._assessment.report import Assessment, task_labels
from jaxmtfl._assessment.scores import SCORES
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples
from jaxmtfl._docstrings import documented
from jaxmtfl._predictions.predict import datafit_named, loss_of, require_fit
from jaxmtfl._predictions.residuals import flat_out_of_fold
from jaxmtfl.plots._axes import (
    COLOURS,
    HELP,
    MARKERS,
    MAX_LABELS,
    MAX_TICKS,
    as_text,
    axes_or_new,
    shortened,
)

_N_BINS, _ROWS_A_BIN = 10, 20
_SQUARE = 4.6, 4.4  # inches


@documented(HELP)
def assessment(report: Assessment, ax: Axes | None = None, *, score: str | None = None) -> Axes:
    """Draw each model's score and its standard error, over all tasks and for each.

    A grey mark is the score without features. Over 30 tasks are sorted by the first model's score,
    and have neither names nor error bars.

    Args:
        report: The result of `assess`.
        score: The name of one of its scores; by default the first.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.assessment(mtfl.assess(mtfl.lasso, tasks, lam=0.01))
    """
    require_result("report", report, "_estimates", "assess")
    score = next(iter(report.scores)) if score is None else score
    one_of("score", score, report.scores)
    labels, models = shortened(task_labels(report)), report.models or ["model"]
    values, errors = report._estimates[score][:2, :, : len(labels)].copy()
    heights = np.arange(len(labels)) + 0.3 * (np.arange(len(labels)) > 0)
    if are_many := len(labels) > 1 + MAX_TICKS:
        ranks, errors[:, 1:] = np.argsort(np.argsort(-values[0, 1:])), np.nan
        heights[1:], labels = 1 + 7 * ranks / len(ranks), [labels[0], f"{len(ranks)} tasks"]
    ax = axes_or_new(ax, (6, 1.3 + (0.2 + 0.08 * len(models)) * (1 + heights.max())))
    for number, model in enumerate(models):
        shift = (
            0.6
            * ((number + 0.5) / len(models) - 0.5)
            * (~np.isnan(errors[number]) | (not are_many))
        )
        style: Any = {"fmt": MARKERS[number % len(MARKERS)], "markersize": 2.5 if are_many else 5}
        style |= {"color": COLOURS[number % len(COLOURS)], "label": as_text(model)}
        ax.errorbar(values[number], heights + shift, xerr=errors[number], linewidth=1, **style)
    ax.plot(values[-1], heights, "|", color="0.5", ms=3 if are_many else 14, label="no features")
    if len(labels) > 1:
        ax.axhline(0.65, color="0.85", linewidth=0.8)
    ax.set_yticks([0, 4.5] if are_many else heights, labels)
    ax.set_ylim(heights.max() + 0.5, -0.5)
    ax.set_xlabel(f"held-out {SCORES[report.loss][score].label} ± standard error")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return ax


@documented(HELP)
def calibration(
    result: Any, tasks: Tasks, ax: Axes | None = None, *, model: Hashable | None = None
) -> Axes:
    """Draw what was observed against the held-out predictions, on the scale of y.

    Numbers and counts get a point for each row. For classes, the rows are sorted by their predicted
    probability into up to ten bins, and each gets its share of 1s with Wilson's 95 % interval.

    Args:
        result: From `assess`, or from `cross_validate` or `autofit`, whose tuning flatters it.
        tasks: The tasks that it was given.
        model: The name of one of the models of an assessment; by default the first.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> ax = mtfl.plots.calibration(mtfl.assess(mtfl.lasso, tasks, lam=0.01), tasks)
    """
    loss = result.loss if isinstance(result, Assessment) else loss_of(require_fit(result))
    datafit, models = datafit_named(loss), getattr(result, "models", None)
    if datafit.takes_events:
        raise ValueError("Censored times were not observed. Call plots.assessment or survival.")
    one_of("model", model, [None, *(models or ())])
    values = result.out_of_fold[models[0] if model is None else model] if models else None
    linear, samples = np.asarray(flat_out_of_fold(result, tasks, values)), Samples.of(tasks)
    with using_numpy():
        by_class: Any = linear.reshape(tasks.n_tasks if datafit.couples_tasks else 1, -1)
        predicted = np.ravel(datafit.inverse_link(by_class))
    y, weight = np.asarray(samples.y), np.asarray(samples.weight)
    kept, ax = (weight > 0) & ~np.isnan(predicted), axes_or_new(ax, _SQUARE)
    if datafit.classifies or datafit.couples_tasks:
        _draw_bins(ax, predicted[kept], y[kept], weight[kept])
    else:
        _draw_rows(ax, predicted[kept], y[kept], samples.task[kept], tasks)
        if loss == "poisson":
            ax.set_xscale("symlog", linthresh=1)
            ax.set_yscale("symlog", linthresh=1)
    ax.autoscale_view()
    limits = min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())
    ax.plot(limits, limits, color="0.4", linewidth=0.8, linestyle="--")
    ax.set(xlim=limits, ylim=limits)
    return ax


@documented(HELP)
def survival(curves: Any, times: Any = None, ax: Axes | None = None) -> Axes:
    """Draw survival curves as steps.

    Args:
        curves: From `predict_survival`. A table's rows or a dict's keys name the curves.
        times: Those that it was given. A table has them as its columns.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> ax = mtfl.plots.survival({"low risk": [1, 0.9, 0.8], "high": [1, 0.6, 0.3]}, [0, 1, 2])
    """
    if hasattr(curves, "columns"):
        times = curves.columns if times is None else times
        named = list(zip(curves.index, curves.to_numpy(), strict=True))
    elif isinstance(curves, Mapping):
        named = list(curves.items())
    elif isinstance(curves, list | tuple) and np.ndim(curves[0]):
        named = [(None, own) for own in curves]
    else:
        named = [(None, curves)]
    if times is None or any(np.shape(own)[-1:] != np.shape(times) for _, own in named):
        raise ValueError("Give the times of the curves, one for each place on their last axis.")
    ax, order = axes_or_new(ax, (5.5, 3.8)), np.argsort(times := np.asarray(times, float))
    for name, own in named:
        rows = np.asarray(own).reshape(-1, len(times))[:, order]
        lines = ax.step(times[order], rows.T, where="post", linewidth=1.5 if len(rows) < 4 else 0.7)
        if name is not None and lines:
            for line in lines:
                line.set_color(lines[0].get_color())
            lines[0].set_label(shortened([name])[0])
    ax.set(xlabel="time", ylabel="probability of survival", ylim=(0, 1.02))
    ax.margins(x=0)
    if 0 < len(ax.get_legend_handles_labels()[0]) <= MAX_LABELS:
        ax.legend(frameon=False)
    return ax


def _draw_rows(ax: Axes, predicted: Any, y: Any, task: np.ndarray, tasks: Tasks) -> None:
    style: Any = {"s": np.clip(12_000 / len(y), 3, 20), "linewidths": 0, "alpha": 0.6}
    style["rasterized"] = len(y) > 5000  # or a PDF would take long to open
    order = np.random.default_rng(0).permutation(len(y))  # so that no task covers the others
    are_few = 1 < tasks.n_tasks <= len(COLOURS)
    ax.scatter(predicted[order], y[order], c=np.array(COLOURS)[task[order] * are_few], **style)
    if are_few:
        names = shortened(tasks.task_names or [f"task {own}" for own in range(tasks.n_tasks)])
        marks = [Line2D([], [], color=own, marker="o", linestyle="") for own in COLOURS]
        ax.legend(marks[: len(names)], names, frameon=False, fontsize="small", loc="upper left")
    ax.set(xlabel="held-out prediction", ylabel="observed")


def _draw_bins(ax: Axes, chance: Any, y: Any, weight: Any) -> None:
    n_bins = np.clip(len(y) // _ROWS_A_BIN, 2, _N_BINS)
    edges = np.quantile(chance, np.arange(1, n_bins) / n_bins)
    bins = np.unique(np.searchsorted(edges, chance), return_inverse=True)[1]
    total, squares, *sums = (np.bincount(bins, weight * a) for a in (1, weight, chance, y))
    (mean, share), z2 = (own / total for own in sums), 1.96**2 * squares / total**2
    centre, half = share + z2 / 2, np.sqrt(z2 * np.maximum(share * (1 - share), 0) + z2**2 / 4)
    ax.vlines(mean, (centre - half) / (1 + z2), (centre + half) / (1 + z2), "C0", linewidth=1)
    ax.plot(mean, share, "o-", color="C0", markersize=5, linewidth=1)
    ax.set(xlabel="held-out probability", ylabel="observed share, with its 95 % interval")
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
