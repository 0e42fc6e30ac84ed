"""What `learn_prior` and `transfer` return."""

import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax import Array

from jaxmtfl._backend.dispatch import evaluate, is_traced
from jaxmtfl._docstrings import with_documented_fields
from jaxmtfl._results.fit import Filling, Fit, register_fit
from jaxmtfl._results.labelled import WarnsIfNarrowed
from jaxmtfl._results.names import Named, Names, listed, register_named
from jaxmtfl._results.printing import counted, in_lines, is_known

PARTS = {
    "mixture": "another mixture of the old tasks",
    "same_features": "other weights on their features",
    "any_feature": "small weights on any feature",
    "own_features": "a few features of its own",
    "strength": "another strength of the mean weights",
    "level": "its own level",
}
"""The ways in which a new task may depart from the old tasks' mean."""

_N_SHOWN = 4


@dataclass(frozen=True)
class AnyTask(Named):
    """One linear model that serves every task, in the form that `predict` reads."""

    weights: Any  # (d, 1)
    intercept: Any  # (1,)
    covariate_weights: Any
    _names: Names
    _filling: Filling | None = None


@with_documented_fields
@register_named(lambda prior: prior._mean)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Prior(Named, WarnsIfNarrowed):
    """What some old tasks say about a new one. A pytree, which holds none of their rows.

    Its `task_names` are those of the old tasks.
    """

    loss: str = field(metadata={"static": True})
    """The name of the loss."""
    part_shares: dict[str, Array]
    """For each way in which a new task may depart from the old tasks' mean, the share of that
    variance which it is expected to have."""
    # A model has the d + q weights of the standardised columns and then its level at their centre,
    # all in `_unit`.
    _mean: Array  # (d + q + 1,) of the old tasks' models
    _departures: Array  # (d + q + 1, m) from that
    _centre: Array  # (d + q,)
    _scale: Array
    _variances: Array  # (2, d + q) of the weights, for `same_features` and `any_feature`
    _unit: Array  # of y
    _unit_spread: Array  # of the logarithm of a task's own
    _settings: dict[str, Array]  # see `_transfer/hyperparameters.py`
    _chances: Array  # of the settings
    _n_covariates: int = field(metadata={"static": True})
    _names: Names = field(default=Names())
    _filling: Filling | None = None

    @property
    def weights(self) -> Array:
        """`(d,)` those of a task with no rows: the mean of the old ones, in a common unit."""
        return self._any_task().weights[:, 0]

    @property
    def intercept(self) -> Array:
        """Likewise its intercept."""
        return self._any_task().intercept[0]

    def __repr__(self) -> str:
        if not is_known(self._mean) or is_traced(self) or self._mean.ndim != 1:
            return f"Prior(for losses.{self.loss})"
        settings = {name: np.asarray(own) for name, own in self._settings.items()}
        d, chances = len(self._scale) - self._n_covariates, np.asarray(self._chances)
        sizes = np.square(np.asarray(self._mean)[:d]) + np.square(self._departures[:d]).mean(axis=1)
        strongest = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _N_SHOWN)]
        names = [(self.feature_names or range(d))[row] for row in strongest]
        text = (
            f"A new task starts from the old tasks' mean weights with a chance of "
            f"{(chances * (settings['sign'] > 0)).sum():.0%}, and is unrelated to them with one of "
            f"{(chances * (settings['related'] == 0)).sum():.0%}. "
            f"It departs from that mean by {_in_words(self.part_shares)}."
        )
        if "own_unit" in settings:
            own_unit = (chances * settings["own_unit"]).sum()
            text += f" The chance that its y has a scale of its own is {own_unit:.0%}."
        text += f" The features that weigh most are {listed(names)}." * bool(names)
        n_old = counted(self._departures.shape[1], "old task")
        title = f"Prior from {n_old} with {counted(d, 'feature')}, for losses.{self.loss}"
        return "\n  ".join([title, *textwrap.wrap(text, 96)])

    def _any_task(self) -> AnyTask:
        def in_user_units(mean: Array, centre: Array, scale: Array, unit: Array) -> Any:
            weights, d = unit * mean[:-1, None] / scale[:, None], len(scale) - self._n_covariates
            intercept = (unit * mean[-1:] - (centre[:, None] * weights).sum(axis=0)) * has_level
            return weights[:d], intercept, weights[d:] if self._n_covariates else None

        has_level = int(self.loss != "cox")
        found = evaluate(in_user_units, self._mean, self._centre, self._scale, self._unit)
        return AnyTask(
            found[0], found[1], found[2], replace(self._names, tasks=None), self._filling
        )


@with_documented_fields
@register_fit
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TransferFit(Fit):
    """A fit of `transfer`. Its weights are posterior means, so they are not sparse."""

    task_weights: Array
    """`(old tasks, m)` the multiple of each old task's weights that is in each new task's, if all
    are in one unit. With no rows, each would be one over their number."""
    part_shares: dict[str, Array]
    """`(m,)` for each of the prior's `part_shares`, what the new rows have made of it."""
    _log_error: Array  # (2, m) the mean and variance of the log of a new residual's spread

    @property
    def old_task_names(self) -> tuple[Hashable, ...] | None:
        """The names behind the rows of `task_weights`, or `None`."""
        return self._names.old_tasks

    def __repr__(self) -> str:
        text = super().__repr__()
        if not is_known(self.task_weights) or self.task_weights.ndim != 2:
            return text
        mean = np.asarray(self.task_weights).mean(axis=1)
        names = self.old_task_names or [f"task {number}" for number in range(len(mean))]
        largest = np.argsort(-np.abs(mean), kind="stable")[:_N_SHOWN]
        shown = ", ".join(f"{mean[old]:.2g} x {names[old]}" for old in largest)
        lines = {
            "from": shown + ", ..." * (len(mean) > _N_SHOWN),
            "departs": f"by {_in_words(self.part_shares)}",
        }
        return in_lines(text, lines)


def _in_words(shares: Mapping[str, Any]) -> str:
    """The three largest, as means over any tasks."""
    means = sorted((-float(np.mean(np.asarray(own))), name) for name, own in shares.items())
    first, second, third = (f"{PARTS[name]} ({-share:.0%})" for share, name in means[:3])
    return f"{first}, {second} and {third}"
