"""Tuning the structures in turn, each from what the ones before it found.

A structure is tuned by a compass search: it walks along one parameter at a time while the
validation error falls, first in coarse strides and then in fine ones.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmtfl._tuning.autofit.impute_targets import has_gaps
from jaxmtfl._tuning.autofit.pruning import Evidence, by_noise, is_coded, other_features
from jaxmtfl._tuning.autofit.selection_rule import best_of, best_trial, choose, staged_or
from jaxmtfl._tuning.autofit.structures import (
    Structure,
    structures_for,
    with_labels_filled,
    with_released_factor,
    with_stages,
)
from jaxmtfl._tuning.autofit.training_set import Units
from jaxmtfl._tuning.autofit.trials import Setting, Trial, Validator

_AGAINST_CODES = 0.02  # the gain for which codes such as 0/1 are standardised
_RELEASED_FACTORS = 0.5, 0.75  # the sparser first
_CLEARLY_BETTER = 1.05  # the ridge's error in one of the features' units over that in the other
_FINE_WITHIN = 1.04  # only a structure within this factor of the best error takes fine strides
_ANOTHER_SWEEP = 0.01  # the relative gain after which the axes are walked again
_LEAST_GAIN = 1.5e-3  # relative; below it a plateau is not worth walking


def search_models(validator: Validator, sparse: bool) -> list[Trial]:
    """The best trial of each structure in each of the units tried, the chosen one first."""
    search = _ModelSearch(validator, is_coded(validator), sparse)
    for structure in structures_for(validator.tasks, validator.loss, validator.options, sparse):
        if structure.is_promising(Evidence(validator, search.trials, search.eligible)):
            search.enter(structure)
        if not validator.folds and search.eligible:
            return search.eligible
    search.relax_stages()
    if sparse:
        search.add_stages()
    if validator.loss.is_quadratic and has_gaps(validator.tasks):
        search.fill_labels()
    trials = [trial for trial in search.eligible if np.isfinite(trial.error)] or search.eligible
    chosen = choose(validator, trials)
    return sorted(trials, key=lambda trial: (trial is not chosen, trial.rank))


@dataclass
class _ModelSearch:
    validator: Validator
    is_coded: bool
    sparse: bool
    trials: list[Trial] = field(default_factory=list)
    _ridge_errors: dict[str, float] = field(default_factory=dict)  # by the features' units

    @property
    def eligible(self) -> list[Trial]:
        """The trials that may be chosen."""
        return [t for t in self.trials if t.setting.structure.is_sparse or not self.sparse]

    def enter(self, structure: Structure) -> None:
        """Tune a structure. One that others follow, or that takes the lead, tries other units."""
        guide = best_of(self.trials, structure.builds_on or structure.follows)
        start = _start(structure, guide, self._settled_features() or self._usual_features)
        if structure.builds_on:
            self._tune(start._replace(pilot=guide), guide)
            return
        near, reach = None, None
        if guide is not None:
            near = guide if guide.setting.units == start.units and structure.takes_start else None
            reach = structure.reach_of_guide and structure.reach_of_guide * guide.error
        trial = self._tune(start, near, reach)
        leads = trial is best_trial(self.eligible or self.trials) and not self.is_coded
        if self.validator.folds and (structure.follows is None or leads):
            units = None if self._settled_features() else other_features(self.validator, trial)
            trial = self._vary(trial, units, _AGAINST_CODES * self.is_coded)
            self._vary(trial, by_noise(self.validator, trial))

    def relax_stages(self) -> None:
        """Try `multistage` with a released factor, unless the signal is clear enough to refine."""
        guide, factor = best_of(self.trials, "multistage"), _RELEASED_FACTORS[0]
        if guide is not None and best_trial(self.eligible).setting.pilot is None:
            structure, units, position, _ = guide.setting
            structure = with_released_factor(structure, factor)
            self._tune(Setting(structure, units, {**position, "released_factor": factor}), guide)

    def add_stages(self) -> None:
        """If the best structure is convex, look for about its error with fewer features."""
        best = best_trial(self.eligible)
        convex, units, position, _ = best.setting
        for factor in _RELEASED_FACTORS if convex.staged else ():
            structure = with_stages(convex, position, factor)
            start = {name: axis.start for name, axis in structure.axes.items()}
            if staged_or(best, [self._tune(Setting(structure, units, start), best)]) is not best:
                return

    def fill_labels(self) -> None:
        """Let the best trial infer the missing labels."""
        plain = [trial for trial in self.eligible if trial.setting.pilot is None]
        pilot = staged_or(best_trial(plain), plain)
        structure = with_labels_filled(pilot.setting.structure)
        self._tune(Setting(structure, pilot.setting.units, {}, pilot), pilot)

    @property
    def _usual_features(self) -> str:
        return "shared" if self.is_coded else "damped"

    def _settled_features(self) -> str | None:
        """The features' units, if the ridge did far better in them than in the others."""
        errors = self._ridge_errors
        is_clear = len(errors) > 1 and max(errors.values()) > _CLEARLY_BETTER * min(errors.values())
        return min(errors, key=errors.__getitem__) if is_clear else None

    def _vary(self, trial: Trial, units: Units | None, least_gain: float = 0) -> Trial:
        if units is None:
            return trial
        # The best λ moves with the units, so they are judged after its search, if that is cheap.
        reach = None if trial.setting.structure.measures_noise and not least_gain else trial.error
        other = self._tune(trial.setting._replace(units=units), None, reach)
        if least_gain and other.error > (1 - least_gain) * trial.error:
            self.trials.pop()
            return trial
        return best_trial([trial, other])

    def _tune(self, start: Setting, near: Trial | None, reach: float | None = None) -> Trial:
        self.validator.bar.set_postfix_str(start.structure.name, refresh=False)
        best_error = best_trial(self.eligible).error if self.eligible else np.inf
        reach = start.structure.reach * best_error if reach is None else reach
        self.trials.append(tune(self.validator, start, near, best_error, reach))
        if start.structure.is_baseline:
            self._ridge_errors[start.units.features] = self.trials[-1].error
        return self.trials[-1]


def _start(structure: Structure, guide: Trial | None, features: Any) -> Setting:
    """Where a structure's search begins: in its guide's units and at its λ, if it has one."""
    position = {name: axis.start for name, axis in structure.axes.items()}
    if guide is None:
        return Setting(structure, Units(features, structure.targets), position)
    for name in position.keys() & guide.setting.position.keys() - {"ridge"}:
        axis = structure.axes[name]
        highest = axis.start if name == "lam" else axis.high  # near λ_max the error is flat
        position[name] = min(max(guide.setting.position[name], axis.low), highest)
    noise = None if structure.targets == "together" else guide.setting.units.noise
    return Setting(
        structure, Units(guide.setting.units.features, structure.targets, noise), position
    )


def tune(
    validator: Validator, start: Setting, near: Trial | None, best_error: float, reach: float
) -> Trial:
    """Walk each axis while the error falls, unless it is above `reach` at the start.

    The first fits start from those of `near`.
    """
    best = validator.trial(start, near)
    seen = {tuple(start.position.values())}

    def sweep(best: Trial, is_fine: bool) -> Trial:
        for name, axis in start.structure.axes.items():
            for sign in (-1, 1):
                best = _walk(validator, best, name, sign * axis.strides[is_fine], seen)
        return best

    while best.error <= reach:  # ends, as no point of the bounded lattice is visited twice
        before, best = best, sweep(best, is_fine=False)
        if not best.rank < (before.n_failed > 0, before.error * (1 - _ANOTHER_SWEEP)):
            break
    if best.error > reach:
        return best
    return sweep(best, is_fine=True) if best.error <= _FINE_WITHIN * best_error else best


def _walk(
    validator: Validator, best: Trial, name: str, step: float, seen: set[tuple[float, ...]]
) -> Trial:
    axis = best.setting.structure.axes[name]
    while axis.low <= (place := best.setting.position[name] + step) <= axis.high:
        position = {**best.setting.position, name: place}
        if tuple(position.values()) in seen:
            break
        seen.add(tuple(position.values()))
        trial = validator.trial(best.setting._replace(position=position), best, rival=best)
        gains = trial.rank < (best.n_failed > 0, best.error * (1 - _LEAST_GAIN))
        if len(trial.fits) < len(best.fits) or not gains:
            break
        best = trial
    return best
