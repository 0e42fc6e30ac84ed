"""The picture of an `Inclusion`. Only `jaxmtfl.plots` imports it, as it needs matplotlib."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmtfl._inclusion.result import Inclusion

_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")  # C7 is the grey of the rest
_MARKERS = "os^Dv"
_MAX_LEGEND = 12


def draw_inclusion(found: Inclusion, ax: Axes, coverage: float) -> Axes:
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
