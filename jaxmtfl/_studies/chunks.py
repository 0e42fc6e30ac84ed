"""Cutting seeds × cells into chunks of one shape that fit a memory budget."""

import math
from typing import Any, NamedTuple

import jax

from jaxmtfl._backend.batch import runs_wide
from jaxmtfl._memory import TooLargeError, format_bytes

_MAX_FITS = 400  # for each device in a chunk, so that the progress bar moves


class Plan(NamedTuple):
    """An item is one seed with a block of cells; it draws its data once."""

    cells_per_item: int
    items_per_chunk: int


def plan_chunks(
    n_seeds: int, n_cells: int, n_devices: int, data: Any, fit: Any, budget: float
) -> Plan:
    """The largest even chunks within each device's budget, from the shapes of a draw and a fit."""
    # Drawing, centring and solving keep a few copies of the data; a wide solve, for each cell.
    item_bytes = 6 * _n_bytes(data)
    cell_bytes = 4 * _n_bytes(fit) + (4 * _n_bytes(data) if runs_wide() else 0)
    if item_bytes + cell_bytes > budget:
        raise TooLargeError(
            f"One fit of this study needs about {format_bytes(item_bytes + cell_bytes)}, but "
            f"memory_budget is {format_bytes(budget)}. Raise it, or draw smaller problems."
        )
    keeps_devices_busy = math.ceil(n_cells / math.ceil(n_devices / n_seeds))
    cells = _even_share(
        n_cells, min((budget - item_bytes) / cell_bytes, _MAX_FITS, keeps_devices_busy)
    )
    items_per_device = math.ceil(n_seeds * math.ceil(n_cells / cells) / n_devices)
    limit = min(budget / (item_bytes + cells * cell_bytes), _MAX_FITS / cells)
    return Plan(cells, n_devices * _even_share(items_per_device, limit))


def _even_share(total: int, limit: float) -> int:
    """The size, within `limit`, that cuts `total` into the fewest parts with least padding."""
    return math.ceil(total / math.ceil(total / max(int(limit), 1)))


def _n_bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
