"""Which structures, and which other units, are worth trying after the trials so far."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._data.samples import unflat
from jaxmtfl._tuning.autofit.selection_rule import best_of, best_trial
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


class Evidence(NamedTuple):
    """The trials so far. Each method tests whether they leave a kind of structure some hope."""

    validator: Validator
    trials: Sequence[Trial]
    eligible: Sequence[Trial]  # those that may be chosen

    def is_near(self, names: Iterable[str], within: float) -> bool:
        """Whether one of these structures has at most this multiple of the best error."""
        return not self._error(*names) > within * best_trial(self.eligible).error

    def tasks_share_features(self) -> bool:
        """Whether a sparse structure, or a ridge that leans on few features, is nearly the best."""
        return self.is_near(["lasso", "multistage", *self._focused_ridges()], 1.15)

    def tasks_are_alike(self) -> bool:
        """Whether common weights lower the ridge's error, and come near the best."""
        gains = self._error("common+ridge") <= _SHARING * self._error("ridge")
        return gains and self.is_near(["common+ridge", "related"], 1.5)

    def departures_are_sparse(self) -> bool:
        """Whether few weights depart from the common ones, unless it costs little to find out."""
        common: Any = best_of(self.trials, "common+ridge")
        is_small = sum(bucket.X.size for bucket in self.validator.tasks._buckets) <= _FEW_ENTRIES
        return is_small or _kurtosis_of_departures(common) > _SPIKY

    def signal_is_sparse(self) -> bool:
        """Whether stages may help. They are costly, and overfit a dense signal."""
        is_focused = self._error(*self._focused_ridges()) < _SPARSITY * self._error("ridge")
        return is_focused or self._error("lasso") < _SOME_SPARSITY * self._dense_error()

    def support_is_clear(self) -> bool:
        """Whether a sparse fit is so far ahead that it is worth refining."""
        return self._error("lasso", "multistage") < _SPARSITY * self._dense_error()

    def can_average(self) -> bool:
        """Whether the refined fit leads, has few features, and has targets on one scale."""
        refined: Any = best_of(self.trials, "refined")
        spread = self.validator.whole.measures.y_spread
        is_small = max(len(fit.selected) for fit in refined.fits) <= _MAX_AVERAGED
        has_one_unit = spread.max() < _ONE_UNIT * spread.min()
        return is_small and has_one_unit and self.is_near(["refined"], 1.05)

    def _error(self, *names: str) -> float:
        named = best_of(self.trials, *names)
        return np.inf if named is None else named.error

    def _dense_error(self) -> float:
        """The ridge's, or with few features that of the mean, which is about 1."""
        return 1 if self.validator.tasks.n_features <= _FEW_FEATURES else self._error("ridge")

    def _focused_ridges(self) -> list[str]:
        """The ridges that learn each feature's variance, if that made them lean on a few."""
        related = best_of(self.trials, "related")
        leans = {
            "adaptive ridge": self._error("adaptive ridge") <= self._error("ridge"),
            "related": related and related.setting.position.get("focus", 0) >= 1,
        }
        return [name for name, does in leans.items() if does]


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
    if not validator.loss.is_quadratic or not trial.setting.structure.measures_noise:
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
