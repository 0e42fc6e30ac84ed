"""Fitting one setting of a structure on the folds, and on all rows."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from tqdm import tqdm

from jaxmtfl._autofit.structures import Structure
from jaxmtfl._autofit.training import training_sets
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._models.workspace import workspace
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._tasks.container import Tasks, predictions
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.samples import Samples, flat
from jaxmtfl._tuning.scaling import Units, in_user_units
from jaxmtfl._tuning.scoring import summed_losses

_CLEARLY_WORSE = 1.05  # a trial this far behind its rival after two folds is given up
# A held-out error needs about three digits, so iterative fits of folds stop early.
_FOLD_LIMITS = {"tol": 3e-4, "max_steps": 1000}


class Setting(NamedTuple):
    """All that decides a fit."""

    structure: Structure
    units: Units
    position: Mapping[str, float]  # on the structure's axes
    pilot: "Trial | None" = None


class Trial(NamedTuple):
    """A setting, fitted on the folds."""

    setting: Setting
    fits: Sequence[Fit]
    errors: Sequence[float]  # over the first fold, the first two, and so on
    out_of_fold: np.ndarray

    @property
    def error(self) -> float:
        """The error over all the folds that were fitted."""
        return self.errors[-1] if self.errors else np.nan

    @property
    def n_failed(self) -> int:
        """The folds whose fit did not converge."""
        return sum(int(fit.status) >= FIRST_FAILURE for fit in self.fits)

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts trials from best to worst."""
        return self.n_failed > 0, self.error


@dataclass
class Validator:
    """Scores settings on one set of folds."""

    tasks: Tasks
    folds: Sequence[Fold]
    loss: Datafit
    options: Mapping[str, Any]
    bar: tqdm

    def __post_init__(self) -> None:
        self.samples = Samples.of(self.tasks)
        masks = [self.samples.weight > 0, *(fold.train for fold in self.folds)]
        self.whole, *self._trains = training_sets(
            self.tasks, masks, self.loss, self.options["fit_intercept"]
        )
        self._largest_lams: dict[tuple[str, Units], float] = {}
        self.held_out = self.samples.only(np.any([fold.held_out for fold in self.folds], axis=0))
        # What a unit of each task's loss adds to the error.
        self.worth = self.whole.measures.y_spread**-2

    def workspace(self) -> AbstractContextManager[Any]:
        """Lets the models keep their prepared folds too, if those are small."""
        return workspace() if self.whole.keeps_copy else nullcontext()

    def error(self, predicted: np.ndarray, rows: Samples) -> float:
        """The mean loss of these rows; the squared loss is divided by its task's variance."""
        total = summed_losses(self.loss, predicted, rows, self.tasks.dtype) @ self.worth
        return float(total / rows.weight.sum()) if np.isfinite(total) else np.inf

    def parameters(self, setting: Setting) -> dict[str, float]:
        """The model's arguments."""
        found = self.parameters(setting.pilot.setting) if setting.pilot else {}
        for name, axis in setting.structure.axes.items():
            found[name] = place = float(setting.position[name])
            if axis.unit != "linear":
                unit = found.get(axis.unit) or self._unit(axis.unit, setting.units)
                found[name] = 10**place * unit
        return found

    def trial(self, setting: Setting, near: Trial | None, rival: Trial | None = None) -> Trial:
        """Fit the folds in turn, from their fits in `near`, unless a `rival` is clearly better."""
        self.bar.update()
        options = {**self.options, **self.parameters(setting)}
        options |= {} if setting.structure.exact else _FOLD_LIMITS
        fits, errors, task = list[Fit](), list[float](), self.samples.task
        trial = Trial(setting, fits, errors, np.full(len(task), np.nan))
        for number, (fold, rows) in enumerate(zip(self.folds, self._trains, strict=True)):
            scaling, train = rows.in_units(setting.units)
            options |= {"pilot": setting.pilot.fits[number]} if setting.pilot else {}
            fit = setting.structure.fit(train, **options, warm_start=near and near.fits[number])
            predicted = flat(predictions(train, fit.weights, fit.intercept)).astype(float)
            predicted = predicted * scaling.y_scale[task] + scaling.y_centre[task]
            trial.out_of_fold[fold.held_out] = predicted[fold.held_out]
            fits.append(fit)
            so_far = self.samples.only(np.any([f.held_out for f in self.folds[: number + 1]], 0))
            errors.append(self.error(trial.out_of_fold, so_far))
            if rival is not None:
                behind = number >= 1 and trial.error > _CLEARLY_WORSE * rival.errors[number]
                if behind or trial.n_failed:
                    break
        return trial

    def refit(self, trial: Trial) -> Fit:
        """The trial's setting on all rows, in the user's units."""

        def fit(trial: Trial) -> Fit:
            options = {**self.options, **self.parameters(trial.setting)}
            options |= {"pilot": fit(trial.setting.pilot)} if trial.setting.pilot else {}
            _, tasks = self.whole.in_units(trial.setting.units)
            start = trial.fits[-1] if trial.fits else None
            return trial.setting.structure.fit(tasks, **options, warm_start=start)

        return in_user_units(fit(trial), self.whole.measures.scaling(trial.setting.units))

    def _unit(self, name: str, units: Units) -> float:
        if name == "pooled":
            return self._unit("l1", units) * self.tasks.n_tasks
        if name in ("l1", "l21"):
            if (name, units) not in self._largest_lams:
                tasks, penalty = self.whole.in_units(units)[1], cast(Any, name)
                largest = float(lambda_max(tasks, penalty=penalty, **self.options))
                self._largest_lams[name, units] = largest or 1.0
            return self._largest_lams[name, units]
        # The logistic loss has an eighth of the squared loss's curvature.
        row = (1 / 8 if self.loss.classifies else 1) / float(self.samples.weight.sum())
        return {"one": 1, "row": row, "prior": row * self.tasks.n_features}[name]
