"""The names that a user's tables gave to features and tasks."""

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class Names:
    """Kept beside tasks and results, and taken off before any program of ours sees them."""

    features: tuple[Hashable, ...] | None = None
    tasks: tuple[Hashable, ...] | None = None
