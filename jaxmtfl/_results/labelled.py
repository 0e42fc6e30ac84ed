"""Pytrees with a label, such as the names of their features, that is no part of their structure.

So new names compile nothing, and trees with different names can be stacked. But JAX may then
unflatten one tree's leaves with another's label: in `tree.map`, or from a cached trace. To tell,
a tree has one more leaf, the label's checksum, which goes wherever the data goes. A label is kept
only if the checksum that arrives is its own.

The checksum is in the signs of zeros, so it changes no norm, gradient or comparison of leaves. A
mean or a gradient levels those signs. The label then stays, unless the tree was paired with one
that has another, which shows only when JAX compares their structures.
"""

import functools
import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey

from jaxmtfl._backend.compat import folds_constants, is_tracer
from jaxmtfl._backend.dispatch import is_staging
from jaxmtfl._results.failures import warn

C = TypeVar("C", bound=type)

_BITS = 32
_MARK = "_was_float64"


class Labelled:
    """A base that holds the checksum's leaf outside the fields, where no copy or file takes it."""

    __slots__ = ("_checksum",)

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))


@dataclass
class _Structure:
    """Made anew whenever a tree is flattened."""

    static: tuple[Any, ...]
    label: Any = field(repr=False)
    met_other_label: bool = field(default=False, repr=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Structure):
            return False
        if self.label is not other.label and _bits(self.label) != _bits(other.label):
            self.met_other_label = other.met_other_label = True
        return self.static == other.static

    def __hash__(self) -> int:
        return hash(self.static)


def register_labelled(
    label: str,
    unknown: Hashable,
    template: Callable[[Any], Any],
    n_axes: int = 1,
    must_be_checked: Callable[[Any], bool] = lambda _: False,
) -> Callable[[C], C]:
    """`register_dataclass` for a `Labelled` class whose field `label` may fall back to `unknown`.

    `template(tree)` is a float leaf. Its axes before the last `n_axes` are those of a batch. Only
    a label that `must_be_checked` waits for a checksum that a device is still computing.
    """

    def register(kind: C) -> C:
        static = [each.name for each in fields(kind) if each.metadata.get("static")]
        data = [each.name for each in fields(kind) if each.name not in (label, *static)]
        keys = [*map(GetAttrKey, data), GetAttrKey("_checksum")]

        def flatten(node: Any) -> tuple[list[Any], _Structure]:
            checksum = _leaf_of(node, getattr(node, label), template, n_axes)
            structure = _Structure(
                tuple(getattr(node, name) for name in static), getattr(node, label)
            )
            return [*(getattr(node, name) for name in data), checksum], structure

        def flatten_with_keys(node: Any) -> tuple[list[Any], _Structure]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: _Structure, children: Any) -> Any:
            *values, checksum = children
            own = structure.label
            if own != unknown and not _vouches_for(checksum, structure, must_be_checked):
                own = unknown
            names = *data, *static, label
            node = kind(**dict(zip(names, (*values, *structure.static, own), strict=True)))
            object.__setattr__(node, "_checksum", checksum)
            return node

        jax.tree_util.register_pytree_with_keys(kind, flatten_with_keys, unflatten, flatten)
        return kind

    return register


def _leaf_of(node: Any, label: Hashable, template: Callable[[Any], Any], n_axes: int) -> Any:
    if hasattr(node, "_checksum"):
        return node._checksum
    like = template(node)
    if not isinstance(like, jax.Array | np.ndarray):  # a tree of shapes, axes or the like
        return like
    leaf: Any = np.empty((*like.shape[:-n_axes], _BITS), like.dtype)
    leaf[...] = np.where(np.frombuffer(_bits(label), bool), -0.0, 0.0)
    leaf = jax.device_put(leaf) if isinstance(like, jax.Array) else leaf
    if not is_tracer(leaf):
        object.__setattr__(node, "_checksum", leaf)
    return leaf


def _vouches_for(
    checksum: Any, structure: _Structure, must_be_checked: Callable[[Any], bool]
) -> bool:
    """Whether leaves that come with this checksum may keep the structure's label."""
    label, is_unmixed = structure.label, not structure.met_other_label
    if is_tracer(checksum):
        # `vmap` and `grad` run at once, but a staged trace will be reused for other trees.
        return is_unmixed and not (is_staging() or folds_constants())
    if not _can_hold_signs(checksum):  # the leaves are shapes, axes, keys, slices or summaries
        return is_unmixed
    if isinstance(checksum, jax.Array) and not _can_read(checksum, wait=must_be_checked(label)):
        return is_unmixed and not must_be_checked(label)
    signs = np.signbit(np.asarray(checksum)).tobytes()
    return signs == _bits(label) * (len(signs) // _BITS) or (is_unmixed and len(set(signs)) < 2)


def _can_hold_signs(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray)
    return is_array and leaf.shape[-1:] == (_BITS,) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _can_read(array: Any, wait: bool) -> bool:
    is_here = not array.is_deleted() and (array.is_fully_addressable or array.is_fully_replicated)
    return is_here and (wait or array.is_ready())


@functools.lru_cache(maxsize=32)
def _bits(label: Hashable) -> bytes:
    checksum = zlib.crc32(ascii(label).encode())
    return bytes(checksum >> place & 1 for place in range(_BITS))


def warn_of_narrowing(source: str) -> None:
    """Say that `source` lost digits as it was loaded."""
    warn(
        f"{source} holds float64, which was loaded as float32. To keep the precision, call "
        "jax.config.update('jax_enable_x64', True) before loading it."
    )


class WarnsIfNarrowed(Labelled):
    """For dataclasses of JAX arrays, which unpickle as float32 where 64-bit types are off."""

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        leaves = jax.tree.leaves(list(state.values()))
        is_wide = any(isinstance(leaf, jax.Array) and leaf.dtype == np.float64 for leaf in leaves)
        return {**state, _MARK: is_wide}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        is_wide = vars(self).pop(_MARK) if _MARK in state else _solved_beyond_float32(state)
        if is_wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            warn_of_narrowing(f"This pickled {type(self).__name__}")


def _solved_beyond_float32(state: dict[str, Any]) -> bool:
    """Pickles of 0.1.0 have no mark, but no float32 fit ends on so small a violation."""
    optimality = state.get("optimality")
    if not isinstance(optimality, jax.Array):
        return False
    return bool(0 < np.asarray(optimality).max() <= 1e-9)
