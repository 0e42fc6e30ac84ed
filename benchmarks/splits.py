"""Training and test rows of the real data sets, and the score of predictions on them."""

from functools import partial
from typing import NamedTuple

import numpy as np

import jaxmtfl as mtfl
from reference import real_data

REGRESSION = {
    "isolet": 0.15,
    "school": 0.3,
    "parkinsons": 0.3,
    "corn": 0.75,
    "yeast": 0.5,
    "gdsc": 0.7,
    "wheat": 0.8,
    "hiv": 0.3,
}
SMALL_TASKS = {"crime": 0.2, "pbc": 0.25, "grav": 0.7}
CLASSIFICATION = {"crc": 0.7, "mhc": 0.3}
TRAIN_FRACTIONS = REGRESSION | CLASSIFICATION | SMALL_TASKS
RECOMMENDED = partial(mtfl.msmtfl_at, row_norm="l2", released_factor=0.65)  # for real data
tuned = partial(mtfl.cross_validate, standardize=True, fit_intercept=True)
_LEAST_ROWS = 2  # of a task, for training


class Split(NamedTuple):
    """Lists with one array a task. The tasks on a shared design hold the same X."""

    X: list
    y: list
    X_test: list
    y_test: list
    is_shared: bool
    is_logistic: bool = False
    groups: np.ndarray | None = None  # of the training rows of a shared design

    def tasks(self):
        if self.is_shared:
            return mtfl.make_tasks(self.X[0], np.column_stack(self.y))
        return mtfl.make_tasks(self.X, self.y)

    def test_error(self, predicted):
        """The log loss, or the MSE over the variance: by output on a shared design, else pooled."""
        if self.is_shared and not self.is_logistic:
            pairs = zip(predicted, self.y_test, strict=True)
            return np.mean([np.nanmean((p - y) ** 2) / np.nanvar(y) for p, y in pairs])
        p, y = np.concatenate(predicted), np.concatenate(self.y_test)
        return np.mean(row_losses(p, y, self.is_logistic)) / (1 if self.is_logistic else y.var())


def row_losses(predicted, y, is_logistic):
    return np.logaddexp(0, predicted) - y * predicted if is_logistic else (predicted - y) ** 2


def split(name, seed):
    """Random rows of each task. Classes keep their shares, and hiv's patients are kept apart."""
    tasks, rng = getattr(real_data, name)(), np.random.default_rng(seed)
    fraction, is_logistic = TRAIN_FRACTIONS[name], name in CLASSIFICATION
    is_shared, groups = not isinstance(tasks.y, list), None
    if is_shared:
        X, y = [np.asarray(tasks.X)], list(np.asarray(tasks.y).T)
        units = real_data.hiv_patients() if name == "hiv" else np.arange(len(X[0]))
        order = rng.permutation(units.max() + 1)[units]
        masks = [order < np.sort(order)[round(fraction * len(order))]]
        groups = units[masks[0]] if name == "hiv" else None
    else:
        X, y = (list(map(np.asarray, arrays)) for arrays in (tasks.X, tasks.y))
        masks = [_draw(rng, labels * is_logistic, fraction) for labels in y]

    def part(masks):
        copies = len(y) if is_shared else 1
        designs = [design[rows] for design, rows in zip(X, masks, strict=True)] * copies
        return designs, [labels[rows] for labels, rows in zip(y, masks * copies, strict=True)]

    return Split(*part(masks), *part([~rows for rows in masks]), is_shared, is_logistic, groups)


def _draw(rng, strata, fraction):
    mask = np.zeros(len(strata), bool)
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        count = min(max(round(fraction * len(rows)), _LEAST_ROWS), len(rows))
        mask[rng.choice(rows, count, replace=False)] = True
    return mask
