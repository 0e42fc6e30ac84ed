"""The loss of held-out predictions."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxmtfl._backend.arrays import widened, xp
from jaxmtfl._backend.dispatch import using_numpy
from jaxmtfl._datafits.base import Datafit, Targets
from jaxmtfl._numerics import divide
from jaxmtfl._tasks.container import Tasks
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.samples import Samples, flat, unflat


class HeldOut(NamedTuple):
    """The rows by which a fold is judged."""

    terms: list[list[tuple[Targets, Array]]]  # for each bucket, with each task's share of the error
    saturated: Array  # the loss of perfect predictions

    @classmethod
    def of(cls, loss: Datafit, tasks: Tasks, least: Array, fold: Fold) -> "HeldOut":
        """A few survival times make poor risk sets alone, so they join the training rows'."""
        samples = Samples.of(tasks)
        rows = samples.only(fold.held_out)
        weight = tasks._packing.join([own.sum(axis=-1) for own in unflat(tasks, rows.weight)])
        share = divide(1, weight * (weight > 0).sum(dtype=weight.dtype))
        signed = [(fold.held_out, share)]
        if loss.takes_events:
            signed = [(fold.train | fold.held_out, share), (fold.train, -share)]
        terms = [
            zip(_targets(loss, samples.only(rows), tasks), tasks._packing.split(own), strict=True)
            for rows, own in signed
        ]
        saturated = (rows.weight * least) @ share[samples.task]
        return cls(list(map(list, zip(*terms, strict=True))), saturated)

    def error(self, loss: Datafit, predicted: list[Array]) -> Array:
        """The mean over the tasks of their mean loss above the saturated: half the deviance."""
        parts = (
            (share * _on_labelled(loss.value, own, targets)).sum()
            for own, terms in zip(predicted, self.terms, strict=True)
            for targets, share in terms
        )
        return sum(parts, -self.saturated)


def least_losses(loss: Datafit, samples: Samples, tasks: Tasks) -> Any:
    """Each sample's loss if it were predicted perfectly."""
    return widened(loss.least(_as_fitted(loss, samples, tasks)))


def summed_losses(loss: Datafit, predicted: Any, samples: Samples, tasks: Tasks) -> Any:
    """`(m,)` each task's weighted sum of losses. Entries without weight may hold anything."""
    return tasks._packing.join(_by_bucket(loss.value, loss, predicted, samples, tasks))


def loss_gradient(loss: Datafit, predicted: Any, samples: Samples, tasks: Tasks) -> Any:
    """The gradient of their sum in the predictions."""
    return flat(_by_bucket(loss.gradient, loss, predicted, samples, tasks))


def _by_bucket(
    function: Callable[..., Any], loss: Datafit, predicted: Any, samples: Samples, tasks: Tasks
) -> list[Any]:
    with using_numpy(predicted):
        pairs = zip(unflat(tasks, predicted), _targets(loss, samples, tasks), strict=True)
        return [_on_labelled(function, *pair) for pair in pairs]


def _on_labelled(function: Callable[..., Any], predicted: Array, targets: Targets) -> Any:
    return function(xp.where(targets.weight > 0, widened(predicted), 0), targets)


def _targets(loss: Datafit, samples: Samples, tasks: Tasks) -> list[Targets]:
    arrays = (
        unflat(tasks, a) for a in (_as_fitted(loss, samples, tasks), samples.weight, samples.event)
    )
    return [loss.targets(y, weight, None, event) for y, weight, event in zip(*arrays, strict=True)]


def _as_fitted(loss: Datafit, samples: Samples, tasks: Tasks) -> Any:
    return samples.y if loss.is_built_in else samples.y.astype(tasks.dtype)
