"""Whether a loss suits some tasks."""

from typing import Any

import numpy as np

from jaxmtfl._backend.dispatch import is_traced, using_numpy
from jaxmtfl._data.checks import reject
from jaxmtfl._data.container import Tasks, has_events, require_rows
from jaxmtfl._data.make_tasks import task_labels
from jaxmtfl._objective.datafits.base import Datafit


def check_layout(tasks: Tasks, datafit: Datafit) -> None:
    """Raise unless the loss takes tasks of this kind."""
    if not datafit.is_quadratic:
        require_rows(tasks, "Any loss but the squared one")
    if datafit.takes_events and not has_events(tasks):
        raise ValueError(
            "losses.cox needs to know the events. Call make_tasks(X, time, event=...)."
        )
    if has_events(tasks) and not datafit.takes_events:
        raise ValueError(
            "These tasks hold survival times, which only losses.cox can read. Give a model, "
            "cross_validate or autofit loss=losses.cox."
        )
    if datafit.couples_tasks and (tasks._packing.layout != "shared" or tasks.n_tasks < 2):
        raise ValueError(
            "losses.multinomial takes one X, and a one-hot y with a column for each of two or "
            "more classes. For tasks with rows of their own, call losses.logistic."
        )


def check_targets(tasks: Tasks, datafit: Datafit) -> None:
    """That, and their values. Traced ones are judged by `prepare` instead."""
    check_layout(tasks, datafit)
    for bucket, members in zip(tasks._buckets, tasks._packing.members, strict=True):
        if datafit.valid_targets and not is_traced(bucket.y):
            weight = np.ones(bucket.y.shape) if is_traced(bucket.weight) else bucket.weight
            y, weight = (np.asarray(v).reshape(len(members), -1) for v in (bucket.y, weight))
            with using_numpy():
                bad: Any = datafit.rejects(y, weight)  # type: ignore[arg-type]
            reject("y", y, bad, datafit.valid_targets, task_labels(members, tasks._names))
