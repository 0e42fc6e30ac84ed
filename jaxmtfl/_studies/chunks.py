"""Cutting seeds × cells into chunks that fit a memory budget, and spreading each over devices."""

import math
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmtfl._backend.batch import runs_wide
from jaxmtfl._environment import TooLargeError, format_bytes
from jaxmtfl._results.cross_validation import CrossValidation

_MAX_FITS = 400  # for each device in a chunk, so that the progress bar moves
T = TypeVar("T")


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


def spread(function: Callable[[Any], Any], items: Any, mesh: Mesh | None) -> Any:
    """Apply `function` to each device's share of the items. Every host gets all the results."""
    if mesh is None:
        return function(items)

    def on_device(share: Any) -> Any:
        return jax.lax.all_gather(function(share), mesh.axis_names, tiled=True)

    # The solvers' loops start from constants, which the varying-axes check would reject.
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=PartitionSpec(mesh.axis_names),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(items)


def place(items: Any, mesh: Mesh | None) -> Any:
    """Put on each device its share of items that every host holds whole."""
    if mesh is None:
        return items
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def place_leaf(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place_leaf, items)


def fetch(results: Any) -> Any:
    """This host's copy of what `spread` returned."""
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), results)


def own_share(mesh: Mesh | None) -> slice:
    """This process's part of a list that is dealt out among those of the mesh."""
    if mesh is None:
        return slice(0, None, 1)
    processes = sorted({device.process_index for device in mesh.devices.flat})
    return slice(processes.index(jax.process_index()), None, len(processes))


def from_each_process(value: T, mesh: Mesh | None) -> list[T]:
    """Every process gives a Python value, and gets them all."""
    if mesh is None or own_share(mesh).step == 1:
        return [value]

    def gathered(own: np.ndarray) -> np.ndarray:
        rows = fetch(_gather(place(np.broadcast_to(own, (mesh.size, *own.shape)), mesh), mesh))
        owners = [device.process_index for device in mesh.devices.flat]
        return rows[np.unique(owners, return_index=True)[1]]

    message = pickle.dumps(value)
    size = 2 ** int(gathered(np.array(len(message).bit_length(), np.int32)).max())  # few shapes
    rows = gathered(np.frombuffer(message.ljust(size, b"."), np.uint8))
    return [pickle.loads(row.tobytes()) for row in rows]


def by_first_process(function: Callable[[], T], mesh: Mesh | None) -> T:
    """The first process calls it, and all get its result or its error."""
    found: Any = None
    try:
        found = function() if own_share(mesh).start == 0 else None
    except Exception as error:
        found = error
    if isinstance(found := from_each_process(found, mesh)[0], Exception):
        raise found
    return found


@partial(jax.jit, static_argnums=1)
def _gather(rows: jax.Array, mesh: Mesh) -> jax.Array:
    return spread(lambda own: own, rows, mesh)
