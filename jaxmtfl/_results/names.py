"""Words that travel with a pytree: the names of features, of tasks and of the model.

They are no part of its structure. So new names compile nothing, and trees with different names
can be stacked or carried through one loop. In return they are dropped wherever they could turn
out wrong: on entering a trace that later calls reuse, as those of `jit` and `scan`, and where
trees that disagree are combined.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.export

from jaxmtfl._backend.dispatch import is_staging


@dataclass(frozen=True)
class Names:
    """The names that a user's tables gave to features and tasks, or `None` without any."""

    features: tuple[Hashable, ...] | None = None
    tasks: tuple[Hashable, ...] | None = None
    dropped: bool = False  # there may have been names


class ModelName(str):
    """The function that made a fit, or empty if that is not known."""


def listed(names: Sequence[Hashable], limit: int = 6) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + rest


class _Words:
    """A flattened tree's words. JAX compares these to match trees, and they always match."""

    def __init__(self, words: Any) -> None:
        self.words = words

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Words):
            return NotImplemented
        if self.words != other.words:
            self.words = other.words = None
        return True

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "..."


def _register(kind: type, unknown: Any) -> None:
    def unflatten(flat: _Words, _: Any) -> Any:
        return flat.words if flat.words not in (None, unknown) and not is_staging() else unknown

    jax.tree_util.register_pytree_node(kind, lambda words: ((), _Words(words)), unflatten)
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxmtfl.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: _Words(None),
    )


_register(Names, Names(dropped=True))
_register(ModelName, ModelName())
