"""Replicates as plain calls, over joblib."""

import itertools
import time
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._backend.workers import Job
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
            found = self._finished(own)
            shares = from_each_process((found, time.monotonic() - start), self.mesh)
            yield [each for found, _ in shares for each in found]
            size = len(chunk) * (2 if max(seconds for _, seconds in shares) < _CHUNK_SECONDS else 1)
            size = max(size, n_processes)

    def _finished(self, jobs: list[Job]) -> list[Finished]:
        """If a worker dies, its work is halved until the replicate that kills it is alone."""
        import joblib

        try:
            return [
                *itertools.chain(*joblib.Parallel(self.n_jobs)(map(joblib.delayed(Job.run), jobs)))
            ]
        except BrokenExecutor as error:
            if len(jobs) == 1:
                data, places, failure = jobs[0].arguments
                if len(places) == 1:
                    return [_raised(places, _message(error))]
                jobs = [replace(jobs[0], arguments=(data, own[None], failure)) for own in places]
        return self._finished(jobs[: len(jobs) // 2]) + self._finished(jobs[len(jobs) // 2 :])

    def _jobs(self, seeds: np.ndarray, wanted: np.ndarray) -> Iterator[Job]:
        # The workers need no generator, so it need not pickle.
        settings = self.given.settings
        replicates = partial(_replicates, replace(self.given, generate=tuple))
        for row, condition in np.argwhere(wanted.any(axis=(2, 3))):
            places = np.insert(np.argwhere(wanted[row, condition]), [0, 0], [row, condition], 1)
            data, failure, key = None, None, jax.random.key(seeds[row])
            try:
                data = self.given.generate(key, **settings[condition])
            except Exception as error:
                failure = _message(error)
            yield Job(replicates, (data, places, failure))


def _replicates(
    given: Specification, data: Any, places: np.ndarray, failure: str | None
) -> list[Finished]:
    """Those of one draw, unless the generator ended in a `failure`."""
    if failure is not None:
        return [_raised(places, failure)]

    def replicate(place: np.ndarray) -> Finished:
        try:
            result = given.models[place[2]](tasks_of(data), **cells[place[3]], **given.options)
            with using_numpy():
                status, values = measure(result, data, given.metrics, given.by_stage)
        except Exception as error:
            return _raised(place[None], _message(error))
        return Finished(place[None], status[None], [each[None] for each in values])

    cells = given.cells
    with counting_failures():
        return list(map(replicate, places))


def _within(budget: float, jobs: Iterator[Job]) -> list[Job]:
    """The first jobs, at least one, for as long as the next one is likely to fit the budget."""
    chunk, n_bytes = [], []
    for job in jobs:
        chunk.append(job)
        n_bytes.append(bytes_of_draw(job.arguments[0]))
        if sum(n_bytes) + max(n_bytes) > budget:
            break
    return chunk


def _raised(places: np.ndarray, message: str) -> Finished:
    return Finished(places, np.full(len(places), Status.RAISED, np.int32), message=message)


def _message(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
