"""A study's finished replicates on disk."""

import os
import time
from collections.abc import Callable, Hashable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmtfl._io.archive import blaming, read_archive, write_archive
from jaxmtfl._results.failures import FIRST_FAILURE, Status
from jaxmtfl._studies.outcomes import PENDING, Outcomes
from jaxmtfl._studies.specification import Specification

_VERSION = 1
_WORK_PER_WRITE = 20  # times as long as the last write took, as each writes the whole table
_ADVICE = "It is left as it is. Give another checkpoint, or delete it to start again."


class Checkpoint:
    """One file, which holds either the table at an earlier time or all of it."""

    def __init__(self, path: str | os.PathLike[str], specification: Specification) -> None:
        self.path, self.specification = Path(path).expanduser(), specification
        self._next_write = 0.0

    def open(self, locks: ExitStack) -> tuple[np.ndarray, np.ndarray, dict, dict] | None:
        """The fields of `Outcomes`, if there is a file. It is ours until the `locks` are closed."""
        import filelock  # slow to import

        if not os.access((target := self.path.resolve()).parent, os.W_OK):
            raise OSError(f"The folder of the checkpoint {self.path} is absent, or is read-only.")
        lock = target.with_name(f".{target.name}.lock")
        try:
            locks.enter_context(filelock.FileLock(lock, timeout=0))
        except filelock.Timeout:
            raise ValueError(
                f"Another study is writing {self.path}, and each would undo the other's work. Wait "
                "for it, or give this one a checkpoint of its own."
            ) from None
        locks.callback(_remove, lock)
        if not self.path.exists():
            return None
        damage = partial(blaming, f"{self.path} is no study's checkpoint", _ADVICE)
        with read_archive(self.path, damage) as (header, read):
            with damage():
                is_newer, identity = header["checkpoint"] > _VERSION, dict(header["study"])
            if is_newer:
                raise ValueError(f"{self.path} is from a later jaxmtfl. Upgrade to go on with it.")
            for name, value in _identity(self.specification).items():
                if identity.get(name) != value:
                    raise self.refusal(f"its {name} are {identity.get(name)}, not {value}")
            with damage():
                values = {number: read(f"values.{number}") for number in header["values"]}
                messages = {tuple(place): text for place, text in header["messages"]}
                seeds, status = read("seeds"), read("status")
                shapes = {own.shape[:4] for own in values.values()} | {status.shape}
                if shapes != {(*seeds.shape, *self.specification.shape)} or not seeds.size:
                    raise ValueError("its arrays disagree in shape")
                return seeds, status, values, messages

    def write(self, outcomes: Outcomes, only_if_due: bool = False) -> None:
        """Replace the file."""
        if (start := time.monotonic()) < self._next_write and only_if_due:
            return
        for name, values in zip(
            self.specification.metric_names, outcomes.values.values(), strict=False
        ):
            if values.dtype.kind not in "biuf":
                raise ValueError(
                    f"metrics[{name!r}] gives {values.dtype}, which a checkpoint cannot hold. Let "
                    "it give plain numbers, such as seconds."
                )
        header = {
            "checkpoint": _VERSION,
            "study": _identity(self.specification),
            "values": list(outcomes.values),
            "messages": list(outcomes.messages.items()),
        }
        arrays = {f"values.{number}": array for number, array in outcomes.values.items()}
        write_archive(
            self.path, header, {"seeds": outcomes.seeds, "status": outcomes.status} | arrays
        )
        self._next_write = start + (1 + _WORK_PER_WRITE) * (time.monotonic() - start)

    def verify(self, stored: Outcomes, run: Callable[[np.ndarray], Outcomes]) -> None:
        """Functions have no identity across processes, so `run` repeats one seed of each kind.

        What differs between two such runs, as a time does, says nothing.
        """
        is_finished = (stored.status != PENDING) & (stored.status != Status.RAISED)
        rank = np.where(is_finished, stored.status, np.iinfo(np.int32).max)  # the soundest first
        chosen = is_finished & (np.indices(rank.shape)[0] == rank.argmin(axis=0))
        if not chosen.any():
            return
        again = run(chosen)
        changes = _differences(stored, again, chosen)
        noise = _differences(again, run(chosen), chosen) if changes else set()
        if changes - noise:
            raise self.refusal("its data, models or metrics give other numbers")

    def refusal(self, reason: str) -> ValueError:
        """The error for the file of another study."""
        return ValueError(f"{self.path} is the checkpoint of another study: {reason}. {_ADVICE}")


def _remove(lock: Path) -> None:
    with suppress(OSError):  # on Windows it is still open, and goes when it is released
        lock.unlink()


def _identity(given: Specification) -> dict[str, str]:
    parts = {
        "models": given.model_names,
        "metrics": given.metric_names,
        "conditions": list(given.conditions.items()),
        "grid values": list(given.grid.items()),
        "options": sorted(given.options.items()),
        "stages": "kept" if given.by_stage else "not kept",
        "numbers": jax.numpy.result_type(float).name,
    }
    return {name: str(_plainly(part)) for name, part in parts.items()}


def _plainly(value: Any) -> Any:
    """The same in every process. What has no such form is left to `verify`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plainly(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_plainly, value))
    return value if value is None or isinstance(value, str | int | float) else "?"


def _differences(first: Outcomes, second: Outcomes, chosen: np.ndarray) -> set[Hashable]:
    """The conditions, models and metrics in which the chosen replicates differ beyond rounding."""
    found: set[Hashable] = set()
    n_metrics = len(first.specification.metrics)
    for condition, model in np.ndindex(chosen.shape[1:3]):
        place = slice(None), condition, model
        own = chosen[place]
        failed = [each.status[place] >= FIRST_FAILURE for each in (first, second)]
        if (failed[0] != failed[1])[own].any():
            found.add((condition, model, "status"))
        own = own & ~failed[0] & ~failed[1]
        for number, values in second.values.items() if own.any() else ():
            # A metric may be mere rounding in some cells, but the sizes after the metrics are not.
            if not _are_close(
                first.values[number][place][own], values[place][own], number >= n_metrics
            ):
                found.add((condition, model, number))
    return found


def _are_close(stored: np.ndarray, new: np.ndarray, by_entry: bool) -> bool:
    """Relative to each entry, or else to the largest."""
    stored = stored[:, : new.shape[1]] if stored.ndim == new.ndim > 1 else stored  # more stages
    if stored.shape != new.shape:
        return False
    tol = 1e-6 if stored.dtype == new.dtype == np.float64 else 1e-3
    stored, new = stored.astype(float), new.astype(float)
    size = np.abs(stored).max(initial=0, where=np.isfinite(stored))
    return np.allclose(new, stored, tol * by_entry, tol * size * (not by_entry), equal_nan=True)
