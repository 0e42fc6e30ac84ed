"""Picking among trials."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxmtfl._tuning.autofit.trials import Trial, Validator

_STABLE, _DENSE = 0.6, 0.95  # agreements between the folds' supports
_PRICE_OF_STAGES = 1.01  # the error that fewer features are worth


def best_trial(trials: Iterable[Trial]) -> Trial:
    """The one of least error, among those that converged if any did."""
    return min(trials, key=lambda trial: trial.rank)


def best_of(trials: Iterable[Trial], *names: str | None) -> Trial | None:
    """The best trial of these structures, if there is one."""
    named = [trial for trial in trials if trial.setting.structure.name in names]
    return best_trial(named) if named else None


def choose(validator: Validator, trials: Sequence[Trial]) -> Trial:
    """The trial of least error, unless the folds cannot tell it from a more trustworthy one."""

    def is_level(trial: Trial, best: Trial) -> bool:
        standard_error = validator.standard_error(trial.out_of_fold, best.out_of_fold)
        return not trial.n_failed and trial.error <= best.error + standard_error

    best = best_trial(trials)
    if _agreement(best) < _STABLE:
        # Features that change from fold to fold say little, and tuning has flattered their error.
        dense = [trial for trial in trials if _agreement(trial) > _DENSE]
        if dense and is_level(best_trial(dense), best):
            return best_trial(dense)
    # Where the signal is sparse, cleaning the support gains more on all rows than in a fold.
    ridge = best_of(trials, "ridge")
    for cleaned in trials if ridge and best.error < ridge.error / 2 else ():
        if cleaned.setting.structure.cleans_support and is_level(cleaned, best):
            best = cleaned
    return staged_or(best, trials)


def staged_or(best: Trial, trials: Iterable[Trial]) -> Trial:
    """The best staged trial that has fewer features at nearly the error of `best`, or else that."""
    sparser = [
        trial
        for trial in trials
        if trial.setting.structure.is_staged
        and trial.rank <= (best.n_failed > 0, _PRICE_OF_STAGES * best.error)
        and trial.n_selected < best.n_selected
    ]
    is_better = sparser and not best.setting.structure.is_staged
    return best_trial(sparser) if is_better else best


def _agreement(trial: Trial) -> float:
    """The share of one fold's nonzero weights that the next fold has too."""
    supports = np.array([np.asarray(fit.weights) != 0 for fit in trial.fits])
    return (supports & np.roll(supports, 1, axis=0)).sum() / max(supports.sum(), 1)
