"""Small problems of every loss, with covariates, groups and bounds, that CVXPY can solve too."""

import jax
import numpy as np

from reference import convex
from reference.optimality import all_weights
from reference.random_problems import Problem

EXTRAS = "covariates", "groups", "bounds"
M, N, D, Q = 3, 40, 14, 2


def posed(loss, extras=EXTRAS, d=D, seed=0):
    """A well-posed problem on one design, in which the bounds bind."""
    rng = np.random.default_rng(seed)
    X, W = rng.normal(size=(N, d)), np.zeros((d, M))
    W[[0, 1, 7, -1]] = rng.choice([-0.7, 0.7], (4, M))
    X[:, 2:] += 0.5
    signal, event = (X @ W).T, None
    y = signal + 0.3 * rng.normal(size=(M, N))
    if loss == "poisson":
        y = 1.0 * rng.poisson(np.exp(signal))
    elif loss == "logistic":
        y = 1.0 * (signal + rng.logistic(size=(M, N)) > 0)
    elif loss == "cox":
        y = (np.exp(-signal) * rng.exponential(size=(M, N))).round(1)
        event = 1.0 * (rng.random((M, N)) < 0.7)
    elif loss == "multinomial":
        y = 1.0 * ((signal + rng.gumbel(size=(M, N))).argmax(axis=0) == np.arange(M)[:, None])
    q, weight = Q * ("covariates" in extras), np.tile(rng.uniform(0.5, 2, N), (M, 1))
    labels = np.append(rng.permutation(d - q) // 3, -1 - np.arange(q))
    lower, upper = -rng.choice([0, 0.2, np.inf], (d, M)), rng.choice([0, 0.3, np.inf], (d, M))
    lower[d - q :], upper[d - q :] = -np.inf, np.inf
    factor = np.append(np.ones(d - q), np.zeros(q))
    problem = Problem(np.stack([X] * M), y, weight, factor, 0.02, True, True, loss, event=event)
    return problem._replace(
        n_covariates=q,
        groups=labels if "groups" in extras else None,
        bounds=(lower, upper) if "bounds" in extras else None,
    )


def in_dtype(problem, dtype):
    X, y, bounds = jax.tree.map(lambda a: a.astype(dtype), (problem.X, problem.y, problem.bounds))
    return problem._replace(X=X, y=y, bounds=bounds)


def excess(problem, model, fit, minimiser):
    """The objective over CVXPY's, less 1."""
    found = convex.objective(problem, model, all_weights(fit), np.asarray(fit.intercept, float))
    least = convex.objective(problem, model, *minimiser)
    return (found - least) / abs(least)
