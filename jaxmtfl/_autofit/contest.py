"""Which structures are tuned, in which units, and which one wins."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxmtfl._autofit.filling import has_gaps
from jaxmtfl._autofit.search import tune
from jaxmtfl._autofit.structures import Structure, structures_for, with_labels_filled
from jaxmtfl._autofit.validation import Setting, Trial, Validator
from jaxmtfl._tuning.scaling import Units
from jaxmtfl._tuning.scoring import summed_losses

_OUT_OF_REACH = 1.15  # nothing is built on a structure with this many times the best error
_ALIKE = 1.25  # scales within this factor of each other are not worth a trial of their own
_SHARING_PAYS = 0.99
_LEAST_ROWS = 50  # of the mean task, for its noise to be measured
_N_FILLED = 2
_STABLE = 0.6  # the least agreement between the folds' supports


def run_contest(validator: Validator) -> list[Trial]:
    """The best trial of each structure in each of the units tried, the chosen one first."""
    trials: list[Trial] = []

    def enter(setting: Setting, near: Trial | None) -> Trial:
        validator.bar.set_postfix_str(setting.structure.name, refresh=False)
        trials.append(tune(validator, setting, near, _best(trials).error if trials else np.inf))
        return trials[-1]

    for structure in structures_for(validator.tasks, validator.loss):
        if not _is_promising(structure, trials):
            continue
        if pilot := _best_of(trials, structure.builds_on):
            enter(_start(structure, pilot)._replace(pilot=pilot), pilot)
            continue
        guide = _best_of(trials, structure.follows)
        is_alike = guide is not None and structure.name not in ("pooled", "common+ridge")
        trial = enter(_start(structure, guide), guide if is_alike else None)
        if not validator.folds:
            return trials
        # Those that others follow try other units, and so does whichever is in the lead.
        if structure.follows is None or trial is _best(trials):
            for vary in (_other_features, _by_noise):
                if units := vary(validator, trial):
                    trial = _best([trial, enter(trial.setting._replace(units=units), None)])

    if validator.loss.is_quadratic and has_gaps(validator.tasks):
        plain = [trial for trial in trials if trial.setting.pilot is None]
        for pilot in sorted(plain, key=lambda trial: trial.rank)[:_N_FILLED]:
            structure = with_labels_filled(pilot.setting.structure)
            enter(Setting(structure, pilot.setting.units, {}, pilot), pilot)
    trials = [trial for trial in trials if np.isfinite(trial.error)] or trials
    chosen = _choose(validator, trials)
    return sorted(trials, key=lambda trial: (trial is not chosen, trial.rank))


def _best(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.rank)


def _best_of(trials: Iterable[Trial], *names: str | None) -> Trial | None:
    named = [trial for trial in trials if trial.setting.structure.name in names]
    return _best(named) if named else None


def _is_promising(structure: Structure, trials: Sequence[Trial]) -> bool:
    """Whether the trials so far leave a costly structure any hope."""
    if structure.name == "refined":
        sparse = _best_of(trials, "lasso", "multistage")
        return sparse is not None and sparse.error <= _OUT_OF_REACH * _best(trials).error
    common, apart = _best_of(trials, "common+ridge"), _best_of(trials, "ridge")
    if structure.follows == "common+ridge" and common and apart:
        return common.error < _SHARING_PAYS * apart.error
    return True


def _start(structure: Structure, guide: Trial | None) -> Setting:
    """Where a structure's search begins: in its guide's units and at its λ, if it has one."""
    position = {name: axis.start for name, axis in structure.axes.items()}
    if guide is None:
        return Setting(structure, Units("damped", structure.targets), position)
    for name in position.keys() & guide.setting.position.keys():
        axis = structure.axes[name]
        highest = axis.start if name == "lam" else axis.high  # near λ_max the error is flat
        position[name] = min(max(guide.setting.position[name], axis.low), highest)
    return Setting(structure, guide.setting.units._replace(targets=structure.targets), position)


def _other_features(validator: Validator, trial: Trial) -> Units | None:
    """Features in one unit often do better in their given proportions than standardised."""
    spread, units = validator.whole.measures.x_spread, trial.setting.units
    if spread.max() < _ALIKE * spread.min():
        return None
    return units._replace(features="shared" if units.features == "damped" else "damped")


def _by_noise(validator: Validator, trial: Trial) -> Units | None:
    """One λ suits all tasks once their targets are in units of their noise, not their spread."""
    rows, units = validator.held_out, trial.setting.units
    if not validator.loss.is_quadratic or trial.setting.structure.name != "lasso":
        return None
    n_rows = rows.totals()
    if n_rows.mean() < _LEAST_ROWS:
        return None
    total = summed_losses(validator.loss, trial.out_of_fold, rows, validator.tasks.dtype)
    # A few rows at the mean error steady the estimate of a small task.
    variance = (total * validator.worth + 5 * trial.error) / (n_rows + 5)
    if not variance.max() > _ALIKE**2 * variance.min():
        return None
    return units._replace(noise=tuple(np.sqrt(variance / variance.mean())))


def _choose(validator: Validator, trials: Sequence[Trial]) -> Trial:
    """The trial of least error, unless its features change from fold to fold.

    Such a list says little, and its error is flattered by the tuning. It then has to beat the
    best trial that keeps its features by a standard error of their difference.
    """
    best = _best(trials)
    steady = [trial for trial in trials if _agreement(trial) >= _STABLE and not trial.n_failed]
    if not steady or _best(steady) is best:
        return best
    rival = _best(steady)
    gains = [
        validator.error(rival.out_of_fold, rows) - validator.error(best.out_of_fold, rows)
        for rows in (validator.samples.only(fold.held_out) for fold in validator.folds)
    ]
    doubt = np.std(gains) / np.sqrt(max(len(gains) - 1, 1))
    return rival if rival.error < best.error + doubt else best


def _agreement(trial: Trial) -> float:
    """The share of one fold's nonzero weights that the next fold has too."""
    supports = np.array([np.asarray(fit.weights) != 0 for fit in trial.fits])
    return (supports & np.roll(supports, 1, axis=0)).sum() / max(supports.sum(), 1)
