"""Pytrees that differ only in their class."""

from dataclasses import fields
from typing import Any, TypeVar

import jax
from jax.tree_util import GetAttrKey

C = TypeVar("C", bound=type)


def register_by_class(kind: C) -> C:
    """`register_dataclass` for one of several classes with equally many fields, none static.

    JAX 0.10 holds the trees of such dataclasses to be equal. When their hashes fall together,
    `jit` runs the program of one on the other.
    """
    names = [field.name for field in fields(kind)]

    def flatten(node: Any) -> tuple[list[Any], str]:
        return [getattr(node, name) for name in names], kind.__name__

    def flatten_with_keys(node: Any) -> tuple[list[Any], str]:
        return [(GetAttrKey(name), getattr(node, name)) for name in names], kind.__name__

    def unflatten(_: str, values: Any) -> Any:
        return kind(**dict(zip(names, values, strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, unflatten, flatten)
    return kind
