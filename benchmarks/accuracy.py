"""How far a solver's answer to a speed case is from the exact one."""

from types import SimpleNamespace

import numpy as np

from benchmarks.row_peers import labelled_tasks
from reference import convex, stages

ACCURACY = 1e-6


def designs_of(case):
    """For each draw its `(X, Y)` pairs, with columns in Fortran order."""
    problems = (stages.designs_of(X, y) for X, y, _ in case.draws)
    return [[(np.asfortranarray(X), Y) for X, Y in designs] for designs in problems]


def _objectives(case, path):
    """One for each λ. Except for `"l21"`, the weights end in a row of intercepts."""
    X, y, lams = case.draws[0]
    if case.problem:
        posed = (SimpleNamespace(**case.problem | {"lam": lam}) for lam in lams)
        pairs = zip(posed, path, strict=True)
        return np.array([convex.objective(own, "lasso", W[:-1], W[-1]) for own, W in pairs])
    if case.model == "l21":
        errors = np.array([np.mean((X @ weights - y) ** 2) for weights in path])
        return errors + lams * np.linalg.norm(path, axis=2).sum(axis=1)
    weights, tasks = path[:, :-1], labelled_tasks(stages.designs_of(X, y))
    total = lams * (np.abs(weights) + case.ridge_share * weights**2).sum(axis=(1, 2))
    if case.model == "blocks":
        total = lams * np.linalg.norm(weights, axis=2).sum(axis=1)
    for task, (A, v) in enumerate(tasks):
        fitted = np.ascontiguousarray(weights[..., task]) @ A.T + path[:, -1:, task]
        losses = np.logaddexp(0, fitted) - v * fitted if case.logistic else (fitted - v) ** 2
        total += losses.mean(axis=1) / len(tasks)
    return total


def error_of(case, weights, exact):
    """On a path, the relative error in the objective of all tasks together, at the worst λ.

    The multi-stage model has no one objective, so there it is the largest error in a weight,
    relative to the largest weight.
    """
    if np.size(weights) != exact.size:  # a path that stopped early
        return np.inf
    weights = np.reshape(weights, exact.shape)
    if case.call == "path" and case.model != "stages":
        return np.abs(_objectives(case, weights[0]) / _objectives(case, exact[0]) - 1).max()
    if case.has_ties:  # its weights are not unique, so its fitted values are compared
        X = case.draws[0][0]
        wanted, found = (np.concatenate([*map(np.matmul, X, W[0, 0].T)]) for W in (exact, weights))
        return np.abs(found - wanted).max() / np.abs(wanted).max()
    gaps = np.abs(weights - exact).max(axis=(2, 3))
    return (gaps / np.abs(exact).max(axis=(1, 2, 3))[:, None]).max()
