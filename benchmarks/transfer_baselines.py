"""What a careful user would do with a few rows of a new task, without a learned prior.

Each baseline is a dict of variants, of which the benchmark takes the best by its test error.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import RidgeCV

import jaxmtfl as mtfl
from benchmarks.random_intercept import random_intercept

_SHARES = 0, 0.25, 0.5, 0.75  # α of the pretrained Lasso; 1 is the Lasso alone
_N_LAMS = 12


class Baselines:
    """For one case. Predictions are linear ones, of the rows `X`."""

    def __init__(self, case, fit):
        self.loss, self.function = case.loss, getattr(mtfl.losses, case.loss)
        rows = np.vstack(
            [task.X for task in (case.old if case.open_rows is None else case.old[:1])]
        )
        self.centre, self.spread = (
            rows.mean(axis=0),
            np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1),
        )
        self.mean = np.asarray(fit.weights, float).mean(axis=1)
        self.level = float(np.mean(np.asarray(fit.intercept)))
        self.pooled, self.mixed = self._pooled_lasso(case), None
        if case.open_rows is None and case.loss in ("squared", "logistic"):
            X, y, _ = zip(*case.old, strict=True)
            self.mixed = random_intercept(X, y, case.loss == "logistic")

    def predictions(self, train, X):
        alone = {"mean": self._penalised(train, X, 0, 0, None)}
        for units, scale in {
            "raw": np.sqrt(np.mean(self.spread**2)),
            "scaled": self.spread,
        }.items():
            for kind in "ridge", "lasso":
                alone[f"{kind}, {units}"] = self._penalised(train, X, 0, 1 / scale, kind)
        own_level = self._penalised(train, X, self.mean, 0, None)
        pretrained = {}
        for share in _SHARES:
            factor = np.where(self.pooled != 0, 1, share) / self.spread
            pretrained[share] = self._penalised(
                train, X, (1 - share) * self.pooled, factor, "lasso"
            )
        mixed = {"lme4": {"": self.mixed.predict(train.X, train.y, X)}} if self.mixed else {}
        return mixed | {
            "alone": {name: found[0] for name, found in alone.items()},
            "mean": {"old level": X @ self.mean + self.level, "own level": own_level[0]},
            "pooled": {"": self._penalised(train, X, self.pooled, 0, None)[0]},
            "pretrained": {"tuned": min(pretrained.values(), key=lambda found: found[1])[0]}
            | {share: found[0] for share, found in pretrained.items()},
        }

    def _pooled_lasso(self, case):
        """The weights of one Lasso on all old rows, with an intercept for each task."""
        known = [task.at(~np.isnan(task.y)) for task in case.old]
        offset = np.concatenate(
            [np.full(len(t.y), self._intercept(t, np.zeros(len(t.y)))) for t in known]
        )
        X = np.vstack([task.X - task.X.mean(axis=0) for task in known]) / self.spread
        y, event = (np.concatenate(own) for own in list(zip(*known, strict=True))[1:])
        groups = None
        if case.open_rows is not None:
            groups = np.concatenate([np.flatnonzero(~np.isnan(task.y)) for task in case.old])
        tasks = mtfl.make_tasks(X, y, offset=offset, event=event if self.loss == "cox" else None)
        tuned = mtfl.cross_validate(
            mtfl.lasso, tasks, groups=groups, loss=self.function, fit_intercept=True
        )
        return np.asarray(tuned.weights, float)[:, 0] / self.spread

    def _intercept(self, task, offset):
        """The best one. A task of one class, or without a count, gets half of one."""
        y = task.y
        if self.loss == "poisson":
            return np.log(max(y.sum(), 0.5) / np.exp(offset - offset.max()).sum()) - offset.max()
        if self.loss == "logistic":
            total = np.clip(y.sum(), 0.5, len(y) - 0.5)
            return brentq(
                lambda b: expit(offset + b).sum() - total, -99 - offset.max(), 99 - offset.min()
            )
        return np.mean(y - offset) if self.loss == "squared" else 0.0

    def _penalised(self, train, X, known, factor, kind):
        """Predictions and the held-out error, for weights `known` plus a tuned ridge or Lasso."""
        known = known + np.zeros(X.shape[1])
        offset, new_offset = ((rows - self.centre) @ known for rows in (train.X, X))
        plain = new_offset + self._intercept(train, offset), np.inf
        if kind is None or np.ptp(train.y) == 0 or not train.event.any():
            return plain
        Z, new_Z = ((rows - self.centre) * factor for rows in (train.X, X))
        if (
            kind == "ridge" and self.loss == "squared"
        ):  # whose leave-one-out error has a closed form
            model = RidgeCV(np.geomspace(1e-3, 1e7, 41)).fit(Z, train.y - offset)
            return model.predict(new_Z) + new_offset, -model.best_score_
        event = train.event if self.loss == "cox" else None
        tasks = mtfl.make_tasks(Z, train.y, offset=offset, event=event)
        options = {"loss": self.function, "fit_intercept": True}
        if kind == "ridge":
            grid, options = {"ridge": np.geomspace(1e3, 1e-2, _N_LAMS)}, options | {"lam": 0.0}
        else:
            largest = float(mtfl.lambda_max(tasks, **options))
            grid = {"lam": max(largest, 1e-9) * np.r_[10, np.geomspace(1, 0.01, _N_LAMS)]}
        tuned = mtfl.cross_validate(mtfl.lasso, tasks, grid, **options)
        return np.asarray(mtfl.predict(tuned, new_Z, new_offset))[:, 0], float(
            np.nanmin(tuned.error)
        )
