"""Spreading a chunk of work over the devices of a mesh, on one host or several."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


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
