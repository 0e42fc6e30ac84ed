"""Random parts of each task's rows."""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._arguments import as_key, fraction
from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.compat import has_partitionable_keys
from jaxmtfl._backend.dispatch import evaluate, program
from jaxmtfl._data.container import Bucket, Tasks, require_rows, require_tasks
from jaxmtfl._data.streamed.design import Streamed
from jaxmtfl._docstrings import documented


@documented()
def train_test_split(key: Array | int, tasks: Tasks, train_fraction: float) -> tuple[Tasks, Tasks]:
    """Split each task's rows at random into a training part and a test part. Pure in `key`.

    Both parts keep at least one row of each task, and the layout: a shared design stays shared.
    Rows are drawn whether or not they have a label.

    Args:
        key: A JAX key, or a seed.
        tasks: From `make_tasks`.
        train_fraction: The share of each task's rows, rounded, that goes to the first part.

    Returns:
        The training tasks and the test tasks.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> train, test = mtfl.datasets.train_test_split(0, mtfl.datasets.synthetic(0).tasks, 0.8)
        >>> train.y.shape, test.y.shape
        ((20, 24), (20, 6))
    """
    require_tasks(tasks)
    require_rows(tasks, "train_test_split")
    sizes = np.array(tasks._packing.sizes)
    if sizes.min() < 2:
        raise ValueError(f"task {sizes.argmin()} has one row, so cannot be split. Remove it.")
    n_train = np.clip(np.round(fraction("train_fraction", train_fraction) * sizes), 1, sizes - 1)
    cuts = n_train.astype(int)
    draws = _draw(as_key(key), tuple(_draw_length(bucket) for bucket in tasks._buckets))
    return _part(tasks, draws, np.zeros_like(cuts), cuts), _part(tasks, draws, cuts, sizes)


def shuffled_ranks(key: Array, tasks: Tasks) -> list[Array]:
    """For each bucket, each usable row's place in a random order of its task; others come last.

    The tasks on a shared design use one order, so they agree where their labels do.
    """
    ranks = []
    keys = jax.random.split(key, len(tasks._buckets))
    for bucket_key, bucket in zip(keys, tasks._buckets, strict=True):
        draw = jax.random.uniform(bucket_key, (len(bucket.X), 1, bucket.X.shape[1]), jnp.float32)
        order = jnp.argsort(jnp.where(bucket.labelled_weight > 0, draw, 2), axis=-1)
        ranks.append(jnp.argsort(order, axis=-1).astype(jnp.int32))
    return ranks


def _draw_length(bucket: Bucket) -> int:
    """A round length, where JAX's generator starts a longer draw with the shorter one."""
    length = math.prod(bucket.X.shape[:2])
    rounded = max(4096, 1 << (length - 1).bit_length())
    return rounded if has_partitionable_keys() else length


@partial(program, static=("lengths",))
def _draw(key: Array, lengths: tuple[int, ...]) -> list[Array]:
    pairs = zip(jax.random.split(key, len(lengths)), lengths, strict=True)
    return [jax.random.uniform(bucket_key, (length,), jnp.float32) for bucket_key, length in pairs]


def _part(tasks: Tasks, draws: list[Array], start: np.ndarray, stop: np.ndarray) -> Tasks:
    """The rows of each task from `start` to `stop`, in the order of the draws."""
    packing, buckets = tasks._packing, []
    for bucket, draw, members in zip(tasks._buckets, draws, packing.members, strict=True):
        owners = list(members[: len(bucket.X)])  # one task speaks for a shared design
        size = np.array(packing.sizes)[owners, None]
        take = partial(_take, size, start[owners, None], stop[owners, None])
        buckets.append(evaluate(take, bucket, draw))
    sizes = tuple((stop - start).tolist())
    return replace(tasks, _buckets=tuple(buckets), _packing=replace(packing, sizes=sizes))


def _take(
    size: np.ndarray, start: np.ndarray, stop: np.ndarray, bucket: Bucket, draw: Array
) -> Bucket:
    n_designs, length, _ = bucket.X.shape
    draw = draw[: n_designs * length].reshape(n_designs, length)
    order = xp.argsort(xp.where(np.arange(length) < size, draw, 2), axis=1, stable=True)
    places = start + np.arange((stop - start).max())
    rows = xp.take_along_axis(order, np.minimum(places, stop - 1), axis=1)
    bucket = bucket.map_samples(lambda values: xp.take_along_axis(values, rows[:, None], axis=2))
    if isinstance(bucket.X, Streamed):
        X = bucket.X.at_rows(rows, (stop - start).ravel())
    else:
        X = xp.asarray(bucket.X)[np.arange(n_designs)[:, None], rows]
    return bucket._replace(X=X, weight=xp.where((places < stop)[:, None], bucket.weight, 0))
