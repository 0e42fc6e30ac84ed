"""Finding a structure's parameters by a compass search on its validation error."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxmtfl import losses
from jaxmtfl._base.results import FIRST_FAILURE, Fit
from jaxmtfl._selection.folds import Fold, held_out_losses
from jaxmtfl._selection.scaling import Scaling, standardised
from jaxmtfl._selection.structures import Axis, Structure

_STRIDES = (0.5, 0.25)  # in powers of 10
_LEAST_GAIN = 1e-4  # relative; below it a plateau is not worth walking
# A held-out error needs about three digits, so first-order fits of folds stop early.
_FOLD_LIMITS = {"tol": 1e-4, "max_steps": 2000}


class Trial(NamedTuple):
    """One setting of a structure, fitted on every fold."""

    parameters: dict[str, float]
    error: float
    n_failed: int
    fits: Sequence[Fit | None]


class Validator(NamedTuple):
    """Scores structures that scale their targets in one way."""

    folds: Sequence[Fold]
    scalings: Sequence[Scaling]
    y_spread: np.ndarray  # (m,), of all rows
    options: Mapping[str, Any]

    def trial(
        self, structure: Structure, parameters: dict[str, float], near: Trial | None
    ) -> Trial:
        """Fit every fold, from the fits of a trial `near` this one.

        The error is the geometric mean over tasks of the held-out mean square over the variance
        of y. It ignores each task's units, and one task that fails in one fold cannot decide it.
        """
        options = {**self.options, **({} if structure.exact else _FOLD_LIMITS)}
        starts = [None] * len(self.folds) if near is None else near.fits
        total, weight, fits = np.zeros(len(self.y_spread)), np.zeros(len(self.y_spread)), []
        for fold, scaling, start in zip(self.folds, self.scalings, starts, strict=True):
            fold = fold._replace(train=standardised(fold.train, scaling))
            fits.append(structure.fit(fold.train, **parameters, **options, warm_start=start))
            sums = held_out_losses(fold, fits[-1], Partial(losses.squared))
            total += np.asarray(sums[0]) * np.square(np.asarray(scaling.y_scale) / self.y_spread)
            weight += np.asarray(sums[1])
        scored = weight > 0
        floor = np.finfo(self.folds[0].train.dtype).eps
        logs = np.log(total[scored] / weight[scored] + floor)
        n_failed = sum(int(fit.status) >= FIRST_FAILURE for fit in fits)
        return Trial(
            parameters, float(np.exp(np.average(logs, weights=weight[scored]))), n_failed, fits
        )


def compass_search(
    evaluate: Callable[[dict[str, float], Trial | None], Trial],
    axes: Mapping[str, Axis],
    give_up_above: float,
) -> Trial:
    """Walk each axis while the error falls, first in long strides and then in short ones.

    `evaluate` takes the exponents. A start whose error exceeds `give_up_above` is not improved.
    """
    position = {name: axis.start for name, axis in axes.items()}
    best = evaluate(position, None)
    if best.error > give_up_above:
        return best
    seen = {tuple(position.values())}
    for stride in _STRIDES:
        moved = True
        while moved:  # ends, as no point of the bounded lattice is visited twice
            moved = False
            for name, axis in axes.items():
                for step in (-stride, stride):
                    while axis.low <= position[name] + step <= axis.high:
                        next_position = position | {name: position[name] + step}
                        if tuple(next_position.values()) in seen:
                            break
                        seen.add(tuple(next_position.values()))
                        trial = evaluate(next_position, best)
                        if not trial.error < best.error * (1 - _LEAST_GAIN):
                            break
                        position, best, moved = next_position, trial, True
    return best
