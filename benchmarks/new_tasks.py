"""Real and simulated old tasks, each beside new ones with a few rows and many to test on.

Tasks with even numbers served to develop the prior. Those with odd numbers are reported.
"""

from typing import NamedTuple

import numpy as np

import jaxmtfl as mtfl
from benchmarks.splits import TRAIN_FRACTIONS
from reference import real_data

LOSSES = {"mhc": "logistic", "crc": "logistic", "beetle": "poisson", "ovarian": "cox"}
REAL = ["school", "parkinsons", "crime", "yeast", "hiv", "gdsc", "isolet", *LOSSES]
SIMULATED = [
    "alike",
    "unrelated",
    "opposite",
    "thousandfold",
    "mixed units",
    "heavy tails",
    "sizes",
]
SIZES = 5, 15, 50
OLD_FRACTIONS = TRAIN_FRACTIONS | {"beetle": 0.7, "ovarian": 0.7, "hiv": 0.6, "crime": 0.5}
_LEAST_TEST_ROWS, _MOST_AT_ONCE = 20, 8


class Task(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    event: np.ndarray

    def at(self, rows):
        return Task(*(own[rows] for own in self))


class Case(NamedTuple):
    """Old tasks and new ones. Of a shared design, the old tasks have only the `open_rows`."""

    loss: str
    old: list
    new: list
    open_rows: np.ndarray | None = None

    def draw(self, task, n_rows, rng):
        """Training and test rows. No test row of a shared design is among the old tasks' rows."""
        rows = rng.permutation(np.flatnonzero(~np.isnan(task.y)))
        train = rows[:n_rows] if self.open_rows is None else rows[self.open_rows[rows]][:n_rows]
        test = rows[n_rows:] if self.open_rows is None else rows[~self.open_rows[rows]]
        return train, test

    def old_tasks(self):
        return as_tasks(self.old, self.loss, self.open_rows is not None)


def as_tasks(tasks, loss, is_shared=False):
    X, y, event = map(list, zip(*tasks, strict=True))
    if is_shared:
        return mtfl.make_tasks(X[0], np.column_stack(y))
    return mtfl.make_tasks(X, y, event=event if loss == "cox" else None)


def cases(name, parity, most=3):
    """A fifth of the tasks at most are held out at once, in up to `most` turns."""
    rng = np.random.default_rng(parity)
    if name in SIMULATED:
        yield from (_simulated(name, rng) for _ in range(most))
        return
    tasks, is_shared = _read(name)
    loss, fraction = LOSSES.get(name, "squared"), OLD_FRACTIONS[name]
    units = real_data.hiv_patients() if name == "hiv" else np.arange(len(tasks[0].y))
    open_rows = (rng.permutation(units.max() + 1) < fraction * units.max())[units]
    masks = [open_rows if is_shared else _some(rng, len(task.y), fraction) for task in tasks]
    n_needed = SIZES[-1] + _LEAST_TEST_ROWS
    usable = [t for t in range(parity, len(tasks), 2) if _is_usable(tasks[t], n_needed, loss)]
    at_once = np.clip(len(tasks) // 5, 1, _MOST_AT_ONCE)
    usable = rng.permutation(usable)[: at_once * (most if at_once == 1 else 1)]
    for new in usable.reshape(-1, min(at_once, len(usable))):
        old = [task.at(masks[t]) for t, task in enumerate(tasks) if t not in new]
        yield Case(loss, old, [tasks[t] for t in new], open_rows if is_shared else None)


def _is_usable(task, n_rows, loss):
    """A species must have been seen at a quarter of the sites."""
    return len(task.y) >= n_rows - 15 * (loss in ("cox", "logistic")) and (
        loss != "poisson" or np.mean(task.y > 0) > 0.25
    )


def _some(rng, n_rows, fraction):
    return rng.permutation(n_rows) < max(fraction * n_rows, 2)


def _read(name):
    tasks = getattr(real_data, name)()
    is_shared = not isinstance(tasks.y, list)
    y = list(np.asarray(tasks.y, float).T) if is_shared else [np.asarray(y, float) for y in tasks.y]
    X = (
        [np.asarray(tasks.X, float)] * len(y)
        if is_shared
        else [np.asarray(X, float) for X in tasks.X]
    )
    event = map(np.ones_like, y) if tasks.event is None else map(np.asarray, tasks.event)
    return list(map(Task, X, y, event)), is_shared


def _simulated(name, rng, n_old=12, n_new=4, n_features=60):
    """Tasks that use ten features with similar weights, but for the twist that `name` says."""

    def weights(features):
        return np.isin(np.arange(n_features), features) * (
            common + 0.4 * rng.normal(size=n_features)
        )

    def task(n_rows, is_new):
        own = rng.choice(n_features, 10, False) if is_new and name == "unrelated" else range(10)
        X, noise = rng.normal(size=(n_rows, n_features)), rng.normal(size=n_rows)
        w = weights(own) * (
            rng.choice([-1, 1], n_features) if is_new and name == "unrelated" else 1
        )
        if name == "heavy tails":
            X, noise = np.exp(1.2 * X), 4 * rng.standard_t(3, n_rows)
        y = X @ w + 1.5 * noise + 5 + rng.normal()
        if name == "sizes":  # like the employees of each trade in towns of very unequal size
            size = np.exp(1.3 * rng.normal(size=n_rows))
            X, y = (
                size[:, None] * np.exp(0.5 * X + common),
                size * np.exp(0.1 * (y - 5) + rng.normal()),
            )
        unit = {"opposite": -1, "thousandfold": 1000}.get(name, 1) if is_new else 1
        return Task(
            X,
            y * unit * (10 ** rng.uniform(-2, 2) if name == "mixed units" else 1),
            np.ones(n_rows),
        )

    common = rng.normal(size=n_features)
    return Case(
        "squared", [task(80, False) for _ in range(n_old)], [task(450, True) for _ in range(n_new)]
    )
