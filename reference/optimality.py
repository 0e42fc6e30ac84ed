"""A NumPy check of the optimality conditions of every model in `random_problems.MODELS`."""

import numpy as np
from scipy.special import expit

# Each loss's first and second derivative in the prediction p, where `delta` is Huber's.
DERIVATIVES = {
    "squared": lambda p, y, delta: (2 * (p - y), 2 + 0 * p),
    "huber": lambda p, y, delta: (2 * np.clip(p - y, -delta, delta), 2.0 * (abs(p - y) <= delta)),
    "logistic": lambda p, y, delta: (expit(p) - y, expit(p) * expit(-p)),
    "log cosh": lambda p, y, delta: (np.tanh(p - y), 1 - np.tanh(p - y) ** 2),
    "cosh": lambda p, y, delta: (np.sinh(p - y), np.cosh(p - y)),
    "poisson": lambda p, y, delta: (np.exp(p) - y, np.exp(p)),
}


def centred(problem):
    """X and y in float64, and the weights. y is centred only for the squared loss."""
    weight = np.where(np.isnan(problem.y), 0, problem.weight)
    weight = weight / weight.sum(axis=1, keepdims=True)
    X, y = problem.X.astype(float), np.nan_to_num(problem.y).astype(float)
    if problem.fit_intercept:
        X = X - X[:, :1]
        X = X - np.einsum("mn,mnd->md", weight, X)[:, None]
    if problem.fit_intercept and problem.loss == "squared":
        y = y - y[:, :1]
        y = y - (weight * y).sum(axis=1, keepdims=True)
    return X, y, weight


def capped_objective(problem, W, theta):
    W, (X, y, weight) = np.asarray(W, float), centred(problem)
    loss = (weight * (np.einsum("mnd,dm->mn", X, W) - y) ** 2).sum() / len(y)
    capped = np.minimum(np.abs(W).sum(axis=1), theta)
    return loss + problem.lam * np.where(capped > 0, problem.factor, 0) @ capped


def shrink_entries(V, t):
    return np.sign(V) * np.maximum(np.abs(V) - t, 0)


def shrink_rows(V, t):
    length = np.linalg.norm(V, axis=1, keepdims=True)
    return V * np.maximum(length - t, 0) / np.where(length > 0, length, 1)


def clip_rows(V, t):
    totals = np.sort(np.abs(V), axis=1)[:, ::-1].cumsum(axis=1)
    level = ((totals - t) / np.arange(1, V.shape[1] + 1)).max(axis=1, keepdims=True).clip(0)
    return V.clip(-level, level)


def _slopes(problem, fit):
    """The weighted slopes; each task's scale for them, its curvature, and its predictions' size."""
    X, y, weight = centred(problem)
    W = np.asarray(fit.weights, float)
    predicted, null = np.einsum("mnd,dm->mn", X, W), np.zeros_like(y)
    terms = np.abs(W) * np.sqrt(np.einsum("mn,mnd->dm", weight, X**2))
    if problem.fit_intercept and problem.loss != "squared":
        means = np.einsum("mn,mnd->dm", weight, problem.X.astype(float)) * W
        predicted += (np.asarray(fit.intercept, float) + means.sum(axis=0))[:, None]
        terms = np.vstack([terms, np.abs(means), np.abs(fit.intercept)])
        mean = (weight * y).sum(axis=1, keepdims=True)
        null += mean * (problem.loss not in ("logistic", "poisson"))

    def size(values):
        return np.sqrt((weight * np.where(weight > 0, values, 0) ** 2).sum(axis=1))

    slope, curvature = DERIVATIVES[problem.loss](predicted, y, problem.delta)
    scale = size(DERIVATIVES[problem.loss](null, y, problem.delta)[0])
    if problem.loss in ("cosh", "poisson"):  # far steeper without features than at the optimum
        scale = np.fmin(scale, size(slope) + size(curvature).max() * size(predicted))
    bend = np.maximum(size(curvature), scale / np.where(size(y - null) > 0, size(y - null), np.inf))
    return np.where(weight > 0, weight * slope, 0), scale, bend, terms.sum(axis=0)


@np.errstate(all="ignore")
def violation(problem, model, fit):
    """How far a proximal gradient step moves a fit, as a correlation. NaN if anything overflows.

    The error that rounding the weights to their dtype must cause is taken off.
    """
    W, n_tasks = np.asarray(fit.weights, float), len(problem.y)
    allowed = np.isfinite(problem.factor)[:, None]
    if W[~allowed[:, 0]].any():
        return np.inf
    (X, _, weight), (slope, scale, bend, spread) = centred(problem), _slopes(problem, fit)
    gradient = np.einsum("mnd,mn->dm", X, slope) * allowed / n_tasks
    x_size = np.sqrt(np.einsum("mn,mnd->dm", weight, X**2))
    factor = np.where(allowed, problem.factor[:, None], 0)
    lam = problem.lam * factor
    if fit.history.n_stages > 1:
        lam = lam * ~np.asarray(fit.history.released)[int(fit.history.n_stages) - 2][:, None]
    if model in ("l21", "rmtfl", "dirty", "common") or problem.is_plain:
        # One step for a whole row, and one scale for all tasks.
        x_size = np.sqrt(np.mean(x_size**2, axis=1, keepdims=True))
        scale, bend = np.sqrt(np.mean(scale**2)), np.max(bend)
    x_size, scale = np.where(x_size > 0, x_size, np.inf), np.where(scale > 0, scale, 1)
    bend = np.where(bend > 0, bend, 1)
    step = n_tasks / bend / x_size**2

    parts = [(W, gradient, shrink_rows if model == "l21" else shrink_entries, step, lam)]
    if model == "rmtfl":
        parts = [(fit.P, gradient, shrink_rows, step, lam)]
        shortest = np.min(step, where=allowed & (step > 0), initial=np.inf)
        if np.isfinite(shortest):
            parts += [
                (fit.Q, gradient, lambda V, t: shrink_rows(V.T, t).T, shortest, 2 * problem.lam)
            ]
    elif model == "dirty":
        parts = [
            (fit.B, gradient, clip_rows, step, 1.7 * lam),
            (fit.S, gradient, shrink_entries, step, lam),
        ]
    elif model == "elastic net":
        parts = [(W, gradient + 2 * problem.ridge * factor * W, shrink_entries, step, lam)]
    elif model == "common":
        common = np.asarray(fit.common, float)[:, None]
        shared = (
            gradient.mean(axis=1, keepdims=True) + 2 * problem.ridge * factor * common / n_tasks
        )
        parts = [
            (W - common, gradient, shrink_entries, step, lam),
            (common, shared, shrink_entries, step, 0),
        ]

    # A separated task's unpenalised weights and intercept carry a ridge that is not checked here.
    guarded = int(fit.status) == 3
    rounding = 4 * np.finfo(fit.weights.dtype).eps * spread * bend
    breaches = [np.abs(slope.sum(axis=1)) * (problem.fit_intercept and not guarded)]
    for part, pull, prox, size, price in parts:
        part = np.asarray(part, float)
        moved = np.abs(part - prox(part - size * pull, size * price))
        moved = np.where(guarded & (price == 0), 0, moved)
        breaches.append((moved / np.where(size > 0, size, np.inf) * n_tasks / x_size).max(axis=0))
    return np.max((np.max(np.broadcast_arrays(*breaches), axis=0) - rounding) / scale)
