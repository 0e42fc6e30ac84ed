"""Simulated problems with known features, for `benchmarks.inclusion`."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.signal

from reference.real_data import FOLDER

N_TASKS, N_SAMPLES, N_FEATURES = 5, 500, 400


class Effects(NamedTuple):
    """Weights are `size` standard errors, with random signs, on standardised columns."""

    n_features: int
    n_users: int
    size: float
    noise_correlation: float = 0.0
    missing: float = 0.0
    normal: bool = False  # draw the weights from a normal distribution of that spread instead


EFFECTS = {
    "shared": Effects(5, 5, 2.5),
    "private": Effects(5, 1, 5.0),
    "none": Effects(0, 0, 0.0),
    "three tasks, normal weights": Effects(5, 3, 5.0, normal=True),
    "three tasks, correlated noise": Effects(5, 3, 3.5, noise_correlation=0.7, missing=0.1),
    "none, correlated noise": Effects(0, 0, 0.0, noise_correlation=0.7, missing=0.1),
    "many small": Effects(100, 5, 1.0),
}
DESIGNS = ("independent", "correlated", "genotypes")


@functools.cache
def n3finemapping():
    with np.load(FOLDER / "npz" / "n3finemapping.npz") as arrays:
        return tuple(arrays[name].astype(float) for name in ("X", "Y", "true_coef"))


def design(rng, name, n_features=N_FEATURES):
    if name == "genotypes":
        X = n3finemapping()[0]
    else:
        rho = 0 if name == "independent" else 0.9
        X = rng.normal(size=(N_SAMPLES, n_features))
        X[:, 1:] *= np.sqrt(1 - rho**2)
        X = scipy.signal.lfilter([1], [1, -rho], X)
    return (X - X.mean(0)) / X.std(0)


def draw(rng, X, effects, n_tasks=N_TASKS):
    """Targets, and the true weights."""
    n, d = X.shape
    weights = np.zeros((d, n_tasks))
    for feature in rng.choice(d, effects.n_features, replace=False):
        users = rng.choice(n_tasks, effects.n_users, replace=False)
        values = rng.normal(size=len(users))
        weights[feature, users] = values if effects.normal else np.sign(values)
    weights *= effects.size / np.sqrt(n)
    common = effects.noise_correlation
    noise = np.sqrt(1 - common) * rng.normal(size=(n, n_tasks))
    Y = X @ weights + noise + np.sqrt(common) * rng.normal(size=(n, 1))
    return np.where(rng.random(Y.shape) < effects.missing, np.nan, Y), weights
