"""Finding a structure's parameters by a compass search on its validation error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxmtfl import losses
from jaxmtfl._autofit.structures import Structure
from jaxmtfl._results.fit import Fit
from jaxmtfl._results.status import FIRST_FAILURE
from jaxmtfl._tasks.container import Tasks, predictions
from jaxmtfl._tuning.folds import Fold
from jaxmtfl._tuning.samples import Samples, flat
from jaxmtfl._tuning.scaling import Measures, Units, measure, standardised
from jaxmtfl._tuning.scoring import summed_losses

# A structure is walked in each stride (a power of 10) only while its error is within this
# factor of the best structure's.
_STRIDES = ((0.5, 30), (0.25, 1.1))
_LEAST_GAIN = 1e-4  # relative; below it a plateau is not worth walking
_CLEARLY_WORSE = 1.05  # a trial this far behind its neighbour after two folds is given up
# A held-out error needs about three digits, so first-order fits of folds stop early.
_FOLD_LIMITS = {"tol": 1e-4, "max_steps": 1000}


class Trial(NamedTuple):
    """One setting of a structure, fitted on the folds."""

    structure: Structure
    exponents: Mapping[str, float]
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
    def agreement(self) -> float:
        """The share of one fold's nonzero weights that the next fold has too."""
        supports = np.array([np.asarray(fit.weights) != 0 for fit in self.fits])
        return (supports & np.roll(supports, 1, axis=0)).sum() / max(supports.sum(), 1)

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts trials from best to worst."""
        return self.n_failed > 0, self.error


@dataclass
class Tuner:
    """Scores structures on one set of folds."""

    tasks: Tasks
    folds: Sequence[Fold]
    whole: Measures  # of all rows; sets the units of the parameters and of the errors
    options: Mapping[str, Any]
    bar: tqdm

    def __post_init__(self) -> None:
        self.samples = Samples.of(self.tasks)
        self._trains = [fold.training_tasks(self.tasks, self.samples) for fold in self.folds]
        self._measures = [measure(train, self.options["fit_intercept"]) for train in self._trains]

    def parameters(self, structure: Structure, exponents: Mapping[str, float]) -> dict[str, float]:
        """The model's arguments at these exponents."""
        return {
            name: 10.0 ** exponents[name] * self._unit(axis.unit, structure.units)
            for name, axis in structure.axes.items()
        }

    def tune(self, structure: Structure, near: Trial | None, best_error: float) -> Trial:
        """Walk each axis while the error falls, from the structure's start or a trial `near`."""
        start = {name: axis.start for name, axis in structure.axes.items()}
        best = self._trial(structure, start if near is None else near.exponents, near)
        seen = {tuple(best.exponents.values())}
        for stride, within in _STRIDES:
            moved = structure.builds_on is None and best.error <= within * best_error
            while moved:  # ends, as no point of the bounded lattice is visited twice
                before = best
                for name in structure.axes:
                    for step in (-stride, stride):
                        best = self._walk(best, name, step, seen)
                moved = best is not before
        return best

    def _walk(self, best: Trial, name: str, step: float, seen: set[tuple[float, ...]]) -> Trial:
        axis = best.structure.axes[name]
        while axis.low <= best.exponents[name] + step <= axis.high:
            exponents = {**best.exponents, name: best.exponents[name] + step}
            if tuple(exponents.values()) in seen:
                break
            seen.add(tuple(exponents.values()))
            trial = self._trial(best.structure, exponents, best)
            gains = trial.rank < (best.n_failed > 0, best.error * (1 - _LEAST_GAIN))
            if len(trial.fits) < len(best.fits) or not gains:
                break
            best = trial
        return best

    def _trial(
        self, structure: Structure, exponents: Mapping[str, float], near: Trial | None
    ) -> Trial:
        """Fit the folds in turn, each from its fit in the trial `near`."""
        self.bar.update()
        options = {**self.options, **self.parameters(structure, exponents)}
        options |= {} if structure.exact else _FOLD_LIMITS
        rival = near if near is not None and near.structure is structure else None
        trial = Trial(structure, exponents, [], [], np.full(len(self.samples.y), np.nan))
        sums = np.zeros((2, len(self.whole.y_spread)))
        for number, (fold, measures) in enumerate(zip(self.folds, self._measures, strict=True)):
            scaling = measures.scaling(structure.units)
            train = standardised(self._trains[number], scaling)
            fit = structure.fit(train, **options, warm_start=near and near.fits[number])
            task, predicted = (
                self.samples.task,
                flat(predictions(train, fit.weights, fit.intercept)),
            )
            predicted = predicted * scaling.y_scale[task] + scaling.y_centre[task]
            trial.out_of_fold[fold.held_out] = predicted[fold.held_out]
            sums += self._held_out(fold, predicted)
            trial = trial._replace(
                fits=[*trial.fits, fit], errors=[*trial.errors, self._error(sums)]
            )
            if rival is not None:
                behind = number >= 1 and trial.error > _CLEARLY_WORSE * rival.errors[number]
                if behind or trial.n_failed:
                    break
        return trial

    def _held_out(self, fold: Fold, predicted: np.ndarray) -> np.ndarray:
        """`(2, m)` the summed squared errors over the variance of y, and their summed weights."""
        held_out = self.samples.only(fold.held_out)
        total = summed_losses(losses.squared, predicted, held_out, self.tasks.dtype)
        return np.stack([total / np.square(self.whole.y_spread), held_out.totals()])

    def _error(self, sums: np.ndarray) -> float:
        """The geometric mean over tasks, which one task astray in one fold cannot decide."""
        total, weight = sums[:, sums[1] > 0]
        logs = np.log(total / weight + np.finfo(self.whole.dtype).eps)
        return float(np.exp(np.average(logs, weights=weight)))

    def _unit(self, name: str, units: Units) -> float:
        n_tasks = len(self.whole.y_spread)
        if name in ("one", "per task"):
            return 1 if name == "one" else 1 / n_tasks
        gradient = self.whole.correlations(units) * (2 / n_tasks)
        return float(np.linalg.norm(gradient, np.inf if name == "l1" else 2, axis=0).max())
