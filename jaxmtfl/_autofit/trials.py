"""Fitting one setting of a structure on the folds, and on all rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from tqdm import tqdm

from jaxmtfl._autofit.measures import Units
from jaxmtfl._autofit.structures import Structure, selects_features
from jaxmtfl._autofit.training_set import training_sets
from jaxmtfl._autofit.variances import task_variances
from jaxmtfl._backend.threads import in_shares
from jaxmtfl._datafits.base import Datafit
from jaxmtfl._models.any_path import WrapperState
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._models.path import PathState
from jaxmtfl._models.standardization import in_user_units
from jaxmtfl._results.covariates import column_weights
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._tasks.container import Tasks, host_predictions
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.held_out_loss import least_losses, summed_losses
from jaxmtfl._tuning.samples import Samples, flat

T = TypeVar("T")

_PASSES_A_FIT = 8  # over X, at the least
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
    def n_selected(self) -> float:
        """The mean number of features that the folds' fits use."""
        return float(np.mean([len(fit.selected) for fit in self.fits] or np.nan))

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
        self._paths: dict[int, tuple[str, Tasks, WrapperState]] = {}  # each fold's latest
        self.held_out = self.samples.only(np.any([fold.held_out for fold in self.folds], axis=0))
        # What a unit of each task's loss adds to the error.
        variances = self.whole.measures.y_spread**2
        if self.loss.is_quadratic:
            variances = task_variances(variances, self.samples.totals())
        self.worth = 1 / variances
        self._least = least_losses(self.loss, self.samples, self.tasks)

    def error(self, predicted: np.ndarray, rows: Samples) -> float:
        """The mean loss of these rows, above that of perfect predictions.

        The squared loss is divided by its task's variance.
        """
        total = summed_losses(self.loss, predicted, rows, self.tasks)
        total = (total - rows.totals(self._least)) @ self.worth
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

        def fitted(number: int) -> tuple[Fit, np.ndarray]:
            scaling, train = self._trains[number].in_units(setting.units)
            own = options | ({"pilot": setting.pilot.fits[number]} if setting.pilot else {})
            fit = self._fit(number, train, setting, own, near and near.fits[number])
            predicted = flat(host_predictions(train, column_weights(fit), fit.intercept)).astype(
                float
            )
            return fit, predicted * scaling.y_scale[task] + scaling.y_centre[task]

        for number, (fit, predicted) in enumerate(self._each_fold(fitted, setting.structure)):
            held_out = self.folds[number].held_out
            trial.out_of_fold[held_out] = predicted[held_out]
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
            tasks = self.whole.in_units(trial.setting.units)[1]
            start = trial.fits[-1] if trial.fits else None
            return trial.setting.structure.fit(tasks, **options, warm_start=start)

        return in_user_units(
            fit(trial), self.whole.measures.scaling(trial.setting.units), self.loss
        )

    def _each_fold(self, function: Callable[[int], T], structure: Structure) -> Iterator[T]:
        """Lazily. Dense structures spend their time in BLAS, so two folds can run side by side."""
        numbers = range(len(self.folds))
        if selects_features(structure.name) or not self.whole.keeps_copy:
            yield from map(function, numbers)
            return
        n_entries = _PASSES_A_FIT * sum(bucket.X.size for bucket in self.tasks._buckets)

        def of_share(some: range, share: slice) -> list[T]:
            return list(map(function, some[share]))

        for some in numbers[:2], numbers[2:]:  # a trial may be given up after the first two
            yield from chain(*in_shares(partial(of_share, some), len(some), n_entries))

    def _fit(
        self, fold: int, tasks: Tasks, setting: Setting, options: dict[str, Any], start: Any
    ) -> Fit:
        """One fold's fit. A structure with a λ is on a path for as long as it is being tuned."""
        structure, axis = setting.structure, setting.structure.axes.get("lam")
        model = partial(structure.fit, tasks, **options)
        if axis is None:
            return model(warm_start=start)
        name, last_tasks, state = self._paths.get(fold, (None, None, WrapperState(None)))
        if last_tasks is not tasks or name != structure.name:  # the prepared tasks may still serve
            state = WrapperState(start, PathState(state.inner.path))
        state, fit = state.call(model, 10 ** (axis.places - setting.position["lam"]))
        if self.whole.keeps_copy:
            self._paths[fold] = structure.name, tasks, state
        return fit

    def _unit(self, name: str, units: Units) -> float:
        if name == "pooled":
            return self._unit("l1", units) * self.tasks.n_tasks
        if name in ("l1", "l21"):
            if (name, units) not in self._largest_lams:
                tasks, penalty = self.whole.in_units(units)[1], cast(Any, name)
                largest = float(lambda_max(tasks, penalty=penalty, **self.options))
                self._largest_lams[name, units] = largest or 1.0
            return self._largest_lams[name, units]
        row = self._relative_curvature() / float(self.samples.weight.sum())
        return {"one": 1, "row": row, "prior": row * self.tasks.n_features}[name]

    def _relative_curvature(self) -> float:
        """That of the loss without features, over that of the squared loss."""
        if self.loss.is_built_in and self.loss.is_steep:  # a count's variance is its mean
            return float(np.average(self.samples.y, weights=self.samples.weight)) / 2 or 1
        return 1 / 8 if self.loss.classifies else 1
