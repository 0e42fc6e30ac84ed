"""Clear errors for what this process cannot do: it lacks a package or memory, or is a fork."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import jax

_ALWAYS_FITS = 50e6  # less than JAX itself takes


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Make a failed import say how to install what is missing."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of jaxmtfl needs {error.name}. Install the extra jaxmtfl[{extra}]: "
            f'pip install ".[{extra}]" in a checkout of jaxmtfl.',
            name=error.name,
        ) from error


def require_own_process() -> None:
    """Raise in a process that was forked after an earlier call."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had used jaxmtfl, and JAX hangs after a fork. "
            "Start workers with multiprocessing.get_context('spawn'), or with joblib's "
            "default back end, 'loky'."
        )


@functools.cache
def _first_process() -> int:
    return os.getpid()


class TooLargeError(MemoryError, ValueError):
    """The input needs more memory than there is."""


def format_bytes(size: float) -> str:
    """A size as people read it."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.3g} MB"


@functools.cache
def device_capacity() -> int:
    """The bytes that the default device has."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or capacity()


@functools.cache
def capacity() -> int:
    """The bytes that the host has, or that the process's control groups allow."""
    import psutil  # slow to import, and small problems never ask

    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self"))])


def cgroup_limits(process: Path) -> Iterator[int]:
    """The memory limits on a process's control group and on those around it, in v1 or v2."""
    with suppress(OSError, ValueError):  # not Linux
        groups: dict[str, PurePosixPath] = {}
        for line in (process / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
        for line in (process / "mountinfo").read_text().splitlines():
            mount, _, filesystem = (part.split() for part in line.partition(" - "))
            if filesystem[:1] == ["cgroup2"] and "" in groups:
                yield from _limits_above(groups[""], mount[3], mount[4], "memory.max")
            elif filesystem[:1] == ["cgroup"] and "memory" in filesystem[-1].split(","):
                yield from _limits_above(
                    groups["memory"], mount[3], mount[4], "memory.limit_in_bytes"
                )


def _limits_above(group: PurePosixPath, root: str, mount_point: str, name: str) -> Iterator[int]:
    # A container mounts only its own part of the hierarchy, which begins at `root`.
    inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
    for folder in (inner, *inner.parents):
        with suppress(OSError, ValueError):  # no such file, or "max"
            yield int(Path(mount_point, folder, name).read_text())


def require_memory(size: float, purpose: str, on_device: bool = False) -> None:
    """Raise unless `size` bytes could fit the host's memory, or else the default device's."""
    if size > _ALWAYS_FITS and size > (available := device_capacity() if on_device else capacity()):
        raise TooLargeError(
            f"{purpose} needs about {format_bytes(size)} of memory, and there is "
            f"{format_bytes(available)}. Use float32, or fewer features, samples or tasks."
        )
