"""Counting the pairs of rows that predictions put in the right order.

`weight` is `(k, n)`: k ways to weigh the n rows. A pair has the product of its rows' weights, and
equal predictions count a half. Each function gives `(2, k)` concordant and comparable pairs.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend.arrays import xp
from jaxmtfl._backend.loops import scan
from jaxmtfl._numerics import highest_precision

_PAIRS_AT_ONCE = 2**20


@highest_precision
def survival_pairs(time: Any, is_event: Any, risk: Any, weight: Any) -> Any:
    """An event is comparable with every later time, and with one censored at the same time."""
    size = max(min(_PAIRS_AT_ONCE // max(len(time), 1), len(time)), 1)
    rest = size - len(time) % size
    chunks = [xp.pad(values, (0, rest)).reshape(-1, size, 1) for values in (time, is_event, risk)]
    chunks.append(xp.pad(weight.T, ((0, rest), (0, 0))).reshape(-1, size, len(weight)))

    def add(totals: Array, chunk: Any) -> tuple[Array, None]:
        own_time, own_event, own_risk, own_weight = chunk
        counts = own_event & ((time[None] > own_time) | (time[None] == own_time) & ~is_event[None])
        score = xp.where(counts, (1 + xp.sign(own_risk - risk[None])) / 2, 0)
        sums = xp.stack([score, counts.astype(score.dtype)]) @ weight.T[None]
        return totals + (sums * own_weight[None]).sum(axis=1), None

    return scan(add, xp.zeros((2, len(weight)), time.dtype), chunks)[0]


def class_pairs(label: np.ndarray, predicted: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each 1 is comparable with each 0. A label between them is a share of both."""
    order = np.argsort(predicted)
    ties = np.unique(predicted[order], return_index=True)[1]
    ones, zeros = (np.add.reduceat((weight * own)[:, order], ties, 1) for own in (label, 1 - label))
    below = np.cumsum(zeros, axis=1) - zeros / 2
    return np.array([np.vecdot(ones, below), ones.sum(axis=1) * zeros.sum(axis=1)])
