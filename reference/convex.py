"""The objective of `"lasso"` and `"l21"` on a `Problem`, and its minimum by CVXPY."""

import contextlib

import numpy as np
from scipy.special import huber, logsumexp


def _tasks(problem):
    """Each task's labelled rows, with weights that sum to 1."""
    for task, (X, y, weight) in enumerate(zip(problem.X, problem.y, problem.weight, strict=True)):
        rows = ~np.isnan(y) & (weight > 0)
        event = None if problem.event is None else problem.event[task, rows]
        yield X[rows].astype(float), y[rows].astype(float), weight[rows] / weight[rows].sum(), event


def _blocks(problem):
    """Each group's rows, and what multiplies λ on it."""
    labels = np.arange(len(problem.factor)) if problem.groups is None else problem.groups
    for rows in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        yield rows, np.sqrt(len(rows)) * problem.factor[rows].min()


def objective(problem, model, W, intercept):
    """W has the covariates' weights as its last rows."""
    tasks, total = list(_tasks(problem)), 0
    predicted = [X @ w + b for (X, *_), w, b in zip(tasks, W.T, intercept, strict=True)]
    for (_, y, weight, event), p in zip(tasks, predicted, strict=True):
        if problem.loss == "cox":
            at_risk = logsumexp(np.where(y >= y[:, None], p, -np.inf), axis=1, b=weight)
            total += weight @ (event * (at_risk + np.log(len(y)) - p))
        elif problem.loss == "multinomial":
            total += weight @ (y * (logsumexp(predicted, axis=0) - p))
        elif problem.loss == "huber":
            total += 2 * weight @ huber(problem.delta, p - y)
        elif problem.loss == "logistic":
            total += weight @ (np.logaddexp(0, p) - y * p)
        else:
            total += weight @ (np.exp(p) - y * p if problem.loss == "poisson" else (p - y) ** 2)
    axis = None if model == "l21" else 0
    norms = [size * np.linalg.norm(W[rows], axis=axis).sum() for rows, size in _blocks(problem)]
    return total / len(tasks) + problem.lam * sum(norms)


def minimiser(problem, model):
    """Weights on all columns, and intercepts."""
    import cvxpy as cp

    tasks, total, constraints = list(_tasks(problem)), 0, []
    W, intercept = cp.Variable((len(problem.factor), len(tasks))), cp.Variable(len(tasks))
    has_intercept = problem.fit_intercept and problem.loss != "cox"
    predicted = [X @ W[:, i] + has_intercept * intercept[i] for i, (X, *_) in enumerate(tasks)]
    for (_, y, weight, event), p in zip(tasks, predicted, strict=True):
        if problem.loss == "cox":
            order = np.argsort(-y)
            risks, sums = p[order] + np.log(weight[order]), cp.Variable(len(y))
            later = cp.log_sum_exp(cp.vstack([sums[:-1], risks[1:]]), axis=0)
            constraints += [sums[0] >= risks[0], sums[1:] >= later]
            total += (weight * event) @ (sums[(y >= y[:, None]).sum(axis=1) - 1] - p)
        elif problem.loss == "multinomial":
            total -= (weight * y) @ p
        elif problem.loss == "poisson":
            total += weight @ cp.exp(p) - (weight * y) @ p
        elif problem.loss == "huber":
            total += weight @ cp.huber(p - y, problem.delta)
        elif problem.loss == "logistic":
            total += weight @ cp.logistic(p) - (weight * y) @ p
        else:
            total += cp.sum_squares(cp.multiply(np.sqrt(weight), p - y))
    if problem.loss == "multinomial":
        total += tasks[0][2] @ cp.log_sum_exp(cp.vstack(predicted), axis=0)
    if problem.groups is None:
        penalty = problem.factor @ cp.norm(W, 2 if model == "l21" else 1, axis=1)
    else:
        penalty = sum(
            size * (cp.norm(W[rows], "fro") if model == "l21" else cp.sum(cp.norm(W[rows], axis=0)))
            for rows, size in _blocks(problem)
        )
    for bound, sign in zip(problem.bounds or (), (-1, 1), strict=False):
        finite = np.isfinite(bound)
        constraints += [sign * W[finite] <= sign * bound[finite]] if finite.any() else []
    posed = cp.Problem(cp.Minimize(total / len(tasks) + problem.lam * penalty), constraints)
    tolerances = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
    # Clarabel can stall on exponential cones, and shorter steps keep it further inside them.
    for fraction in 0.99, 0.8, 0.5:
        with contextlib.suppress(cp.SolverError):
            posed.solve("CLARABEL", max_step_fraction=fraction, **tolerances)
            break
    else:
        raise RuntimeError("Clarabel found no optimum.")
    found = W.value.clip(*problem.bounds) if problem.bounds else W.value
    return found, intercept.value if has_intercept else np.zeros(len(tasks))
