"""The loss of held-out predictions."""

from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._losses import Loss
from jaxmtfl._programs.arrays import driving
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.compiling import program
from jaxmtfl._tuning.samples import Samples


def summed_losses(loss: Loss, predicted: np.ndarray, samples: Samples, dtype: Any) -> np.ndarray:
    """`(m,)` each task's weighted sum of losses. Entries without weight may hold anything."""
    used = samples.weight > 0
    values = np.zeros(len(used))
    values[used] = entrywise(loss, "__call__", predicted[used], samples.y[used], dtype)
    return samples.totals(values)


def entrywise(loss: Loss, method: str, predicted: np.ndarray, y: np.ndarray, dtype: Any) -> Any:
    """A method of the loss on two vectors: in NumPy if it is ours, else compiled in `dtype`."""
    if loss.is_declared:
        with driving(True):
            return getattr(loss, method)(predicted, y)
    shape = (bucket(len(y), smallest=256, per_doubling=1),)
    inputs = [padded(values.astype(dtype), shape) for values in (predicted, y)]
    return np.asarray(_compiled(loss, inputs, method=method)).astype(float)[: len(y)]


def _apply(loss: Loss, inputs: list[Array], method: str) -> Array:
    return getattr(loss, method)(*inputs)


_compiled = program(_apply, static=("method",))
