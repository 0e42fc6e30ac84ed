"""Following a model along one parameter on every fold, and scoring what each fold held out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._datafits.base import Datafit
from jaxmtfl._models.following import Follower
from jaxmtfl._models.workspace import Workspace
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit
from jaxmtfl._tasks.container import Tasks, host_predictions, is_streamed
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.samples import Samples, flat
from jaxmtfl._tuning.scoring import held_out_losses
from jaxmtfl._tuning.standardizing import Scaled

_MAX_BYTES_AT_ONCE = 2**30  # of the folds' designs, each of which may be copied
_PATIENCE = 5  # values of λ, which is a factor of 3 or more on the default grid


class Score(NamedTuple):
    """How a fit did on the rows that its fold held out."""

    error: float
    status: int
    n_selected: int
    predicted: np.ndarray


@dataclass
class FoldPaths:
    """Some tasks with their folds."""

    tasks: Tasks
    folds: Sequence[Fold]
    loss: Datafit
    in_units: Callable[[Tasks], Scaled]  # what a fold's training tasks go through
    on_fit: Callable[[], Any]

    def scores(
        self, fit_at: Callable[[Scaled, int, Any], Fit], lams: np.ndarray, ends_early: bool
    ) -> list[list[Score]]:
        """For each λ, the folds' scores. If it `ends_early`, hopeless values are left out."""
        paths = [self._path(fold, fit_at, lams) for fold in self.folds]
        if not (ends_early and self._has_room):
            return list(map(list, zip(*map(list, paths), strict=True)))
        found = []
        for scores in zip(*paths, strict=True):
            found.append(list(scores))
            if is_past_the_best(np.array([[s.error for s in row] for row in found])):
                break
        return found

    @property
    def _has_room(self) -> bool:
        """Whether all folds can be under way at once."""
        n_bytes = 0 if is_streamed(self.tasks) else sum(g.X.nbytes for g in self.tasks._groups)
        return len(self.folds) * n_bytes <= _MAX_BYTES_AT_ONCE

    def _path(
        self, fold: Fold, fit_at: Callable[[Scaled, int, Any], Fit], lams: np.ndarray
    ) -> Iterator[Score]:
        samples = Samples.of(self.tasks)
        train = self.in_units(fold.training_tasks(self.tasks, samples))
        kept, weight = Workspace(train.tasks), samples.only(fold.held_out).totals()
        for fit in Follower(lambda *at: fit_at(train, *at), kept, lams, progress=False):
            predicted = flat(host_predictions(train.tasks, column_weights(fit), fit.intercept))
            total = held_out_losses(self.loss, predicted, samples, self.tasks, fold)
            error = np.mean(total[weight > 0] / weight[weight > 0])
            self.on_fit()
            yield Score(error, int(fit.status), len(fit.selected), predicted[fold.held_out])


def is_past_the_best(errors: np.ndarray) -> bool:
    """Whether the last few of `(lams, folds)` errors are all clearly above the least.

    The error can rise before the first true features enter, so the start gets twice the patience.
    """
    best = int(errors.mean(axis=1).argmin())
    patience = _PATIENCE if best >= _PATIENCE else 2 * _PATIENCE
    gaps = errors[-patience:] - errors[best]
    standard_error = gaps.std(axis=1, ddof=1) / np.sqrt(errors.shape[1])
    return best < len(errors) - patience and bool((gaps.mean(axis=1) > standard_error).all())
