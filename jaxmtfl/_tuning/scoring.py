"""The loss of held-out predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmtfl._backend.arrays import using_numpy
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.samples import Samples, flat, unflat


def summed_losses(loss: Datafit, predicted: Any, samples: Samples, tasks: Tasks) -> np.ndarray:
    """`(m,)` each task's weighted sum of losses. Entries without weight may hold anything."""
    return tasks._packing.join(_by_group(loss.value, loss, predicted, samples, tasks))


def loss_gradient(loss: Datafit, predicted: Any, samples: Samples, tasks: Tasks) -> np.ndarray:
    """The gradient of their sum in the predictions."""
    return flat(_by_group(loss.gradient, loss, predicted, samples, tasks))


def held_out_losses(
    loss: Datafit, predicted: Any, samples: Samples, tasks: Tasks, fold: Fold
) -> np.ndarray:
    """`(m,)` what a fold's held-out rows add to the sums of its training rows.

    A few survival times make poor risk sets by themselves, so they join the training rows'.
    """
    if not loss.takes_events:
        return summed_losses(loss, predicted, samples.only(fold.held_out), tasks)
    masks = fold.train | fold.held_out, fold.train
    return np.subtract(*(summed_losses(loss, predicted, samples.only(m), tasks) for m in masks))


def _by_group(
    function: Callable[..., Any], loss: Datafit, predicted: Any, samples: Samples, tasks: Tasks
) -> list[Any]:
    y = samples.y if loss.is_built_in else samples.y.astype(tasks.dtype)  # as it was fitted
    arrays = np.where(samples.weight > 0, predicted, 0.0), y, samples.weight, samples.event
    with using_numpy():
        return [
            function(own, loss.targets(y, weight, None, event))
            for own, y, weight, event in zip(*(unflat(tasks, a) for a in arrays), strict=True)
        ]
