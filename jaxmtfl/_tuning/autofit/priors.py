"""The structures that are a `coupled_ridge`, each with its own prior."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._results.fit import Fit
from jaxmtfl._solvers.ridge.coupled_prior import Prior, coupled_ridge

_MOST_LIKENESS = 0.9  # a pilot's correlations are never the whole prior
_MAX_DIRECTIONS = 50
_LEAST_RELEVANCE = 1e-4


def plain_ridge(tasks: Tasks, ridge: float, **options: Any) -> Fit:
    """One ridge for all tasks, for a loss that has no closed form."""
    return coupled_ridge(tasks, Prior(1 / ridge, np.zeros((tasks.n_tasks, 1))), **options)


def common_ridge(
    tasks: Tasks, common_ridge: float, ridge: float, intercept_ridge: float = 0.0, **options: Any
) -> Fit:
    """Shared weights penalised by `common_ridge`, and departures from them by `ridge`."""
    loadings = np.full((tasks.n_tasks, 1), common_ridge**-0.5)
    fit = coupled_ridge(tasks, Prior(1 / ridge, loadings, 1.0, intercept_ridge), **options)
    common: Any = fit.weights.sum(axis=1) / (tasks.n_tasks + common_ridge / ridge)
    return replace(fit, common=common)


def related_ridge(
    tasks: Tasks,
    pilot: Fit,
    common_ridge: float,
    ridge: float,
    likeness: float,
    focus: float,
    strength: float,
    intercept_ridge: float = 0.0,
    **options: Any,
) -> Fit:
    """`common_ridge` again, with a prior learned from its fit `pilot`.

    The tasks' correlations move by `likeness` to those of the pilot's weights. Each feature's
    variance follows its mean squared weight, to the power `focus`.
    """
    weights = np.asarray(pilot.weights, float).T * (options["penalty_factor"] > 0)
    power = np.square(weights).mean(axis=0)
    relevance = (power / (power.mean() or 1) + _LEAST_RELEVANCE) ** focus
    relevance /= relevance.mean() * strength
    lengths = np.linalg.norm(weights, axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(weights / np.where(lengths, lengths, 1), False)
    learned = (directions * sizes)[:, :_MAX_DIRECTIONS] * np.sqrt(1 / ridge + 1 / common_ridge)
    share = _MOST_LIKENESS * likeness
    shared = np.full((tasks.n_tasks, 1), np.sqrt((1 - share) / common_ridge))
    loadings = np.hstack([shared, np.sqrt(share) * learned])
    prior = Prior((1 - share) / ridge, loadings, relevance, intercept_ridge)
    return coupled_ridge(tasks, prior, **options)
