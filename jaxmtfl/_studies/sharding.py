"""Spreading a chunk of work over the devices of a mesh, on one host or several."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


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
