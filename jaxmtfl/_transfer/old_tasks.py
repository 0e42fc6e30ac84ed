"""The old tasks' rows, and what a prior keeps of them: the columns' statistics and y's unit."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, unflat
from jaxmtfl._tuning.task_variances import task_variances

_ENTRIES_AT_ONCE = 2**22
_ALIKE = np.e  # variances within this factor of each other are in one unit


class OldTask(NamedTuple):
    """One task, without a copy of its design."""

    X: np.ndarray  # less `origin`
    origin: np.ndarray
    used: np.ndarray  # the rows with weight
    samples: np.ndarray  # (4, used rows): y, weight, offset and event

    def draw(self, most: int, centre: Any, rng: np.random.Generator) -> tuple[Any, ...]:
        """Some rows less the centre, and their samples. Weights act only on the chance of a row."""
        some = np.argsort(rng.exponential(1 / self.samples[1]))[:most]
        y, _, offset, event = self.samples[:, some]
        return self.X[self.used[some]] + (self.origin - centre), y, np.ones_like(y), offset, event

    def variance(self, weights: np.ndarray | None = None) -> float:
        """That of y less the offset, and less what any weights predict."""
        y, weight, offset, _ = self.samples
        rest = (
            y
            - offset
            - (0 if weights is None else (self.X @ weights.astype(self.X.dtype))[self.used])
        )
        return float(np.cov(rest - rest[0], aweights=weight, ddof=0))


class Columns(NamedTuple):
    """Statistics of the `d + q` columns over the used rows of all old tasks."""

    centre: np.ndarray
    scale: np.ndarray
    kurtosis: np.ndarray


def read_old_tasks(tasks: Tasks) -> list[OldTask]:
    """Those of dense, concrete tasks."""
    tasks, found = jax.device_get(tasks), {}
    arrays = (unflat(tasks, own) for own in Samples.of(tasks)[1:])
    for bucket, members, *own in zip(tasks._buckets, tasks._packing.members, *arrays, strict=True):
        origins = np.zeros(bucket.X.shape[::2]) + (0 if bucket.origin is None else bucket.origin)
        for slot, task in enumerate(members):
            design, place = divmod(slot, bucket.y.shape[1])
            samples = np.array([values[design, place] for values in own])
            used = np.flatnonzero(samples[1])
            found[task] = OldTask(bucket.X[design], origins[design], used, samples[:, used])
    return [found[task] for task in range(tasks.n_tasks)]


def measure_columns(old: Sequence[OldTask], is_shared: bool) -> Columns:
    """A few columns at a time. The centre is rounded as the prior will hold it."""
    if is_shared:
        old = [old[0]._replace(used=np.unique(np.concatenate([task.used for task in old])))]
    step, found = max(_ENTRIES_AT_ONCE // sum(len(task.used) for task in old), 1), []
    for some in (slice(start, start + step) for start in range(0, len(old[0].origin), step)):
        X = np.vstack([task.X[task.used, some] + task.origin[some] for task in old])
        rest = (X - X[0]).mean(axis=0)  # so that a constant has no spread at all
        squares = np.square(X - X[0] - rest)
        variance = squares.mean(axis=0)
        found.append([X[0] + rest, np.sqrt(variance), np.square(squares / variance).mean(axis=0)])
    centre, spread, kurtosis = np.hstack(found)
    fallback = np.where(centre != 0, np.abs(centre), spread.mean() or 1)
    scale, kurtosis = np.where(spread > 0, spread, fallback), np.where(spread > 0, kurtosis, 1)
    return Columns(centre.astype(old[0].X.dtype).astype(float), scale, kurtosis)


def possible_units(old: Sequence[OldTask]) -> Iterator[np.ndarray]:
    """What each task's numeric y may be divided by: one spread for all, or else its own."""
    n_rows = np.array([task.samples[1].sum() for task in old])
    variances = np.array([task.variance() for task in old])
    yield np.full(len(old), np.sqrt(np.average(variances, weights=n_rows)) or 1)
    if (varies := variances > 0).any():
        known = variances[varies] = task_variances(variances[varies], n_rows[varies])
        if known.max() > _ALIKE * known.min():
            yield np.sqrt(np.where(varies, variances, np.median(known)))
