"""Fitting a user's model on each outer fold, with the labels of all other rows hidden."""

import inspect
from collections.abc import Callable, Generator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack, get_origin

import numpy as np

from jaxmtfl._arguments import unbind
from jaxmtfl._backend.workers import Job
from jaxmtfl._data.container import Tasks, has_events, with_row_indexes
from jaxmtfl._data.name_match import places_of
from jaxmtfl._data.name_order import names_of
from jaxmtfl._data.samples import Samples, flat, with_samples
from jaxmtfl._predictions.predict import NewRows, loss_of, require_fit
from jaxmtfl._results.failures import Status, counting_failures
from jaxmtfl._tuning.folds import Fold


class OuterFit(NamedTuple):
    """What is kept of one fit."""

    status: int
    predicted: Any = None  # for every entry of `Samples`
    is_selected: Any = None  # (d,)
    loss: str = ""
    message: str = ""  # of the error that it raised


def with_offered(model: Callable[..., Any], offered: Mapping[str, Any]) -> Callable[..., Any]:
    """The model with those keywords bound that it takes, and that it has not bound itself."""
    inner, bound = unbind(model)
    try:
        parameters = inspect.signature(inner).parameters
    except (TypeError, ValueError):
        return model
    # Our models list all their keywords, though they gather them as `**options` or `**refused`.
    is_open = any(
        p.kind is p.VAR_KEYWORD and p.name != "refused" and get_origin(p.annotation) is not Unpack
        for p in parameters.values()
    )
    taken = [k for k, v in offered.items() if v is not None and (is_open or k in parameters)]
    return partial(model, **{name: offered[name] for name in taken if name not in bound})


def hidden(tasks: Tasks, samples: Samples, train: np.ndarray) -> Tasks:
    """The same rows, with nothing of the outcome outside `train`. Weights may tell of it too."""
    kept = {"y": np.where(train, samples.y, np.nan), "weight": samples.weight * train}
    kept |= {"event": samples.event * train} if has_events(tasks) else {}
    return with_row_indexes(with_samples(tasks, **kept), tasks._row_indexes)


def outer_fits(
    models: Sequence[Callable[..., Any]],
    tasks: Tasks,
    samples: Samples,
    folds: Sequence[Fold],
    n_jobs: int,
) -> Generator[OuterFit, None, None]:
    """Those of the first model for each fold, then those of the second, and so on."""
    import joblib  # slow to import

    calls = [partial(_attempt, model) for model in models]
    jobs = (Job(call, (hidden(tasks, samples, fold.train),)) for call in calls for fold in folds)
    return joblib.Parallel(n_jobs, return_as="generator")(map(joblib.delayed(Job.run), jobs))


def outer_fit(model: Callable[..., Any], tasks: Tasks) -> OuterFit:
    """One fit, and its predictions of all rows."""
    with counting_failures():
        fit = require_fit(model(tasks))
    rows = NewRows.of(fit, tasks, name="tasks")
    is_selected = np.asarray(rows.weights)[: tasks.n_features].any(axis=1)
    if hasattr(fit, "select"):  # whose weights are posterior means, of which none is 0
        fitted, given = names_of(fit).features, tasks.feature_names
        places = np.array(
            (fitted and given and places_of(fitted, given)) or range(len(fit.weights))
        )
        is_selected = np.isin(np.arange(tasks.n_features), places[fit.select()])
    predicted = flat(map(np.asarray, rows.linear()))
    return OuterFit(
        int(getattr(fit, "status", Status.SOLVED)), predicted, is_selected, loss_of(fit)
    )


def _attempt(model: Callable[..., Any], tasks: Tasks) -> OuterFit:
    try:
        return outer_fit(model, tasks)
    except Exception as error:
        return OuterFit(Status.RAISED, message=f"{type(error).__name__}: {error}")
