"""Replicates as plain calls, over joblib."""

import functools
import itertools
import pickle
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._backend.threads import has_x64
from jaxmtfl._results.failures import Status, counting_failures
from jaxmtfl._studies.chunks import bytes_of_draw, from_each_process, own_share
from jaxmtfl._studies.outcomes import Finished, measure, tasks_of
from jaxmtfl._studies.specification import Specification

_CHUNK_SECONDS = 10  # shorter chunks grow, as the workers wait for each other at a chunk's end


@dataclass
class UncompiledRoute:
    """The caller draws the data, in order, so that workers do not each copy a random state."""

    given: Specification
    n_jobs: int
    budget: float
    mesh: Mesh | None

    def run(self, seeds: np.ndarray, wanted: np.ndarray) -> Generator[list[Finished], None, None]:
        """The `wanted` replicates, a chunk at a time."""
        import joblib  # slow to import

        jobs, n_workers = self._jobs(seeds, wanted), joblib.effective_n_jobs(self.n_jobs)
        n_processes = own_share(self.mesh).step
        size = max(from_each_process(n_workers, self.mesh)) * n_processes
        while chunk := _within(self.budget * n_processes, itertools.islice(jobs, size)):
            start, own = time.monotonic(), chunk[own_share(self.mesh)]
            found = joblib.Parallel(self.n_jobs)(joblib.delayed(_Job.run)(job) for job in own)
            shares = from_each_process((found, time.monotonic() - start), self.mesh)
            yield [each for found, _ in shares for of_job in found for each in of_job]
            size = len(chunk) * (2 if max(seconds for _, seconds in shares) < _CHUNK_SECONDS else 1)
            size = max(size, n_processes)

    def _jobs(self, seeds: np.ndarray, wanted: np.ndarray) -> Iterator["_Job"]:
        # The workers need no generator, so it need not pickle.
        settings, for_workers = self.given.settings, replace(self.given, generate=tuple)
        for row, condition in np.argwhere(wanted.any(axis=(2, 3))):
            places = np.insert(np.argwhere(wanted[row, condition]), [0, 0], [row, condition], 1)
            job, key = _Job(for_workers, places), jax.random.key(seeds[row])
            try:
                job.data = self.given.generate(key, **settings[condition])
            except Exception as error:
                job.failure = _message(error)
            yield job


@dataclass
class _Job:
    """The replicates of one draw."""

    given: Specification
    places: np.ndarray
    data: Any = None
    failure: str | None = None  # of the generator
    is_wide: bool = field(default_factory=has_x64)

    def run(self) -> list[Finished]:
        if self.failure is not None:
            return [_raised(self.places, self.failure)]
        cells = self.given.cells
        with jax.enable_x64(self.is_wide), counting_failures():
            return [
                self._replicate(place[None], place[2], cells[place[3]]) for place in self.places
            ]

    def _replicate(self, places: np.ndarray, model: int, cell: dict[str, Any]) -> Finished:
        given = self.given
        try:
            result = given.models[model](tasks_of(self.data), **cell, **given.options)
            with using_numpy():
                status, values = measure(result, self.data, given.metrics, given.by_stage)
        except Exception as error:
            return _raised(places, _message(error))
        return Finished(places, status[None], [each[None] for each in values])

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        rest = self.places, self.data, self.failure
        return _unpickled, (cloudpickle.dumps(self.given), cloudpickle.dumps(rest), self.is_wide)


def _unpickled(given: bytes, rest: bytes, is_wide: bool) -> _Job:
    """In the caller's precision, or a new worker would narrow the arrays as it reads them."""
    with jax.enable_x64(is_wide):
        return _Job(_specification(given, is_wide), *pickle.loads(rest))


@functools.lru_cache(maxsize=1)
def _specification(given: bytes, is_wide: bool) -> Specification:
    """Once for each worker, as JAX compiles again for a new copy of a function."""
    return pickle.loads(given)


def _within(budget: float, jobs: Iterator[_Job]) -> list[_Job]:
    """The first jobs, at least one, for as long as the next one is likely to fit the budget."""
    chunk, n_bytes = [], []
    for job in jobs:
        chunk.append(job)
        n_bytes.append(bytes_of_draw(job.data))
        if sum(n_bytes) + max(n_bytes) > budget:
            break
    return chunk


def _raised(places: np.ndarray, message: str) -> Finished:
    return Finished(places, np.full(len(places), Status.RAISED, np.int32), message=message)


def _message(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
