"""The best that a method can hope for on a synthetic problem."""

import numpy as np


def oracle(tasks, truth):
    """Least squares on the true support."""
    weights = np.zeros(truth.shape)
    for task, (X, y) in enumerate(zip(np.asarray(tasks.X), np.asarray(tasks.y), strict=True)):
        support = np.asarray(truth)[:, task] != 0
        weights[support, task] = np.linalg.lstsq(X[:, support], y)[0]
    return weights
