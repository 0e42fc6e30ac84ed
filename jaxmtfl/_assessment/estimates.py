"""Every score of every model, with its standard error and its difference from the first model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmtfl._assessment.jackknife import weightings, with_standard_error
from jaxmtfl._assessment.scores import SCORES, Rows
from jaxmtfl._backend.dispatch import hosting
from jaxmtfl._data.container import Tasks
from jaxmtfl._objective.datafits.base import check_targets
from jaxmtfl._predictions.predict import datafit_named
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.scorer import Scorer


def estimate_scores(
    loss: str,
    tasks: Tasks,
    folds: Sequence[Fold],
    out_of_fold: Sequence[np.ndarray],
    blocks: np.ndarray,
) -> dict[str, np.ndarray]:
    """`Assessment._estimates`, from each model's flat predictions of the folds' held-out rows."""
    # Huber's δ is not known here, and its scores are those of squares.
    datafit = datafit_named("squared" if loss == "huber" else loss)
    check_targets(tasks, datafit)
    held_out = np.array([fold.held_out for fold in folds])
    scored, fold, block = held_out.any(axis=0), held_out.argmax(axis=0), np.zeros(held_out.shape[1])
    block[scored], n_blocks = blocks, blocks.max() + 1

    with hosting():
        scorer = Scorer.of(datafit, tasks)
        samples = scorer.samples
        null = np.sum([scorer.null_predictions(f.train) * f.held_out for f in folds], axis=0)
        entries = _entries_by_task(samples.task, scored, tasks.n_tasks)
        entries = [np.array(entries)] if datafit.couples_tasks else entries

        def rows_of(predicted: np.ndarray, own: np.ndarray) -> Rows:
            row = np.atleast_2d(own)[0]
            weight = weightings(samples.weight[row], block[row], n_blocks)
            base_rate = null[own] - samples.offset[own]
            return Rows(
                samples.y[own], predicted[own], base_rate, samples.event[row], fold[row], weight
            )

        found = {}
        for name, score in SCORES[loss].items():
            models = [*out_of_fold, null]
            values = np.stack([score.of(rows_of(p, own) for own in entries) for p in models], 1)
            values = values[..., [0] * (1 + tasks.n_tasks)] if datafit.couples_tasks else values
            found[name] = np.vstack([*map(with_standard_error, (values, values - values[:, :1]))])
    return found


def _entries_by_task(task: np.ndarray, scored: Any, n_tasks: int) -> list[np.ndarray]:
    entries = np.flatnonzero(scored)[np.argsort(task[scored], kind="stable")]
    return np.split(entries, np.cumsum(np.bincount(task[scored], minlength=n_tasks))[:-1])
