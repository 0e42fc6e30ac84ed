"""Learning a prior from old tasks by empirical Bayes: each plays the new one in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmtfl._backend.dispatch import hosting, is_traced, to_device
from jaxmtfl._data.container import Tasks, require_rows, require_tasks
from jaxmtfl._data.name_order import coefficients_for, names_of
from jaxmtfl._data.streamed.dense_subset import in_memory
from jaxmtfl._docstrings import documented
from jaxmtfl._objective.datafits.base import check_targets
from jaxmtfl._objective.datafits.from_function import name_of
from jaxmtfl._predictions.predict import NewRows, datafit_named, loss_of, require_fit
from jaxmtfl._results.failures import warn
from jaxmtfl._results.fit import Filling, Fit
from jaxmtfl._results.prior import AnyTask, Prior
from jaxmtfl._transfer.hyperparameters import first_settings, learn_chances
from jaxmtfl._transfer.old_tasks import (
    Columns,
    OldTask,
    measure_columns,
    possible_units,
    read_old_tasks,
)
from jaxmtfl._transfer.posterior import NewTask, part_shares, posteriors

_N_DRAWS, _N_ROWS = 40, 20  # old tasks play the new one so often, with so many rows
_LEAST_UNIT_SPREAD = 0.5
# A rare or heavy-tailed feature has the variance `spread² (1 + kurtosis / 4)`, as a few new rows
# may hold one of its extremes. That makes 0/1 features about alike, however rare.
_EXTREMES = 0.25


@documented()
def learn_prior(
    fit: Any, tasks: Tasks, *, loss: Callable[[Array, Array], Array] | None = None
) -> Prior:
    """Learn what a new task is likely to be like, from a fit of two or more old ones.

    It cannot be traced, but its result can.

    Args:
        fit: From any model, `cross_validate`, `autofit` or `inclusion`. The better it predicts,
            the better is the prior.
        tasks: The tasks that it was fitted on.
        loss: That of the new tasks: `losses.squared`, `logistic`, `poisson` or `cox`. By default
            that of the fit, and the squared loss for Huber's.

    Returns:
        A `Prior`, for `transfer`. `predict` takes it for a task with no rows.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, _ = mtfl.datasets.synthetic(0, n_tasks=4, n_features=40, noise=0.1)
        >>> prior = mtfl.learn_prior(mtfl.l21(tasks, 0.01), tasks)
        >>> mtfl.predict(prior, tasks.X[0]).shape
        (30,)
    """
    fit = require_fit(fit)
    require_tasks(tasks)
    require_rows(tasks, "learn_prior")
    if is_traced((fit.weights, tasks)):
        raise ValueError("learn_prior runs on the host. Call it first, and trace only transfer.")
    name = _read_loss(fit, loss)
    check_targets(tasks, datafit_named(name))
    if tasks.n_tasks < 2:
        raise ValueError("A prior needs two old tasks or more, to see how tasks differ.")
    if not getattr(fit, "converged", True):
        warn(f"The prior comes from a fit that did not converge. {fit.message}")
    tasks = in_memory(tasks, "learn_prior")
    rows = NewRows.of(fit, tasks, name="tasks")
    weights, intercept = (np.asarray(own, float) for own in (rows.weights, rows.intercept))
    is_allowed, old = _allowed_columns(fit, tasks), read_old_tasks(tasks)

    with hosting():
        columns = measure_columns(old, tasks._packing.layout == "shared")
        level = datafit_named(name).identified(intercept + columns.centre @ weights)
        models = np.vstack([weights * columns.scale[:, None], level])
        learner = _Learner(name, old, columns, is_allowed, tasks._packing.n_covariates)
        choices = possible_units(old) if name == "squared" else [np.ones(len(old))]
        prior = max((learner.learn(models, units) for units in choices), key=lambda own: own[1])[0]
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, tasks.dtype), prior)
    means = prior._centre[None, : tasks.n_features]
    filling = tasks._filling and Filling(tasks._filling.code, means)
    return replace(to_device(prior), _names=tasks._names, _filling=to_device(filling))


@dataclass(frozen=True)
class _Learner:
    loss: str
    old: Sequence[OldTask]
    columns: Columns
    is_allowed: np.ndarray
    n_covariates: int

    def learn(self, models: np.ndarray, units: np.ndarray) -> tuple[Prior, float]:
        """The prior with the old tasks in these units, and its log evidence."""
        weights = models[:-1].T / self.columns.scale
        noise = [task.variance(own) for task, own in zip(self.old, weights, strict=True)] / units**2
        # Settings with far less noise than the old tasks had would mostly fit outliers.
        settings, first = first_settings(self.loss, np.clip(np.median(noise) / 5, 1e-4, 0.1))
        rng, log_likelihoods = np.random.default_rng(0), []
        players = rng.permutation(len(self.old))[:_N_DRAWS]
        for task in players:
            others = np.arange(len(self.old)) != task
            prior = self._prior(models[:, others], units[others], settings, first)
            own = self.old[task]
            for _ in range(_N_DRAWS // len(players) if len(own.used) > _N_ROWS else 1):
                rows = NewTask.of(prior, *own.draw(_N_ROWS, prior._centre, rng)).rows
                found = posteriors(prior, rows, settings)[1].log_likelihood
                log_likelihoods.append(found - len(rows.y) * np.log(prior._unit))
        chances, evidence = learn_chances(settings, first, np.array(log_likelihoods), len(players))
        prior = self._prior(models, units, settings, chances)
        return replace(prior, part_shares=part_shares(prior, settings, prior._chances)), evidence

    def _prior(self, models: Any, units: Any, settings: Any, chances: Any) -> Prior:
        models, d = models / units, len(self.is_allowed) - self.n_covariates
        same = np.square(models[:-1]).mean(axis=1)
        loose = self.is_allowed / (1 + _EXTREMES * self.columns.kurtosis)
        # The covariates together have as much room as all features.
        loose = np.concatenate([own / (own.sum() or 1) for own in (loose[:d], loose[d:])])
        fields: dict[str, Any] = {
            "_mean": models.mean(axis=1),
            "_departures": models - models.mean(axis=1, keepdims=True),
            "_centre": self.columns.centre,
            "_scale": self.columns.scale,
            "_variances": np.array([same / (same.sum() or 1), loose]),
            "_unit": np.exp(np.log(units).mean()),
            "_unit_spread": np.hypot(_LEAST_UNIT_SPREAD, np.log(units).std()),
        }
        fields |= {"_settings": settings, "_chances": chances, "_n_covariates": self.n_covariates}
        return Prior(loss=self.loss, part_shares={}, **fields)


def _read_loss(fit: Any, loss: Any) -> str:
    name = loss_of(fit) if loss is None else name_of(loss)
    if name not in ("squared", "huber", "logistic", "poisson", "cox"):
        raise ValueError(
            "A prior is for losses.squared, logistic, poisson or cox. If the fit has your own "
            "loss, or is from an earlier release, say which with loss=. The classes of a "
            "multinomial fit are not separate tasks."
        )
    return "squared" if name == "huber" else name


def _allowed_columns(fit: Any, tasks: Tasks) -> np.ndarray:
    """All but the features that the fit was told never to select."""
    n_covariates = tasks._packing.n_covariates
    is_barred = np.isinf(np.asarray(fit._origin.penalty_factor)) if isinstance(fit, Fit) else False
    if not np.any(is_barred):
        return np.ones(tasks.n_features + n_covariates, bool)
    last = None if fit.covariate_weights is None else np.zeros((len(fit.covariate_weights), 1))
    marks = AnyTask(np.c_[is_barred] * 1.0, np.zeros(1), last, replace(names_of(fit), tasks=None))
    return coefficients_for(marks, tasks._names, n_covariates, "tasks", trusted=True)[0][:, 0] == 0
