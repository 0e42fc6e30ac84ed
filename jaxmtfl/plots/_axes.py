"""What all plots share: new Axes, colours, and names that can be read."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")  # C7 is the grey of the rest
MARKERS = "os^Dv"
MAX_TICKS, MAX_LABELS = 30, 10  # names on an axis, and beside points or in a legend
HELP = """
Args:
    ax: The Matplotlib Axes to draw on; by default those of a new figure.

Returns:
    The Axes.
"""

_LONGEST_NAME = 40  # characters


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """These Axes, or those of a new figure, which any size in inches lays out to fit."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, as importing it chooses a backend

    return pyplot.subplots(figsize=size, layout=size and "constrained")[1]


def name_ticks(
    axis: Axis, names: Sequence[Hashable] | None, sizes: np.ndarray, **style: Any
) -> None:
    """Of many names, show the largest that are far enough apart to be read."""
    if names is None:
        return
    gap, ticks = len(names) / MAX_TICKS, list[int]()
    for place in np.argsort(-sizes, kind="stable"):
        if (gap <= 1 or sizes[place]) and all(abs(place - tick) >= gap for tick in ticks):
            ticks.append(place)
    axis.set_ticks(sorted(ticks), shortened([names[tick] for tick in sorted(ticks)]), **style)


def name_all_ticks(ax: Axes, labels: Sequence[str]) -> None:
    """Along the horizontal axis, in letters that are small enough not to overlap."""
    points = 72 * ax.get_window_extent().width / ax.figure.dpi / max(len(labels), 1)
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize=min(9, 0.95 * points))


def shortened(names: Sequence[Hashable]) -> list[str]:
    """Names as text. Long ones keep their ends, or else their beginnings, if those all differ."""
    texts, n_kept = [str(name) for name in names], _LONGEST_NAME - 1
    for cut in (lambda text: f"…{text[-n_kept:]}"), (lambda text: f"{text[:n_kept]}…"):
        short = [cut(text) if len(text) > _LONGEST_NAME else text for text in texts]
        if len(set(short)) == len(set(texts)):
            return list(map(as_text, short))
    return list(map(as_text, texts))


def as_text(name: Hashable) -> str:
    """A name that Matplotlib does not read as a formula."""
    return str(name).replace("$", r"\$")


def require_axes(name: str, array: Any, n_axes: int) -> None:
    """Raise unless the weights of this argument have so many axes."""
    if array.ndim != n_axes:
        raise ValueError(f"{name} must have weights with {n_axes} axes, not shape {array.shape}.")
