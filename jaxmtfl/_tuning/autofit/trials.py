"""Fitting one setting of a structure on the folds, and on all rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
from tqdm import tqdm

from jaxmtfl._backend.threads import in_shares
from jaxmtfl._data.container import Tasks
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._models.model import BuiltIn
from jaxmtfl._models.standardization import in_user_units
from jaxmtfl._objective.datafits.base import Datafit
from jaxmtfl._results.failures import FIRST_FAILURE
from jaxmtfl._results.fit import Fit
from jaxmtfl._tuning.autofit.training_set import Units, training_sets
from jaxmtfl._tuning.fold_paths import FoldPath, can_keep_all
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.scorer import Scorer, mean_and_standard_error
from jaxmtfl._tuning.task_variances import task_variances

if TYPE_CHECKING:
    from jaxmtfl._tuning.autofit.structures import Structure

T = TypeVar("T")

_PASSES_A_FIT = 8  # over X, at the least
_CLEARLY_WORSE = 1.05  # a trial this far behind its rival after two folds is given up
# A held-out error needs about three digits, so iterative fits of folds stop early.
_FOLD_LIMITS = {"tol": 3e-4, "max_steps": 1000}


class Setting(NamedTuple):
    """All that decides a fit."""

    structure: "Structure"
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
        self.scorer = Scorer.of(self.loss, self.tasks)
        self.samples = self.scorer.samples
        masks = [self.samples.weight > 0, *(fold.train for fold in self.folds)]
        self._keeps_folds = can_keep_all(self.tasks, len(masks))
        self.whole, *self._trains = training_sets(
            self.tasks, masks, self.loss, self.options["fit_intercept"], self._keeps_folds
        )
        self._largest_lams: dict[tuple[str, Units], float] = {}
        self._latest: dict[int, tuple[str, Tasks, Any]] = {}  # each fold's last path
        self._so_far = np.logical_or.accumulate(
            [np.zeros_like(masks[0]), *(f.held_out for f in self.folds)]
        )
        self.held_out = self._so_far[-1]
        # What a unit of each task's loss adds to the error.
        variances = self.whole.measures.y_spread**2
        if self.loss.is_quadratic:
            variances = task_variances(variances, self.samples.totals())
        self.worth = 1 / variances

    def error(self, predicted: np.ndarray, rows: np.ndarray | None = None) -> float:
        """The mean loss of these rows, or of all held-out ones, above that of perfect predictions.

        The squared loss is divided by its task's variance.
        """
        rows = self.held_out if rows is None else rows
        error = self.scorer.losses(predicted, rows) @ self.worth / (self.samples.weight @ rows)
        return float(error) if np.isfinite(error) else np.inf

    def standard_error(self, predicted: np.ndarray, rival: np.ndarray | None = None) -> float:
        """That of the error over the folds, or of its difference from a rival's; 0 for one fold."""
        masks = [fold.held_out for fold in self.folds]
        errors = [
            self.error(predicted, r) - (0 if rival is None else self.error(rival, r)) for r in masks
        ]
        weights = np.array([self.samples.weight @ rows for rows in masks])
        return np.nan_to_num(mean_and_standard_error(np.array(errors), weights / weights.sum())[1])

    def null_error(self) -> float:
        """The error of each task's intercept alone."""
        predicted = (self.scorer.null_predictions(f.train) * f.held_out for f in self.folds)
        return self.error(np.sum(list(predicted), axis=0))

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
            fit, predicted = self._fit(number, train, setting, own, near and near.fits[number])
            return fit, predicted.astype(float) * scaling.y_scale[task] + scaling.y_centre[task]

        for number, (fit, predicted) in enumerate(self._each_fold(fitted, setting.structure)):
            held_out = self.folds[number].held_out
            trial.out_of_fold[held_out] = predicted[held_out]
            fits.append(fit)
            errors.append(self.error(trial.out_of_fold, self._so_far[number + 1]))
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

    def _each_fold(self, function: Callable[[int], T], structure: "Structure") -> Iterator[T]:
        """Lazily. Dense structures spend their time in BLAS, so two folds can run side by side."""
        numbers = range(len(self.folds))
        if structure.is_sparse or not self._keeps_folds:
            yield from map(function, numbers)
            return
        n_entries = _PASSES_A_FIT * sum(bucket.X.size for bucket in self.tasks._buckets)

        def of_share(some: range, share: slice) -> list[T]:
            return list(map(function, some[share]))

        for some in numbers[:2], numbers[2:]:  # a trial may be given up after the first two
            yield from chain(*in_shares(partial(of_share, some), len(some), n_entries))

    def _fit(
        self, fold: int, tasks: Tasks, setting: Setting, options: dict[str, Any], start: Any
    ) -> tuple[Fit, Any]:
        """One fold's fit and predictions. A structure stays on its path while it is being tuned."""
        structure, lam, lams = setting.structure, options.get("lam"), None
        name, last_tasks, earlier = self._latest.get(fold, (None, None, (None, None)))
        if name != structure.name or last_tasks is not tasks:  # the prepared tasks may still serve
            earlier = earlier[0], None
        if axis := structure.axes.get("lam"):
            lam = np.asarray(lam, tasks.dtype)
            lams = (lam * 10 ** (axis.places - setting.position["lam"])).astype(tasks.dtype)
        model = structure.model(tasks, **options, warm_start=start)
        path, state = FoldPath.init(model, tasks, lams, earlier)
        state, fit = path.step(state, lam)
        if self._keeps_folds and isinstance(model, BuiltIn):
            self._latest[fold] = structure.name, tasks, (path.path, state)
        return fit, path.predict(fit)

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
