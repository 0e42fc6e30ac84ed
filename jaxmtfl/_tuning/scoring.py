"""The loss of held-out predictions."""

from typing import Any

import numpy as np

from jaxmtfl._backend.arrays import using_numpy
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._tuning.samples import Samples


def summed_losses(loss: Datafit, predicted: Any, samples: Samples, dtype: Any) -> np.ndarray:
    """`(m,)` each task's weighted sum of losses. Entries without weight may hold anything."""
    used = samples.weight > 0
    values = np.zeros(len(used))
    with using_numpy():
        values[used] = loss(predicted[used], for_loss(loss, samples.y[used], dtype))
    return samples.totals(values)


def for_loss(loss: Datafit, y: np.ndarray, dtype: Any) -> Any:
    """Targets as a loss takes them: a user's function is run in the dtype of the tasks."""
    return y if loss.is_built_in else y.astype(dtype)
