"""A NumPy check of the optimality conditions of every model in `random_problems.MODELS`."""

import numpy as np
from scipy.special import expit, logsumexp, softmax

# Each loss's first and second derivative in the prediction p, where `delta` is Huber's.
DERIVATIVES = {
    "squared": lambda p, y, delta: (2 * (p - y), 2 + 0 * p),
    "huber": lambda p, y, delta: (2 * np.clip(p - y, -delta, delta), 2.0 * (abs(p - y) <= delta)),
    "logistic": lambda p, y, delta: (expit(p) - y, expit(p) * expit(-p)),
    "log cosh": lambda p, y, delta: (np.tanh(p - y), 1 - np.tanh(p - y) ** 2),
    "cosh": lambda p, y, delta: (np.sinh(p - y), np.cosh(p - y)),
    "own poisson": lambda p, y, delta: (np.exp(p) - y, np.exp(p)),
    "poisson": lambda p, y, delta: (np.exp(p) - y, np.exp(p)),
    "multinomial": lambda p, y, delta: (softmax(p, axis=0) - y, softmax(p, axis=0)),
}


def cox_derivatives(p, time, event, weight):
    """From every pair of rows; the second is a bound. Both are for each unit of weight."""
    at_risk = (time[:, None] >= time[..., None]) & (weight[:, None] > 0)
    totals = logsumexp(np.where(at_risk, p[:, None], -np.inf), axis=2, b=weight[:, None])
    counts = at_risk & (weight * event > 0)[..., None]
    shares = np.exp(np.where(counts, p[:, None] - totals[..., None], -np.inf))
    expected = np.einsum("me,men->mn", weight * event, shares)
    return expected - event, expected


def derivatives(problem, p, y, weight):
    if problem.loss == "cox":
        return cox_derivatives(p, y, problem.event, weight)
    return DERIVATIVES[problem.loss](p, y, problem.delta)


def all_weights(fit):
    """With the covariates' as the last rows."""
    parts = fit.weights, fit.covariate_weights
    return np.vstack([part for part in parts if part is not None]).astype(float)


def centred(problem):
    """X and y in float64, and the weights. y is centred only for the squared loss."""
    weight = np.where(np.isnan(problem.y), 0, problem.weight)
    weight = weight / weight.sum(axis=1, keepdims=True)
    X, y = problem.X.astype(float), np.nan_to_num(problem.y).astype(float)
    if problem.fit_intercept or problem.loss == "cox":
        X = X - X[:, :1]
        X = X - np.einsum("mn,mnd->md", weight, X)[:, None]
    if problem.fit_intercept and problem.loss == "squared":
        y = y - y[:, :1]
        y = y - (weight * y).sum(axis=1, keepdims=True)
    return X, y, weight


def capped_objective(problem, W, theta, released_factor=0):
    W, (X, y, weight) = np.asarray(W, float), centred(problem)
    loss = (weight * (np.einsum("mnd,dm->mn", X, W) - y) ** 2).sum() / len(y)
    norms = np.abs(W).sum(axis=1)
    capped = released_factor * norms + (1 - released_factor) * np.minimum(norms, theta)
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


def shrink_groups(V, t, same, across_tasks, lower, upper):
    """The prox of ℓ2 norms within bounds. `same` says which features share a group."""

    def lengths(A):
        return np.sqrt(same @ (np.sum(A**2, axis=1, keepdims=True) if across_tasks else A**2))

    low, high = np.zeros_like(V), np.ones_like(V)
    for _ in range(110):  # it is clip(s V), where (1 - s) ‖that‖ = s t
        s = (low + high) / 2
        is_short = (1 - s) * lengths((s * V).clip(lower, upper)) > s * t
        low, high = np.where(is_short, s, low), np.where(is_short, high, s)
    return (np.where(t == 0, 1, low) * V).clip(lower, upper)


def _slopes(problem, fit):
    """The weighted slopes; each task's scale for them, its curvature, and its predictions' size."""
    X, y, weight = centred(problem)
    W = all_weights(fit)
    predicted, null = np.einsum("mnd,dm->mn", X, W), np.zeros_like(y)
    terms = np.abs(W) * np.sqrt(np.einsum("mn,mnd->dm", weight, X**2))
    if problem.fit_intercept and problem.loss not in ("squared", "cox"):
        means = np.einsum("mn,mnd->dm", weight, problem.X.astype(float)) * W
        predicted += (np.asarray(fit.intercept, float) + means.sum(axis=0))[:, None]
        terms = np.vstack([terms, np.abs(means), np.abs(fit.intercept)])
        mean = (weight * y).sum(axis=1, keepdims=True)
        null += mean * (problem.loss not in ("logistic", "own poisson"))

    def size(values):
        return np.sqrt((weight * np.where(weight > 0, values, 0) ** 2).sum(axis=1))

    slope, curvature = derivatives(problem, predicted, y, weight)
    scale = size(derivatives(problem, null, y, weight)[0])
    if problem.loss in ("poisson", "cox", "multinomial"):  # whose predictions have no units
        terms_of_slope = curvature, problem.event if problem.loss == "cox" else y
        scale = (
            np.maximum(*map(size, terms_of_slope))
            if problem.loss != "multinomial"
            else 1 + 0 * scale
        )
        null = y - 1
    if problem.loss in ("cosh", "own poisson"):  # far steeper without features than at the optimum
        scale = np.fmin(scale, size(slope) + size(curvature).max() * size(predicted))
    bend = np.maximum(size(curvature), scale / np.where(size(y - null) > 0, size(y - null), np.inf))
    return np.where(weight > 0, weight * slope, 0), scale, bend, terms.sum(axis=0)


@np.errstate(all="ignore")
def violation(problem, model, fit, released_factor=0):
    """How far a proximal gradient step moves a fit, as a correlation. NaN if anything overflows.

    The error that rounding the weights to their dtype must cause is taken off.
    """
    W, n_tasks = all_weights(fit), len(problem.y)
    has_l2_rows, model = model.startswith("l21"), model.removeprefix("l21 ")
    lower, upper = problem.bounds or (-np.inf, np.inf)
    allowed = np.isfinite(problem.factor)[:, None]
    if W[~allowed[:, 0]].any() or (W.clip(lower, upper) != W).any():
        return np.inf
    (X, _, weight), (slope, scale, bend, spread) = centred(problem), _slopes(problem, fit)
    gradient = np.einsum("mnd,mn->dm", X, slope) * allowed / n_tasks
    x_size = np.sqrt(np.einsum("mn,mnd->dm", weight, X**2))
    factor = np.where(allowed, problem.factor[:, None], 0)
    lam = problem.lam * factor

    def on_all_rows(values):
        values = np.asarray(values)
        return np.concatenate(
            [values, np.zeros_like(values, shape=(problem.n_covariates, *values.shape[1:]))]
        )

    if fit.history.n_stages > 1:
        released = on_all_rows(fit.history.released[int(fit.history.n_stages) - 2])
        lam = lam * np.where(released, released_factor, 1)[:, None]
    is_coupled = has_l2_rows or model in ("rmtfl", "dirty", "common")
    if is_coupled or problem.is_plain or problem.loss == "multinomial":
        # One step for a whole row, and one scale for all tasks.
        x_size = np.sqrt(np.mean(x_size**2, axis=1, keepdims=True))
        scale, bend = np.sqrt(np.mean(scale**2)), np.max(bend)
    labels = np.arange(len(W)) if problem.groups is None else problem.groups
    same = 1.0 * (labels[:, None] == labels)
    if problem.groups is not None:  # one step for a penalised group, which fits its largest columns
        lam = lam * np.sqrt(same.sum(axis=1, keepdims=True))
        x_size = np.where(lam > 0, np.sqrt(same @ (allowed * x_size**2)), x_size)
    x_size, scale = np.where(x_size > 0, x_size, np.inf), np.where(scale > 0, scale, 1)
    bend = np.where(bend > 0, bend, 1)
    step = n_tasks / bend / x_size**2

    def shrink(V, t):
        if problem.groups is None and not (has_l2_rows and problem.bounds):
            return (shrink_rows if has_l2_rows else shrink_entries)(V, t).clip(lower, upper)
        return shrink_groups(V, t, same, has_l2_rows, lower, upper)

    def first_part(part):
        return np.vstack([part, W[len(part) :]])

    parts = [(W, gradient, shrink, step, lam)]
    if model == "rmtfl":
        parts = [(first_part(fit.P), gradient, shrink_rows, step, lam)]
        shortest = np.min(step, where=allowed & (step > 0), initial=np.inf)
        if np.isfinite(shortest):
            parts += [
                (
                    on_all_rows(fit.Q),
                    gradient * (factor > 0),  # unpenalised rows are left to P
                    lambda V, t: shrink_rows(V.T, t).T,
                    shortest,
                    2 * problem.lam,
                )
            ]
    elif model == "dirty":
        parts = [
            (first_part(fit.B), gradient, clip_rows, step, 1.7 * lam),
            (on_all_rows(fit.S), gradient, shrink_entries, step, lam),
        ]
    elif model == "elastic net":
        parts = [(W, gradient + 2 * problem.ridge * factor * W, shrink, step, lam)]
    elif model == "common":
        common = on_all_rows(fit.common).astype(float)[:, None]
        shared = (
            gradient.mean(axis=1, keepdims=True) + 2 * problem.ridge * factor * common / n_tasks
        )
        parts = [
            (W - common, gradient, shrink, step, lam),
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
