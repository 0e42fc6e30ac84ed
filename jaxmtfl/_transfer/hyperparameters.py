"""The settings of the prior over which a new task's fit is averaged, and their chances.

A grid over all axes would be too large, so the settings are quasi-random points (Richtmyer's
sequence). With normal noise, three axes need no factorisation of their own, and each point is
crossed with all their values. So arrays are `(points, crossed values)`, or broadcast to that.

Variances are in the unit of the old tasks' y, or of the linear predictor for the other losses.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

Settings = Mapping[str, Any]

MAX_OWN_FEATURES = 12

# The multiples of the prior's parts are spread evenly over the logarithms of these ranges.
_RANGES = {
    "mixture": (0.02, 5),
    "same_features": (1e-3, 2),
    "any_feature": (1e-3, 2),
    "own_features": (0.1, 3),
    "strength": (3e-3, 2),
}
# A large weight on one feature could explain a single large count, and explode on other rows.
_OF_COUNTS = {"dispersion": (1, 1000), "own_features": (0.03, 0.5)}
_MOST_NOISE, _LEVEL = 3, (0.03, 30)
# Values with their first chances. The sign is that of the old tasks' mean weights.
_SIGNS = {1.0: 0.7, 0.0: 0.2, -1.0: 0.1}
_CROSSED = {
    "level": {0.03: 0.35, 0.7: 0.35, 20.0: 0.2, 1e12: 0.1},
    "sign": _SIGNS,
    "own_unit": {0.0: 0.7, 1.0: 0.3},
}
_UNRELATED, _HAS_OWN_FEATURES, _GROWING_NOISE = 0.2, 0.5, 0.25  # shares of the points
_N_POINTS, _N_LAPLACE_POINTS = 1024, 256
_N_BINS, _N_EM_STEPS = 4, 10
_SURPRISE = 0.15  # the chance of a task that is unlike all old ones


def first_settings(loss: str, least_noise: float) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The settings, and their chances before anything is learned."""
    further = {"squared": {"noise": (least_noise, _MOST_NOISE)}}.get(loss, {"level": _LEVEL})
    ranges = _RANGES | further | (_OF_COUNTS if loss == "poisson" else {})
    steps = np.arange(1, 1 + (_N_POINTS if loss == "squared" else _N_LAPLACE_POINTS))[:, None]
    draws = iter((steps * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29]) % 1).T[..., None])
    found = {name: low * (high / low) ** next(draws) for name, (low, high) in ranges.items()}
    found["related"] = 1.0 * (next(draws) > _UNRELATED)
    size = 1 + (next(draws) - 1) / _HAS_OWN_FEATURES
    found["n_own"] = np.floor((MAX_OWN_FEATURES + 1) ** size)
    found["own_features"] *= found["n_own"] > 0
    chances = np.full(steps.shape, 1 / len(steps))
    if loss == "squared":
        found["growing_noise"] = 1.0 * (next(draws) < _GROWING_NOISE)
        cells = np.array([*itertools.product(*(own.items() for own in _CROSSED.values()))])
        found |= dict(zip(_CROSSED, cells[..., 0].T[:, None], strict=True))
        chances = chances * cells[..., 1].prod(axis=1)
    else:
        found["sign"] = np.take([*_SIGNS], np.cumsum([*_SIGNS.values()]).searchsorted(next(draws)))
    for name in "mixture", "same_features", "strength", "sign":
        found[name] = found[name] * found["related"]
    return found, chances


def learn_chances(
    settings: Settings, first: np.ndarray, log_likelihoods: np.ndarray, n_tasks: int
) -> tuple[np.ndarray, float]:
    """The settings' chances by EM, from draws of so many old tasks, and the draws' log evidence.

    A chance is the `first` one times a factor for its bin on each axis. Those are fitted by
    iterative proportional fitting, with the first chances counted as one more task.
    """
    top = log_likelihoods.max(axis=(1, 2), keepdims=True)
    likelihoods = np.exp(log_likelihoods - top).reshape(len(top), -1)
    axes = [np.broadcast_to(_bins(own), first.shape).ravel() for own in settings.values()]
    chances = start = first.ravel()
    for _ in range(_N_EM_STEPS):
        posterior = chances * (1 / (likelihoods @ chances) @ likelihoods) / len(top)
        wanted = (n_tasks * posterior + start) / (n_tasks + 1)
        for bins in axes:
            chances = chances * (np.bincount(bins, wanted) / np.bincount(bins, chances))[bins]
    unrelated = (first * (1 - settings["related"])).ravel()
    chances = (1 - _SURPRISE) * chances + _SURPRISE * (start + unrelated / unrelated.sum()) / 2
    return chances.reshape(first.shape), float(np.log(likelihoods @ chances).sum() + top.sum())


def _bins(values: np.ndarray) -> np.ndarray:
    """Equal parts of the distinct values. 0 turns a part off, so it has a bin of its own."""
    distinct, places = np.unique(values, return_inverse=True)
    bins = np.where(distinct == 0, -1, np.arange(len(distinct)) * _N_BINS // len(distinct))
    return np.unique(bins, return_inverse=True)[1][places].reshape(values.shape)
