"""Which structures, and which other units, are worth trying after the trials so far."""

from collections.abc import Sequence

import numpy as np

from jaxmtfl._data.samples import unflat
from jaxmtfl._tuning.autofit.selection_rule import best_of, best_trial
from jaxmtfl._tuning.autofit.structures import Structure
from jaxmtfl._tuning.autofit.training_set import Units
from jaxmtfl._tuning.autofit.trials import Trial, Validator

_SPARSITY = 0.8  # a sparse fit must lower the ridge's error to this, to be refined
_SOME_SPARSITY = 0.85  # and the Lasso to this, for stages to be tried
_FEW_FEATURES = 50  # with no more, it need only beat the mean
_SHARING = 0.99  # common weights must lower the ridge's error to this, for more to be tried
_FEW_ENTRIES = 100_000  # on more, sparse departures are tried only if the dense ones have
_SPIKY = 6  # this kurtosis, twice that of normal ones
_MAX_AVERAGED = 200  # features, whose cube is the cost
_ONE_UNIT = 100  # targets whose spreads differ by more cannot share a scale
_ALIKE = 1.25  # noise levels within this factor of each other are not worth a trial of their own
_LEAST_ROWS = 50  # of the mean task, for its noise to be measured


def is_promising(
    validator: Validator, structure: Structure, trials: Sequence[Trial], eligible: Sequence[Trial]
) -> bool:
    """Whether the structure is worth its time."""

    def error(*names: str) -> float:
        named = best_of(trials, *names)
        return np.inf if named is None else named.error

    # A ridge that learns each feature's variance speaks for sparsity only if it does lean on a few.
    related, mute = best_of(trials, "related"), set()
    if error("adaptive ridge") > error("ridge"):
        mute.add("adaptive ridge")
    if related and related.setting.position.get("focus", 0) < 1:
        mute.add("related")
    kin = {*structure.if_near} - (mute if structure.follows == "lasso" else set())
    if structure.if_near and error(*kin) > structure.within * best_trial(eligible).error:
        return False
    if structure.follows == "common+ridge":
        common = best_of(trials, "common+ridge")
        if common is None or common.error > _SHARING * error("ridge"):
            return False
        is_small = sum(bucket.X.size for bucket in validator.tasks._buckets) <= _FEW_ENTRIES
        return structure.name == "pooled" or is_small or _kurtosis_of_departures(common) > _SPIKY
    # Releasing and refining are costly, and overfit unless the signal is sparse.
    rival = 1 if validator.tasks.n_features <= _FEW_FEATURES else error("ridge")
    if structure.name == "multistage" and best_of(trials, "ridge"):
        focused = error(*{"adaptive ridge", "related"} - mute)
        return error("lasso") < _SOME_SPARSITY * rival or focused < _SPARSITY * error("ridge")
    if structure.builds_on is None:
        return True

    pilot = best_of(trials, structure.builds_on)
    if pilot is None:
        return False
    if structure.name == "refined":
        return error("lasso", "multistage") < _SPARSITY * rival
    if structure.name == "averaged":
        spread = validator.whole.measures.y_spread
        n_used = max(np.asarray(fit.weights).any(axis=1).sum() for fit in pilot.fits)
        return n_used <= _MAX_AVERAGED and spread.max() < _ONE_UNIT * spread.min()
    return True


def _kurtosis_of_departures(common: Trial) -> float:
    """Of the tasks' weights about the common ones. It is high if a few entries stand out."""
    departures = np.array([fit.weights - np.asarray(fit.common)[:, None] for fit in common.fits])
    squares = np.square(departures.mean(axis=0), dtype=float)
    return np.mean(squares**2) / (np.mean(squares) ** 2 or 1)


def is_coded(validator: Validator) -> bool:
    """Whether X holds at most three different values, as indicators and genotypes do."""
    seen: set[float] = set()
    used = unflat(validator.tasks, validator.samples.weight > 0)
    for bucket, rows in zip(validator.tasks._buckets, used, strict=True):
        for X, kept in zip(np.asarray(bucket.X), rows.any(axis=1), strict=True):
            seen |= set(np.unique(X[kept, : validator.tasks.n_features])[:4])
            if len(seen) > 3:
                return False
    return True


def other_features(validator: Validator, trial: Trial) -> Units | None:
    """Features in one unit often do better in their given proportions than standardised."""
    measures, units = validator.whole.measures, trial.setting.units
    by_chance = 1 / np.sqrt(measures.n_rows.mean() * measures.n_designs)
    if np.log(measures.x_spread[: measures.n_features]).std() < 0.05 + by_chance:
        return None
    return units._replace(features="shared" if units.features == "damped" else "damped")


def by_noise(validator: Validator, trial: Trial) -> Units | None:
    """One λ suits all tasks once their targets are in units of their noise, not their spread."""
    rows, units = validator.held_out, trial.setting.units
    if not validator.loss.is_quadratic or trial.setting.structure.name != "lasso":
        return None
    n_rows = validator.scorer.weights(rows)
    if n_rows.mean() < _LEAST_ROWS:
        return None
    total = validator.scorer.losses(trial.out_of_fold, rows)
    # A few rows at the mean error steady the estimate of a small task.
    variance = (total * validator.worth + 5 * trial.error) / (n_rows + 5)
    if not variance.max() > _ALIKE**2 * variance.min():
        return None
    return units._replace(noise=tuple(np.sqrt(variance / variance.mean())))
