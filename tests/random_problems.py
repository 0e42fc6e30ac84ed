"""Random problems, most of them degenerate, and a NumPy check of the optimality conditions."""

from typing import NamedTuple

import numpy as np

import jaxmtfl as mtfl


class Problem(NamedTuple):
    """Stacked arrays. A shared design is repeated, with `shared` set."""

    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    factor: np.ndarray
    lam: float
    fit_intercept: bool
    shared: bool

    def tasks(self):
        if self.shared:
            return mtfl.make_tasks(self.X[0], self.y.T, self.weight.T)
        return mtfl.make_tasks(self.X, self.y, self.weight)

    @property
    def options(self):
        return {"fit_intercept": self.fit_intercept, "penalty_factor": self.factor}


def _design(rng, kind, n, d):
    X = rng.normal(size=(n, d))
    if kind == "low rank":
        rank = rng.integers(1, min(n, d) + 1)
        return X[:, :rank] @ rng.normal(size=(rank, d))
    if kind == "copies":
        return X[:, rng.integers(0, max(d // 2, 1), d)] * rng.choice([-1, 1, 1, 2], d)
    if kind == "one-hot":
        return np.hstack([np.eye(3)[rng.integers(0, 3, n)] for _ in range(d)])[:, :d]
    if kind == "codes":
        return rng.integers(0, rng.integers(2, 4), (n, d)) + 1.0 * rng.integers(2)
    if kind == "near-collinear":
        return X[:, :1] + 10.0 ** rng.uniform(-4, -1) * X.cumsum(axis=1)
    if kind == "dead columns":
        return np.where(rng.random(d) < 0.4, rng.choice([0.0, 0.1, 7.0], d), X)
    return X * 10.0 ** rng.uniform(-3, 3, d) if kind == "mixed units" else X


KINDS = (
    "plain",
    "low rank",
    "copies",
    "one-hot",
    "codes",
    "near-collinear",
    "dead columns",
    "mixed units",
)


def random_problem(seed, shape, kind, dtype="float64", fit_intercept=False, shared=False):
    rng, (m, n, d) = np.random.default_rng(seed), shape

    def sometimes(chance=0.25):
        return rng.random() < chance

    X = np.stack(
        [_design(rng, kind, n, d)] * m if shared else [_design(rng, kind, n, d) for _ in range(m)]
    )
    W = rng.normal(size=(d, m)) * (rng.random((d, 1)) < 0.3) * (rng.random((d, m)) < 0.7)
    y = np.einsum("mnd,dm->mn", X, W) + rng.choice([0, 0.01, 1]) * rng.normal(size=(m, n))
    if sometimes():
        y = y.round()
    if sometimes(0.1):
        y[0] = rng.choice([0, 0.3])
    if sometimes():
        X, y = X * 10.0 ** rng.uniform(-6, 6), y * 10.0 ** rng.uniform(-6, 6)
    weight = rng.choice([0, 0.5, 1, 2], (m, n)) if sometimes() else np.ones((m, n))
    if sometimes():  # tasks of different sizes, down to one sample
        y[np.arange(n) >= rng.integers(1, n + 1, (m, 1))] = np.nan
    weight[:, 0] = 1
    factor = rng.choice([0, 0.5, 1, 1, 1, 3, np.inf], d) if sometimes() else np.ones(d)
    problem = Problem(X.astype(dtype), y.astype(dtype), weight, factor, 0.0, fit_intercept, shared)
    top = np.abs(_slopes(problem, np.zeros((d, m)))[0]).max()
    share = rng.choice([0, 1, 1.5]) if sometimes(0.1) else 10.0 ** rng.uniform(-4, 0)
    return problem._replace(lam=float(share * top))


def _slopes(problem, W):
    """The loss's `(d, m)` gradient at the best intercepts, and the sizes of the columns and y."""
    weight = np.where(np.isnan(problem.y), 0, problem.weight)
    weight = weight / weight.sum(axis=1, keepdims=True)
    X, y = problem.X.astype(float), np.nan_to_num(problem.y).astype(float)
    if problem.fit_intercept:
        X, y = X - X[:, :1], y - y[:, :1]
        X = X - np.einsum("mn,mnd->md", weight, X)[:, None]
        y = y - (weight * y).sum(axis=1, keepdims=True)
    residual = np.einsum("mnd,dm->mn", X, W) - y
    gradient = 2 / len(y) * np.einsum("mnd,mn->dm", X, weight * residual)
    x_size, y_size = np.einsum("mn,mnd->dm", weight, X**2), (weight * y**2).sum(axis=1)
    return gradient, np.sqrt(x_size), np.sqrt(y_size), (weight * residual**2).sum() / len(y)


def capped_objective(problem, W, theta):
    W = np.asarray(W, float)
    capped = np.minimum(np.abs(W).sum(axis=1), theta)
    return _slopes(problem, W)[3] + problem.lam * np.where(capped > 0, problem.factor, 0) @ capped


def _shrink_entries(V, t):
    return np.sign(V) * np.maximum(np.abs(V) - t, 0)


def _shrink_rows(V, t):
    length = np.linalg.norm(V, axis=1, keepdims=True)
    return V * np.maximum(length - t, 0) / np.where(length > 0, length, 1)


def _clip_rows(V, t):
    totals = np.sort(np.abs(V), axis=1)[:, ::-1].cumsum(axis=1)
    level = ((totals - t) / np.arange(1, V.shape[1] + 1)).max(axis=1, keepdims=True).clip(0)
    return V.clip(-level, level)


def violation(problem, model, fit):
    """How far a proximal gradient step moves a fit of `problems.MODELS`, as a correlation.

    The error that rounding the weights to their dtype must cause is taken off.
    """
    W, n_tasks = np.asarray(fit.weights, float), len(problem.y)
    allowed = np.isfinite(problem.factor)[:, None]
    if W[~allowed[:, 0]].any():
        return np.inf
    gradient, x_size, y_size, _ = _slopes(problem, W)
    lam = problem.lam * np.where(allowed, problem.factor[:, None], 0)
    if model in ("l21", "rmtfl", "dirty"):  # one step for a whole row, and one scale for all y
        x_size, y_size = (
            np.sqrt(np.mean(x_size**2, axis=1, keepdims=True)),
            np.sqrt(np.mean(y_size**2)),
        )
    elif fit.history.n_stages > 1:
        lam = lam * ~np.asarray(fit.history.released)[int(fit.history.n_stages) - 2][:, None]
    x_size = np.where(x_size > 0, x_size, np.inf)
    step, gradient = n_tasks / 2 / x_size**2, gradient * allowed

    if model == "rmtfl":
        parts = [(fit.P, _shrink_rows, step, lam)]
        shortest = np.min(step, where=allowed & (step > 0), initial=np.inf)
        if np.isfinite(shortest):
            parts += [(fit.Q, lambda V, t: _shrink_rows(V.T, t).T, shortest, 2 * problem.lam)]
    elif model == "dirty":
        parts = [(fit.B, _clip_rows, step, 1.7 * lam), (fit.S, _shrink_entries, step, lam)]
    else:
        parts = [(W, _shrink_rows if model == "l21" else _shrink_entries, step, lam)]
    y_size, worst = np.where(y_size > 0, y_size, 1), 0.0
    for part, prox, size, price in parts:
        part = np.asarray(part, float)
        moved = np.abs(part - prox(part - size * gradient, size * price))
        slope = moved / np.where(size > 0, size, np.inf) * n_tasks / 2
        spread = (np.abs(W) * np.where(np.isinf(x_size), 0, x_size)).sum(axis=0)
        rounding = 4 * np.finfo(fit.weights.dtype).eps * spread
        worst = max(worst, np.max((slope / x_size - rounding) / y_size))
    return worst
