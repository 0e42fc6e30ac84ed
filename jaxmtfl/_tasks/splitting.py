"""Random parts of each task's rows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._arguments import as_key, fraction
from jaxmtfl._tasks.container import Group, Tasks, require_tasks
from jaxmtfl._tasks.packing import Packing


def train_test_split(key: Array | int, tasks: Tasks, train_fraction: float) -> tuple[Tasks, Tasks]:
    """Shuffle each task's rows, and give `train_fraction` of them, rounded, to the first part.

    Both parts keep at least one row of each task, and the layout: a shared design stays shared.
    Rows are drawn whether or not they have a label. Pure in `key`, which may be a seed.
    """
    require_tasks(tasks)
    sizes = np.array(tasks._packing.sizes)
    if sizes.min() < 2:
        raise ValueError(f"task {sizes.argmin()} has one row, so cannot be split. Remove it.")
    n_train = np.clip(np.round(fraction("train_fraction", train_fraction) * sizes), 1, sizes - 1)
    return _split(as_key(key), tasks, tuple(n_train.astype(int).tolist()))


def shuffled_ranks(key: Array, tasks: Tasks) -> list[Array]:
    """For each group, each usable row's place in a random order of its task; others come last.

    The tasks on a shared design use one order, so they agree where their labels do.
    """
    ranks = []
    keys = jax.random.split(key, len(tasks._groups))
    for group_key, group in zip(keys, tasks._groups, strict=True):
        draw = jax.random.uniform(group_key, (len(group.X), 1, group.X.shape[1]), jnp.float32)
        order = jnp.argsort(jnp.where(group.labelled_weight > 0, draw, 2), axis=-1)
        ranks.append(jnp.argsort(order, axis=-1).astype(jnp.int32))
    return ranks


@partial(jax.jit, static_argnames="n_train")
def _split(key: Array, tasks: Tasks, n_train: tuple[int, ...]) -> tuple[Tasks, Tasks]:
    packing = tasks._packing
    sizes, cuts = np.array(packing.sizes), np.array(n_train)
    train, test = [], []
    keys = jax.random.split(key, len(tasks._groups))
    for group_key, group, members in zip(keys, tasks._groups, packing.members, strict=True):
        owners = list(members[: len(group.X)])  # one task speaks for a shared design
        size, cut = sizes[owners, None], cuts[owners, None]
        draw = jax.random.uniform(group_key, group.X.shape[:2], jnp.float32)
        order = jnp.argsort(jnp.where(np.arange(draw.shape[1]) < size, draw, 2), axis=1)
        train.append(_take(group, order, np.zeros_like(cut), cut))
        test.append(_take(group, order, cut, size))
    return (
        Tasks(tuple(train), Packing(packing.layout, n_train, packing.members)),
        Tasks(
            tuple(test), Packing(packing.layout, tuple((sizes - cuts).tolist()), packing.members)
        ),
    )


def _take(group: Group, order: Array, start: np.ndarray, stop: np.ndarray) -> Group:
    """Each design's rows `order[start:stop]`, padded to the longest."""
    places = start + np.arange((stop - start).max())
    rows = jnp.take_along_axis(order, np.minimum(places, stop - 1), axis=1)
    weight = jnp.take_along_axis(group.weight, rows[:, None], axis=2)
    return group._replace(
        X=jnp.take_along_axis(group.X, rows[:, :, None], axis=1),
        y=jnp.take_along_axis(group.y, rows[:, None], axis=2),
        weight=jnp.where((places < stop)[:, None], weight, 0),
    )
