"""The residuals of the rows that the folds held out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._backend.arrays import constant, widened, xp
from jaxmtfl._backend.dispatch import is_traced, to_host, using_numpy
from jaxmtfl._data.container import Tasks, require_rows, require_tasks
from jaxmtfl._data.name_match import places_of
from jaxmtfl._data.name_order import names_of
from jaxmtfl._data.samples import Samples, from_like_y, task_sums
from jaxmtfl._numerics import divide
from jaxmtfl._results.fit import HeldOut

_OTHER_TASKS = "Give the tasks that it was fitted on, with their tasks and rows in the same order."


class Residuals(NamedTuple):
    """One entry for each of `Samples`. Rows that were not held out have the weight 0."""

    size: Any  # the absolute value
    weight: Any
    target: Any
    task: Any
    cluster: Any  # rows of one task and group have the same
    mean: Any  # (m,) each task's weighted mean size

    @classmethod
    def of(cls, tasks: Tasks, predicted: Any, clusters: Any = None) -> "Residuals":
        """From flat predictions, which are NaN for the other rows."""
        samples = Samples.of(tasks)
        cluster = np.arange(len(samples.task)) if clusters is None else clusters
        with using_numpy(samples, predicted):
            y, weight, predicted = (
                widened(own.astype(tasks.dtype)) for own in (samples.y, samples.weight, predicted)
            )
            weight = xp.where(xp.isnan(predicted), 0, weight)
            size = xp.abs(y - xp.where(weight > 0, predicted, y))
            sums = (task_sums(tasks, own) for own in (weight * size, weight))
            return cls(size, weight, y, samples.task, cluster, divide(*sums))

    @classmethod
    def of_result(cls, result: Any, tasks: Tasks) -> "Residuals":
        """Those of a tuned fit, once it is clear that these are its tasks."""
        predicted, held_out = flat_out_of_fold(result, tasks), to_host(result._held_out)
        found = cls.of(tasks, predicted, held_out and held_out.clusters)
        if is_traced((found, held_out)):
            return found
        if not found.weight.any():
            raise ValueError("No row could be held out, so the noise is unknown. Give more rows.")
        if held_out and not np.allclose(found.mean, held_out.mean_residual, 1e-3, 0):
            raise ValueError(f"The held-out predictions are for other rows. {_OTHER_TASKS}")
        return found


def held_out_record(tasks: Tasks, predicted: Any) -> HeldOut:
    """What a tuned fit keeps of its flat held-out predictions."""
    return HeldOut(Residuals.of(*constant((tasks, predicted))).mean.astype(tasks.dtype))


def with_clusters(record: HeldOut, tasks: Tasks, groups: np.ndarray | None) -> HeldOut:
    """That record, for folds that kept these groups together."""
    if groups is None:
        return record
    pairs = groups * tasks.n_tasks + Samples.of_shape(tasks).task
    return replace(record, clusters=np.unique(pairs, return_inverse=True)[1].astype(np.int32))


def flat_out_of_fold(result: Any, tasks: Tasks, values: Any = None) -> Any:
    """A result's `out_of_fold`, or the `values` of one of its models, in the order of `Samples`."""
    require_tasks(tasks)
    require_rows(tasks, "This call")
    values = getattr(result, "out_of_fold", None) if values is None else values
    if values is None:
        raise ValueError(
            f"This {type(result).__name__} has no held-out predictions. Give the whole result of "
            "cross_validate or autofit."
        )
    fitted, given = names_of(result).tasks, tasks.task_names
    predicted = from_like_y(tasks, values)
    if predicted is None or (
        fitted and given and places_of(given, fitted) != [*range(len(fitted))]
    ):
        raise ValueError(f"The held-out predictions are for other tasks. {_OTHER_TASKS}")
    return predicted
