"""The other units in which a structure is worth trying."""

import numpy as np

from jaxmtfl._data.samples import unflat
from jaxmtfl._tuning.autofit.measures import Units
from jaxmtfl._tuning.autofit.trials import Trial, Validator

_ALIKE = 1.25  # noise levels within this factor of each other are not worth a trial of their own
_LEAST_ROWS = 50  # of the mean task, for its noise to be measured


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
