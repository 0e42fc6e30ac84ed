"""Folds within each task, as masks, so that every fold has the shapes of the whole."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmtfl._arguments import is_traced, whole_number
from jaxmtfl._numerics import highest_precision
from jaxmtfl._tasks.container import Tasks, keep_rows, predictions, require_tasks


class Fold(NamedTuple):
    """The tasks with weight on the training rows only, and the held-out rows' weights."""

    train: Tasks
    held_out: tuple[Array, ...]


def make_folds(tasks: Tasks, n_folds: int, seed: int) -> list[Fold]:
    """Deal each task's rows into folds. A fold that would hold out nothing is left out.

    Rows are dealt by their content, not their position. So the order of the rows does not
    matter, and copies of a row share a fold, just as one row of greater weight would.
    """
    require_tasks(tasks)
    if is_traced(tasks):
        raise ValueError("Cross-validation runs on the host. Call it outside jit, vmap and grad.")
    n_folds, seed = whole_number("n_folds", n_folds, minimum=2), whole_number("seed", seed, 0)
    numbers, weights = [], []
    for group in tasks._groups:
        X, y, weight = map(np.asarray, (group.X, group.y, group.weight))
        weights.append(np.where(np.isnan(y), 0, weight))
        designs = zip(X, y, weights[-1] > 0, strict=True)
        numbers.append(np.stack([_deal_design(*design, n_folds, seed) for design in designs]))

    def fold(number: int) -> Fold:
        pairs = list(zip(numbers, weights, strict=True))
        held_out = tuple(jax.device_put(np.where(n == number, w, 0)) for n, w in pairs)
        return Fold(keep_rows(tasks, [n != number for n in numbers]), held_out)

    return [fold(number) for number in range(n_folds) if any((n == number).any() for n in numbers)]


@jax.jit
@highest_precision
def held_out_losses(
    fold: Fold, weights: Array, intercept: Array, loss: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """`(m,)` each task's summed loss on its held-out rows, and their summed weight."""
    predicted = predictions(fold.train, weights, intercept)
    sums = [
        (jnp.where(weight > 0, weight * loss(values, group.y), 0).sum(-1), weight.sum(-1))
        for group, values, weight in zip(fold.train._groups, predicted, fold.held_out, strict=True)
    ]
    return fold.train._packing.join(sums)


def _deal_design(
    X: np.ndarray, y: np.ndarray, usable: np.ndarray, n_folds: int, seed: int
) -> np.ndarray:
    """`(k, n)` fold numbers for the tasks on a design, which agree if their labelled rows do."""
    if len(y) > 1 and (usable != usable[0]).any():
        tasks = zip(y[:, None], usable[:, None], strict=True)
        return np.concatenate([_deal_design(X, *task, n_folds, seed) for task in tasks])
    rows = usable[0]
    numbers = np.full(y.shape, -1)
    # Sorting by y spreads each fold over the range of the targets; X only breaks ties.
    by_y = _digest(y[:, rows].T, np.ones(len(y)))
    keys = np.column_stack([by_y, _digest(X[rows], np.random.default_rng(0).random((X.shape[1],)))])
    _, rank = np.unique(keys, axis=0, return_inverse=True)
    n_distinct = rank.max() + 1
    if n_distinct > 1:  # a task's only row is never held out
        hands = np.random.default_rng(seed).permuted(
            np.tile(np.arange(n_folds), (-(-n_distinct // n_folds), 1)), axis=1
        )
        numbers[:, rows] = hands.ravel()[rank.ravel()]
    return numbers


def _digest(values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """One number a row that does not depend on the columns' units."""
    values = values.astype(float) - values.min(axis=0)
    spans = values.max(axis=0)
    return (values * (multipliers / np.where(spans > 0, spans, 1))).sum(axis=1)
