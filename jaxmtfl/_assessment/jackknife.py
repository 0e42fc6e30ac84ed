"""Standard errors of any score, by leaving out each of B blocks of rows in turn (Kott, 2001).

With θ_b the score without block b, the variance is `(B - 1) / B Σ (θ_b - θ̄)²`.
"""

import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._data.samples import Samples, on_one_design
from jaxmtfl._tuning.folds import Splits

_MAX_BLOCKS = 50


def assign_blocks(tasks: Tasks, splits: Splits, scored: np.ndarray, seed: int) -> np.ndarray:
    """A block from 0 for each `scored` entry of `Samples`. Rows that belong together share one."""
    if splits.times is not None:  # neighbours in time are alike, so blocks are periods
        times = np.unique(splits.times[scored], return_inverse=True)[1]
        return times * min(_MAX_BLOCKS, times.max() + 1) // (times.max() + 1)
    units, task = np.arange(len(scored)), Samples.of_shape(tasks).task[scored]
    if splits.groups is not None:
        units = splits.groups
    elif on_one_design(tasks)._packing.layout == "shared":
        units = units % tasks._packing.sizes[0]
    _, first, units = np.unique(units[scored], return_index=True, return_inverse=True)
    # Dealt out task by task, so that each task is spread evenly.
    order = np.lexsort((np.random.default_rng(seed).random(len(first)), task[first]))
    return np.argsort(order)[units] % _MAX_BLOCKS


def weightings(weight: np.ndarray, block: np.ndarray, n_blocks: int) -> np.ndarray:
    """`(1 + B, n)` the weights as they are, and without each block."""
    return weight * (block != np.arange(-1, n_blocks)[:, None])


def with_standard_error(values: np.ndarray) -> np.ndarray:
    """From a score under all `weightings` on the first axis, its value and its standard error."""
    n_blocks = len(values) - 1
    variance = (n_blocks - 1) * values[1:].var(axis=0) if n_blocks > 1 else np.nan * values[0]
    return np.stack([values[0], np.sqrt(variance)])
