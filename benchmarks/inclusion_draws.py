"""Simulated problems with known features, for `benchmarks.inclusion`."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.stats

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


def _independent(draw):
    return lambda rng, signal: signal + draw(rng, signal.shape)


def _binary(rate, correlation=0.0):
    """Cases are the rows whose normal liability is above its quantile."""

    def outcome(rng, signal):
        own, common = rng.normal(size=signal.shape), rng.normal(size=(len(signal), 1))
        noise = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common
        return 1.0 * (signal + noise > scipy.stats.norm.isf(rate))

    return outcome


def _outlying_rows(rng, signal):
    """Multivariate Student noise: a row that is far out is so in all tasks."""
    scale = np.sqrt(1 / rng.chisquare(3, size=(len(signal), 1)))
    return signal + scale * rng.normal(size=signal.shape)


# Targets from a signal that is in standard deviations of the noise, or of the liability.
NOISES = {
    "normal": _independent(lambda rng, shape: rng.normal(size=shape)),
    "binary 1 %": _binary(0.01),
    "binary 10 %": _binary(0.1),
    "lognormal": _independent(lambda rng, shape: rng.lognormal(size=shape) / 2.16),
    "Student, 3": _independent(lambda rng, shape: rng.standard_t(3, size=shape) / np.sqrt(3)),
    "binary 1 %, correlated": _binary(0.01, 0.5),
    "Student, 3, by row": _outlying_rows,
}
RARE_SAMPLES, RARE_FEATURES, RARE_EFFECTS = 2000, 300, 3


def rare_design(rng, n=RARE_SAMPLES, d=RARE_FEATURES):
    """0/1 columns with 4 to 40 ones. Every third is the one before, with a quarter moved."""
    X = np.zeros((n, d))
    for feature, n_ones in enumerate(np.exp(rng.uniform(np.log(4), np.log(41), d)).astype(int)):
        if feature % 3 < 2:
            X[rng.choice(n, n_ones, replace=False), feature] = 1
            continue
        ones, zeros = (rng.permutation(np.flatnonzero(X[:, feature - 1] == v)) for v in (1, 0))
        X[[*ones[len(ones) // 4 :], *zeros[: len(ones) // 4]], feature] = 1
    return X


def rare_draw(rng, noise, n_tasks, has_signal, **sizes):
    """X, the targets and the true features, each of which adds 1 to 3 in up to three tasks."""
    X = rare_design(rng, **sizes)
    weights = np.zeros((X.shape[1], n_tasks))
    for feature in rng.choice(X.shape[1], RARE_EFFECTS * has_signal, replace=False):
        users = rng.choice(n_tasks, rng.integers(1, min(n_tasks, 3) + 1), replace=False)
        weights[feature, users] = rng.uniform(1, 3, len(users))
    return X, NOISES[noise](rng, X @ weights), weights.any(1)
