"""Running on inputs that are spread over devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def without_sharded_types(function: Callable[..., T], *inputs: Any) -> T:
    """`function(*inputs)`, where the compiler shards what lies on a mesh with explicit axes.

    JAX cannot loop over an axis whose sharding is part of its type, as the solvers do under vmap.
    """
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*inputs)
