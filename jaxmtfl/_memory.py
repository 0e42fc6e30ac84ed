"""A quick refusal of work that cannot fit in memory."""

import functools
from pathlib import Path

import jax
import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class TooLargeError(MemoryError, ValueError):
    """The input needs more memory than there is."""


def format_bytes(size: float) -> str:
    """A size as people read it."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.3g} MB"


@functools.cache
def capacity() -> int:
    """The bytes that the default device has, or that the container allows."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    total = psutil.virtual_memory().total
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):  # no container, or no limit
        return total


def require_memory(size: float, purpose: str) -> None:
    """Raise unless `size` bytes could fit."""
    if size > capacity():
        raise TooLargeError(
            f"{purpose} needs about {format_bytes(size)} of memory, and there is "
            f"{format_bytes(capacity())}. Use float32, or fewer features, samples or tasks."
        )
