"""Cutting seeds × cells into chunks of one shape that fit a memory budget."""

import math
from typing import Any, NamedTuple

import jax

from jaxmtfl._backend.batch import runs_wide
from jaxmtfl._memory import TooLargeError, format_bytes
from jaxmtfl._results.cross_validation import CrossValidation

_MAX_FITS = 400  # for each device in a chunk, so that the progress bar moves


class Plan(NamedTuple):
    """An item is one seed with a block of cells; it draws its data once."""

    cells_per_item: int
    items_per_chunk: int
    n_workers: int


def plan_chunks(
    n_seeds: int, n_cells: int, n_devices: int, n_workers: int, budget: float, data: Any, fit: Any
) -> Plan:
    """The largest even chunks within each device's budget, from the shapes of a draw and a fit."""
    n_folds = fit.fold_errors.shape[0] if isinstance(fit, CrossValidation) else 0
    item_bytes = bytes_of_draw(data) + 2 * n_folds * _n_bytes(data)
    cell_bytes = 4 * (1 + n_folds) * _n_bytes(fit)
    if runs_wide():  # which keeps copies of the data for each cell
        cell_bytes += (4 + 2 * n_folds) * _n_bytes(data)
    if item_bytes + cell_bytes > budget:
        raise TooLargeError(
            f"One fit of this study needs about {format_bytes(item_bytes + cell_bytes)}, but "
            f"memory_budget is {format_bytes(budget)}. Raise it, or draw smaller problems."
        )
    most_fits = _MAX_FITS / (1 + n_folds)
    keeps_devices_busy = math.ceil(n_cells / math.ceil(n_devices / n_seeds))
    # The workers have no say in the blocks, so they cannot change the rounding.
    limit = min((budget - item_bytes) / max(cell_bytes, 1), most_fits, keeps_devices_busy)
    cells = _even_share(n_cells, limit)
    n_affordable = budget / (item_bytes + cells * cell_bytes)
    n_workers = min(n_workers, max(int(n_affordable), 1))
    n_items = math.ceil(n_seeds * math.ceil(n_cells / cells) / (n_devices * n_workers))
    limit = min(n_affordable / n_workers, most_fits / cells)
    return Plan(cells, n_devices * _even_share(n_items, limit), n_workers)


def bytes_of_draw(data: Any) -> int:
    """Drawing, centring and solving keep a few copies of it."""
    return 6 * _n_bytes(data)


def _even_share(total: int, limit: float) -> int:
    """The size, within `limit`, that cuts `total` into the fewest parts with least padding."""
    return math.ceil(total / math.ceil(total / max(int(limit), 1)))


def _n_bytes(shapes: Any) -> int:
    arrays = [leaf for leaf in jax.tree.leaves(shapes) if hasattr(leaf, "size")]
    return sum(
        int(own.size) * getattr(getattr(own, "dtype", None), "itemsize", 8) for own in arrays
    )
