"""The scores of held-out predictions, by task and over all tasks.

A task's score is a ratio N_t / D_t of sums over its rows. That of all tasks is `Σ a_t N_t / Σ a_t
D_t`, where a_t is 1 unless the score says otherwise. Each is worked out for several weightings of
the rows at once, which the jackknife needs.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._assessment.concordance import class_pairs, survival_pairs
from jaxmtfl._objective.datafits.entrywise import Logistic, Poisson
from jaxmtfl._objective.datafits.multinomial import Multinomial
from jaxmtfl._tuning.task_variances import task_variances

_FAINT = 0.2  # folds' base rates that vary by this share of the predictions' spread bias an AUC


class Rows(NamedTuple):
    """One task's held-out rows. For the multinomial loss, the first three are `(classes, n)`."""

    y: Any
    predicted: Any  # the linear predictor
    base_rate: Any  # the intercept of each row's fold, without features
    event: Any
    fold: Any
    weight: Any  # (k, n); the first weighting is the user's


class Score(NamedTuple):
    """How to measure predictions."""

    label: str  # in a plot
    ratio: Callable[[Rows], Any]  # `(2, k)` N and D
    worth: Callable[[np.ndarray, np.ndarray], Any] = lambda total, _: np.ones_like(total)
    power: float = 1

    def of(self, tasks: Iterable[Rows]) -> np.ndarray:
        """`(k, 1 + m)` over all tasks, and for each; NaN where it is not defined."""
        sums = [(*self.ratio(rows), rows.weight.sum(axis=1)) for rows in tasks]
        above, below, n_rows = np.moveaxis(np.array(sums), 0, -1)
        worth = self.worth(below[0], n_rows[0])
        above, below = (np.column_stack([own @ worth, own]) for own in (above, below))
        return np.where(below > 0, above / below, np.nan) ** self.power


def _mean_of(terms: Callable[[Any, Any], Any]) -> Callable[[Rows], Any]:
    return lambda rows: (rows.weight @ terms(rows.predicted, rows.y), rows.weight.sum(axis=1))


def _r2(rows: Rows) -> Any:
    """`1 - Σ (y - p)² / Σ (y - ȳ)²`."""
    y, weight = rows.y - rows.y[:1], rows.weight
    total = weight @ y**2 - np.nan_to_num((weight @ y) ** 2 / weight.sum(axis=1))
    return total - weight @ (rows.y - rows.predicted) ** 2, total


def _per_variance(total: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    """So units do not matter, and a small task whose targets happen to agree does not rule."""
    worth, varies = np.zeros_like(total), total > 0
    worth[varies] = 1 / task_variances(total[varies] / n_rows[varies], n_rows[varies])
    return worth


def _deviance_explained(rows: Rows) -> Any:
    """`1 - D(p) / D(log ȳ)`, for Poisson's deviance D."""
    loss, weight = Poisson(), rows.weight
    least, n_counted = weight @ loss.least(rows.y), weight @ rows.y
    total = np.nan_to_num(loss.least(n_counted / weight.sum(axis=1))) * weight.sum(axis=1) - least
    total = np.where(total > 1e-12 * np.abs(least), total, 0)  # equal counts leave only rounding
    return total - (weight @ loss(rows.predicted, rows.y) - least), total


def _auc(rows: Rows) -> Any:
    """The share of the pairs of a 1 and a 0 in which the 1 has the higher prediction.

    A fold that holds out more 1s trains on fewer, and so predicts lower. Where the features add
    little to that, pairs across folds would pull the share far below a half (Parker, Günter and
    Bedo, 2007). Only those within a fold count then.
    """
    is_faint = len(rows.y) and rows.base_rate.std() > _FAINT * rows.predicted.std()
    return _within(rows.fold * is_faint, class_pairs, rows.y, rows.predicted, rows.weight)


def _concordance(rows: Rows) -> Any:
    """Harrell's C. A Cox fit has no intercept, so only the rows of one fold can be compared."""
    return _within(rows.fold, survival_pairs, rows.y, rows.event > 0, rows.predicted, rows.weight)


def _within(strata: np.ndarray, pairs: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    counts = (pairs(*(a[..., strata == one] for a in arrays)) for one in np.unique(strata))
    return sum(counts, np.zeros((2, len(arrays[-1]))))


def _by_rows(n_pairs: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    return np.where(n_pairs > 0, n_rows / n_pairs, 0)


_OF_NUMBERS = {
    "r2": Score("R²", _r2, _per_variance),
    "rmse": Score("root mean squared error", _mean_of(lambda p, y: (p - y) ** 2), power=0.5),
}
SCORES: dict[str, dict[str, Score]] = {
    "squared": _OF_NUMBERS,
    "huber": _OF_NUMBERS,
    "logistic": {
        "auc": Score("AUC", _auc, _by_rows),
        "log_loss": Score("log loss", _mean_of(Logistic())),
        "brier": Score("Brier score", _mean_of(lambda p, y: (Logistic().inverse_link(p) - y) ** 2)),
    },
    "multinomial": {
        "accuracy": Score("accuracy", _mean_of(lambda p, y: p.argmax(0) == y.argmax(0))),
        "log_loss": Score("log loss", _mean_of(lambda p, y: Multinomial()(p, y).sum(axis=0))),
    },
    "poisson": {"deviance_explained": Score("deviance explained", _deviance_explained)},
    "cox": {"concordance": Score("concordance", _concordance)},
}
"""By the name of the loss. The first score of each is the main one."""
