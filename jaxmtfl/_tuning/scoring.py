"""The loss of held-out predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl import losses
from jaxmtfl._arguments import as_pytree
from jaxmtfl._programs.buckets import bucket, padded
from jaxmtfl._programs.compiling import program
from jaxmtfl._tuning.samples import Samples

Loss = Callable[[Array, Array], Array]


def summed_losses(loss: Loss, predicted: np.ndarray, samples: Samples, dtype: Any) -> np.ndarray:
    """`(m,)` each task's weighted sum of losses. Entries without weight may hold anything."""
    used = samples.weight > 0
    values = np.zeros(len(used))
    values[used] = _evaluate(loss, predicted[used], samples.y[used], dtype)
    return samples.totals(values)


def _evaluate(loss: Loss, predicted: np.ndarray, y: np.ndarray, dtype: Any) -> np.ndarray:
    if loss is losses.squared:
        return np.square(predicted - y)
    if loss is losses.logistic:
        return np.logaddexp(0, predicted) - y * predicted
    shape = (bucket(len(y), smallest=256, per_doubling=1),)
    arguments = (padded(values.astype(dtype), shape) for values in (predicted, y))
    return np.asarray(_call(as_pytree("loss", loss), *arguments))[: len(y)]


@program
def _call(loss: Loss, predicted: Array, y: Array) -> Array:
    return loss(predicted, y)
